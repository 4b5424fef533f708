//! Which processes end, and which live.

mod host;
mod succession;

use std::path::Path;

use chela_testkit::{Value, chela, json, wait_for, wait_until};

use crate::rig::{Rig, argv, shell, with};

/// Four processes that ignore TERM: the shell, a child, one in a session of its own, and an orphan
/// in yet another. Each notes its id. They give up by themselves should a test fail.
fn stubborn_family() -> Value {
    shell(
        "trap '' TERM; member='echo $$ >> pids; exec sleep 300'
         sh -c \"$member\" & setsid sh -c \"$member\" & (setsid sh -c \"$member\" &)
         echo $$ >> pids; echo started; exec sleep 300",
    )
}

fn noted_pids(rig: &Rig) -> Vec<String> {
    let text = std::fs::read_to_string(rig.install.scratch().join("pids")).unwrap_or_default();
    text.lines().map(String::from).collect()
}

async fn family_of(rig: &Rig) -> Vec<String> {
    wait_for("the family", async || Some(noted_pids(rig)).filter(|pids| pids.len() == 4)).await
}

/// A zombie counts too.
fn exists(pid: &String) -> bool {
    Path::new("/proc").join(pid).exists()
}

fn children_of(rig: &Rig) -> usize {
    let parent = format!("\nPPid:\t{}\n", rig.node.id());
    let statuses = Path::new("/proc").read_dir().unwrap().flatten();
    let statuses =
        statuses.filter_map(|entry| std::fs::read_to_string(entry.path().join("status")).ok());
    statuses.filter(|status| status.contains(&parent)).count()
}

#[tokio::test]
async fn a_timeout_ends_every_descendant_and_keeps_the_output() {
    let mut rig = Rig::start(chela!(), "full").await;
    let result = rig.run(with(stubborn_family(), json!({ "timeoutMs": 3000 }))).await;
    assert_eq!(
        json!([result["timedOut"], result["stdout"], result["error"]]),
        json!([true, "started\n", null])
    );
    assert!(!family_of(&rig).await.iter().any(exists));
    assert_eq!(children_of(&rig), 0);
}

#[tokio::test]
async fn a_cancel_ends_every_descendant() {
    let mut rig = Rig::start(chela!(), "full").await;
    let id = rig.send("system.run", stubborn_family()).await;
    let family = family_of(&rig).await;
    assert!(family.iter().all(exists));
    rig.link.event("node.invoke.cancel", json!({ "invokeId": id, "nodeId": "n" })).await;
    wait_until("the family to end", async || !family.iter().any(exists)).await;
}

#[tokio::test]
async fn stopping_or_killing_the_agent_ends_every_descendant() {
    for signal in [rustix::process::Signal::TERM, rustix::process::Signal::KILL] {
        let mut rig = Rig::start(chela!(), "full").await;
        rig.send("system.run", stubborn_family()).await;
        let family = family_of(&rig).await;
        rig.node.signal(signal);
        wait_until("the family to end", async || !family.iter().any(exists)).await;
    }
}

#[tokio::test]
async fn a_background_child_lives_may_write_and_leaves_no_zombie() {
    let mut rig = Rig::start(chela!(), "full").await;
    rig.stdout(argv(&["true"])).await;
    let script = "(until [ -e go ] || [ ! -d ~ ]; do sleep 0.02; done; seq 50000 && touch lived) & echo $! > pids; echo bye";
    assert_eq!(rig.stdout(shell(script)).await, "bye\n");
    let timed_out = rig.run(with(argv(&["sleep", "300"]), json!({ "timeoutMs": 1 }))).await;
    assert_eq!(timed_out["timedOut"], true);

    std::fs::write(rig.install.scratch().join("go"), "").unwrap();
    wait_until("the child to finish", async || rig.install.scratch().join("lived").exists()).await;
    wait_until("it to be reaped", async || !exists(&noted_pids(&rig)[0]) && children_of(&rig) == 0)
        .await;
}

#[tokio::test]
async fn a_slow_command_delays_no_other_until_the_bound() {
    let mut rig = Rig::start(chela!(), "full").await;
    let slow = shell("echo $$ >> pids; exec sleep 300");
    for _ in 0..63 {
        rig.send("system.run", slow.clone()).await;
    }
    assert_eq!(rig.stdout(argv(&["echo", "quick"])).await, "quick\n");
    rig.send("system.run", slow).await;
    wait_until("all to start", async || noted_pids(&rig).len() == 64).await;
    assert_eq!(rig.invoke("system.run", argv(&["true"])).await.unwrap_err()["code"], "NODE_BUSY");
}

#[tokio::test]
async fn a_timeout_ends_a_command_that_has_taken_its_supervisors_descriptors() {
    let mut rig = Rig::start(chela!(), "full").await;
    let line = "trap '' TERM; exec 9> lock; flock 9; prlimit --pid $PPID --nofile=2:2; setsid sleep 300 & exec sleep 300";
    let result = rig.run(with(shell(line), json!({ "timeoutMs": 1000 }))).await;
    assert_eq!(json!([result["timedOut"], result["error"]]), json!([true, null]));
    rig.stdout(shell("flock -n lock true")).await;
}
