use std::path::Path;

use chela_testkit::{Install, Value, chela, json, wait_for, wait_until};

use crate::audit::entries;
use crate::scripted::{RARE_TICKS, SHARED, Scripted};
use crate::{shell, text};

/// Notes each start with its process id, then waits for the file `go`.
fn gated() -> Value {
    shell(
        "echo $$ >> ~/starts; until [ -e ~/go ] || [ ! -e ~/starts ]; do sleep 0.02; done; echo done",
    )
}

async fn starts(install: &Install) -> Vec<String> {
    let read = async || {
        std::fs::read_to_string(install.scratch().join("starts"))
            .ok()
            .filter(|text| text.ends_with('\n'))
    };
    wait_for("the command to start", read).await.lines().map(String::from).collect()
}

fn open_gate(install: &Install) {
    std::fs::write(install.scratch().join("go"), "").unwrap();
}

#[tokio::test]
async fn a_repeated_key_joins_the_run_across_a_lost_link_and_then_gets_its_result() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let mut node = gateway.node(&install);
    let mut link = gateway.admit(RARE_TICKS).await;
    link.invoke("1", "key", "system.run", gated()).await;
    starts(&install).await;
    drop(link);

    let mut link = gateway.admit(RARE_TICKS).await;
    link.invoke("2", "key", "system.run", gated()).await;
    link.invoke("3", "key", "system.run", shell("echo other")).await;
    let other = link.result().await;
    assert_eq!((&other["id"], &other["error"]["code"]), (&json!("3"), &json!("INVALID_REQUEST")));
    open_gate(&install);
    let joined = link.result().await;
    assert_eq!((&joined["id"], &joined["payload"]["stdout"]), (&json!("2"), &json!("done\n")));

    node.kill();
    let _node = gateway.node(&install);
    let mut link = gateway.admit(RARE_TICKS).await;
    link.invoke("4", "key", "system.run", gated()).await;
    assert_eq!(link.result().await["payload"], joined["payload"]);
    link.invoke("5", "key", "system.run", shell("echo other")).await;
    assert_eq!(link.result().await["error"]["code"], "INVALID_REQUEST");
    assert_eq!(starts(&install).await.len(), 1);
    assert_eq!(told(&install).await, "allowed, joined 1, refused, finished 1, replayed 1, refused");
}

/// Each line's verdict, with the line that it refers to.
async fn told(install: &Install) -> String {
    let tell = |entry: Value| match &entry["allowedSeq"] {
        Value::Null => text(&entry["verdict"]).into(),
        seq => format!("{} {seq}", text(&entry["verdict"])),
    };
    Vec::from_iter(entries(install).await.into_iter().map(tell)).join(", ")
}

#[tokio::test]
async fn another_gateway_can_neither_join_nor_cancel_a_run_nor_get_its_result() {
    let (first, second) = (Scripted::start().await, Scripted::start().await);
    let install = chela!().with_env("OPENCLAW_GATEWAY_TOKEN", SHARED);
    let aim_at = |gateway: &Scripted| {
        install.write("config.toml", format!("exec = 'full'\nurl = '{}'", gateway.url));
    };
    aim_at(&first);
    let _node = install.spawn(&["run"]);
    let mut link = first.admit(RARE_TICKS).await;
    link.invoke("1", "key", "system.run", gated()).await;
    starts(&install).await;
    aim_at(&second);
    drop(link);

    let mut link = second.admit(RARE_TICKS).await;
    link.event("node.invoke.cancel", json!({ "invokeId": "1", "nodeId": "n" })).await;
    for id in ["joins", "replays"] {
        link.invoke(id, "key", "system.run", gated()).await;
        let result = link.result().await;
        assert_eq!(result["error"]["code"], "OUTCOME_UNKNOWN", "{result}");
        open_gate(&install);
        wait_until("the run's end", async || told(&install).await.contains("finished")).await;
    }
    aim_at(&first);
    drop(link);

    let mut link = first.admit(RARE_TICKS).await;
    link.invoke("2", "key", "system.run", gated()).await;
    assert_eq!(link.result().await["payload"]["stdout"], "done\n");
    assert_eq!(starts(&install).await.len(), 1);
    assert_eq!(told(&install).await, "allowed, refused, finished 1, refused, replayed 1");
}

