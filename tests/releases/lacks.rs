//! Today's commands say what a 0.1.0 peer cannot do.

use chela_testkit::Gateway;

use crate::rig::Desk;
use crate::rig::Release::{New, Old};

async fn assert_refusals(desk: &Desk, table: &[(&str, &str)]) {
    for (line, words) in table {
        let said = desk.run(line).await.failure();
        assert!(said.contains(words) && !said.contains("No jobs"), "{line}: {said}");
    }
    let jobs = desk.run("jobs").await;
    assert!(jobs.stderr.starts_with("Nodes that cannot list jobs were not asked: 1."), "{jobs:?}");
}

#[tokio::test]
#[ignore = "needs chela 0.1.0; `make test-releases` builds it"]
async fn an_old_gateway_is_named_as_the_cause() {
    let allowed = ["--allow-commands", "file.stat,file.fetch,file.write"];
    let gateway = Gateway::start_with(Old.install(), &allowed).await;
    let (desk, shed) = (Desk::new(New.install(), &gateway).await, New.install());
    let inbox = shed.scratch().canonicalize().unwrap();
    shed.write("config.toml", format!("[files]\nwrite = [{inbox:?}]\n"));
    let _shed = desk.join_by_code(&shed, "--display-name shed --exec full").await;
    let table = [
        ("exec -i shed -- touch ran", "this gateway cannot carry stdin, so nothing ran"),
        ("exec --detach shed -- touch ran", "this gateway cannot carry a detached job"),
        ("exec --label a=b -- touch ran", "this gateway keeps no labels"),
        ("jobs shed", "this gateway cannot carry jobs"),
        ("label shed a=b", "this gateway keeps no labels"),
        ("invite --uses 2", "newer than 0.1.0"),
        ("invite --operator ann", "newer than 0.1.0"),
        ("invite list", "newer than 0.1.0"),
        ("history", "this gateway keeps no history"),
        ("console --print", "newer than 0.1.0"),
    ];
    assert_refusals(&desk, &table).await;
    assert!(!inbox.join("ran").exists());

    // A copy does without a channel.
    std::fs::write(desk.0.scratch().join("note"), [0xff, 0]).unwrap();
    let there = format!("shed:{}/note", inbox.display());
    desk.0.run(&["cp", "note", &there]).await.success();
    desk.0.run(&["cp", &there, "back"]).await.success();
    assert_eq!(std::fs::read(desk.0.scratch().join("back")).unwrap(), [0xff, 0]);
}

#[tokio::test]
#[ignore = "needs chela 0.1.0; `make test-releases` builds it"]
async fn an_old_node_is_named_as_the_cause() {
    let gateway = Gateway::start(New.install()).await;
    let (desk, shed) = (Desk::new(New.install(), &gateway).await, Old.install());
    let _shed = desk.join_by_code(&shed, "--display-name shed --exec full").await;
    std::fs::write(desk.0.scratch().join("note"), "").unwrap();
    let table = [
        ("exec -i shed -- touch ran", "shed cannot carry stdin, so nothing ran"),
        ("exec --detach shed -- touch ran", "shed cannot carry a detached job"),
        ("jobs shed", "shed cannot carry jobs"),
        ("cp note shed:/note", "it runs chela 0.1.0"),
        ("cp shed:/note .", "it runs chela 0.1.0"),
    ];
    assert_refusals(&desk, &table).await;
    assert!(!shed.scratch().join("ran").exists());

    // What the gateway alone does works for an old node too.
    desk.run("label shed site=farm").await.success();
    assert!(desk.run("exec --label site=farm -- echo hello").await.success().contains("hello"));
    assert!(desk.run("history shed").await.success().contains("echo hello"));
    desk.run("policy allow --node shed uptime").await.success();
    assert!(shed.run(&["policy", "show"]).await.success().contains("allow uptime"));
}
