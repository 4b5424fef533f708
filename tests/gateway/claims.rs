//! An approval's claim is on the disk before its run leaves the gateway.

#![cfg(target_os = "linux")]

use std::path::PathBuf;

use chela_testkit::{Gateway, Process, chela, json};
use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::approvals::{allow, approved_run};
use crate::peer::*;

/// SQLite keeps writing to its open log, while a sync, which opens the log by name, finds nothing.
struct MovedLog {
    path: PathBuf,
}

impl MovedLog {
    fn failing(gateway: &Gateway) -> Self {
        let path = gateway.install.home().join("gateway/gateway.sqlite-wal");
        std::fs::rename(&path, path.with_extension("moved")).unwrap();
        Self { path }
    }

    /// A sync never ends: it opens a pipe that nobody reads.
    fn hanging(gateway: &Gateway) -> Self {
        let log = Self::failing(gateway);
        mknodat(CWD, &log.path, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
        log
    }

    fn put_back(self) {
        std::fs::rename(self.path.with_extension("moved"), self.path).unwrap();
    }
}

#[tokio::test]
async fn runs_wait_for_one_sync_while_others_are_served_and_their_claims_outlive_a_kill() {
    let mut gateway = single_gateway("").await;
    let mut asker = admin(&gateway).await;
    let device = Caller::node(&["system.run", "system.which"]);
    let mut node = device.serve(&gateway).await;
    let mut runs = Vec::new();
    for id in (0..20).map(|id| id.to_string()) {
        allow(&mut asker, &id, device.id()).await;
        runs.push(approved_run(&id, device.id(), json!({})));
    }

    let (log, threads) = (MovedLog::hanging(&gateway), gateway.process.status_field("Threads"));
    for run in &runs {
        asker.send("node.invoke", run.clone()).await;
    }
    let id = asker.send("node.invoke", invoke(&node.id, "system.which", json!({}))).await;
    let invoked = node.invoked().await;
    assert_eq!(invoked["command"], "system.which");
    node.finish(&invoked, json!(1)).await;
    asker.answer(&id).await.unwrap();
    node.assert_no_event("node.invoke.request").await;
    assert!(gateway.process.status_field("Threads") <= threads + 1);

    gateway.process.kill();
    log.put_back();
    gateway.restart().await;
    let (mut asker, mut node) = (admin(&gateway).await, device.connect(&gateway).await);
    for run in runs {
        let other_key = merged(&run, json!({ "idempotencyKey": unique() }));
        assert_says(&asker.refusal("node.invoke", other_key).await, "has been used");
        asker.send("node.invoke", run.clone()).await;
        assert_eq!(node.invoked().await["idempotencyKey"], run["idempotencyKey"]);
    }
}

#[tokio::test]
async fn a_run_whose_claim_cannot_be_synced_is_refused_and_can_be_repeated() {
    let gateway = single_gateway("").await;
    let mut asker = admin(&gateway).await;
    let mut node = Caller::node(&["system.run"]).serve(&gateway).await;
    allow(&mut asker, "a", &node.id).await;
    let run = approved_run("a", &node.id, json!({}));

    let log = MovedLog::failing(&gateway);
    let error = asker.refusal("node.invoke", run.clone()).await;
    assert_says(&error, "cannot save");
    assert_eq!(error["retryable"], true);
    node.assert_no_event("node.invoke.request").await;

    log.put_back();
    asker.send("node.invoke", run).await;
    node.invoked().await;
}

#[tokio::test]
async fn a_volume_that_has_no_sync_still_serves() {
    let gateway = single_gateway("").await;
    let mut asker = admin(&gateway).await;
    let mut node = Caller::node(&["system.run"]).serve(&gateway).await;
    // Its sync fails as it does on such a volume.
    std::os::unix::fs::symlink("/dev/null", MovedLog::failing(&gateway).path).unwrap();
    allow(&mut asker, "a", &node.id).await;
    asker.send("node.invoke", approved_run("a", &node.id, json!({}))).await;
    node.invoked().await;
}

#[tokio::test]
async fn it_starts_on_a_volume_that_has_no_sync_and_says_so() {
    let install = chela!();
    // With -D the gateway is this process's child, and the tracer ends with it.
    let mut command = install.tool("strace");
    command.args(["-Dfq", "-o", "trace", "-e", "trace=fsync,fdatasync"]);
    command.args(["-e", "inject=fsync,fdatasync:error=EINVAL"]).arg(install.program());
    command.args(["gateway", "--port", "0"]);
    let gateway = Process::spawn(command);
    gateway.wait_for_line("cannot be synced").await;
    gateway.wait_for_line("listening on").await;
}
