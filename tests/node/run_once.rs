use std::path::Path;

use chela_testkit::{Install, Value, chela, json, wait_for, wait_until};

use crate::scripted::{RARE_TICKS, Scripted};
use crate::shell;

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
        assert!(crate::text(&result["error"]["message"]).contains(blocked), "{result}");
        assert!(!install.scratch().join("ran").exists());
    }
}