#[tokio::test]
async fn the_homes_own_gateway_gets_its_result_at_a_new_port() {
    let install = chela!();
    let id = install.run(&["identity", "--json"]).await.json()["deviceId"].take();
    let invoke = json!({
        "nodeId": id, "command": "system.run", "params": shell("echo $$"), "idempotencyKey": "key",
    });
    let mut answers = Vec::new();
    for _ in 0..2 {
        let mut node = install.spawn(&["run", "--local", "--exec", "full"]);
        node.wait_for_line("connected to").await;
        answers.push(install.run(&["call", "node.invoke", &invoke.to_string()]).await.success());
        node.stop().await;
    }
    assert_eq!(answers[0], answers[1]);
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs strace")]
async fn a_key_is_synced_off_the_event_loop_and_a_failed_sync_runs_nothing() {
    let not_synced = "[journal]\nsync = false";
    let files = ["audit/audit.jsonl", "journal/keys"];
    for (config, file) in ["", not_synced].into_iter().flat_map(|it| files.map(|file| (it, file))) {
        let is_synced = config != not_synced;
        let gateway = Scripted::start().await;
        let install =
            chela!().with_file("config.toml", config).with_env("OPENCLAW_GATEWAY_TOKEN", SHARED);
        // With -D the node is this process's child, and the tracer ends with it.
        let mut command = install.tool("strace");
        command.args(["-Dfqy", "-o", "trace", "-e", "trace=fdatasync"]);
        command.arg("-P").arg(install.home().canonicalize().unwrap().join(file));
        command.args(["-e", "inject=fdatasync:error=EIO"]).arg(install.program());
        command.args(["run", "--url", &gateway.url, "--exec", "full"]);
        let node = chela_testkit::Process::spawn(command);
        let mut link = gateway.admit(RARE_TICKS).await;
        link.invoke("1", "key", "system.run", shell("touch ~/ran")).await;
        let result = link.result().await;
        assert_eq!(install.scratch().join("ran").exists(), !is_synced, "{result}");

        let trace = std::fs::read_to_string(install.scratch().join("trace")).unwrap();
        let syncs = Vec::from_iter(trace.lines().filter(|line| line.contains("fdatasync(")));
        assert_eq!(syncs.len(), usize::from(is_synced), "{trace}");
        assert!(!syncs.iter().any(|line| line.starts_with(&format!("{} ", node.id()))), "{trace}");
    }
}

#[tokio::test]
async fn after_a_crash_a_started_key_is_unknown_and_never_runs_again() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let mut node = gateway.node(&install);
    let mut link = gateway.admit(RARE_TICKS).await;
    link.invoke("1", "key", "system.run", gated()).await;
    starts(&install).await;
    node.kill();
    open_gate(&install);

    let _node = gateway.node(&install);
    let mut link = gateway.admit(RARE_TICKS).await;
    for id in ["2", "3"] {
        link.invoke(id, "key", "system.run", gated()).await;
        assert_eq!(link.result().await["error"]["code"], "OUTCOME_UNKNOWN");
    }
    assert_eq!(starts(&install).await.len(), 1);
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "looks for the process in /proc")]
async fn losing_the_pairing_ends_a_running_command() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let _node = gateway.node(&install);
    let mut link = gateway.admit(RARE_TICKS).await;
    link.invoke("1", "key", "system.run", gated()).await;
    let process = format!("/proc/{}", starts(&install).await[0]);
    drop(link);

    let redial = gateway.visit().await;
    assert!(Path::new(&process).exists(), "a dropped link alone ended the command");
    redial.reject_token().await;
    wait_until("the command to end", async || !Path::new(&process).exists()).await;
}

#[tokio::test]
async fn nothing_runs_when_the_journal_or_the_audit_log_cannot_be_written() {
    for blocked in ["journal", "audit"] {
        let (gateway, install) =
            (Scripted::start().await, chela!().with_file(blocked, "a file, not a folder"));
        let _node = gateway.node(&install);
        let mut link = gateway.admit(RARE_TICKS).await;
        link.invoke("1", "key", "system.run", shell("touch ~/ran")).await;
        let result = link.result().await;
        assert!(text(&result["error"]["message"]).contains(blocked), "{result}");
        assert!(!install.scratch().join("ran").exists());
        if blocked == "journal" {
            assert_eq!(told(&install).await, "refused");
        }
    }
}
