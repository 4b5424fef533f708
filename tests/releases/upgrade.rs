//! Homes that the running 0.1.0 has made, opened by today's program.

use std::os::unix::fs::symlink;

use chela_testkit::{Gateway, Install, json};

use crate::rig::Release::{New, Old};
use crate::rig::{Desk, serve, words};

#[tokio::test]
#[ignore = "needs chela 0.1.0; `make test-releases` builds it"]
async fn an_upgrade_keeps_all_that_the_three_homes_held() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("chela");
    symlink(Old.program(), &program).unwrap();

    let mut gateway = Gateway::start(Install::new(&program)).await;
    let (desk, shed) = (Desk::new(Install::new(&program), &gateway).await, Install::new(&program));
    let mut running = desk.join_by_code(&shed, "--display-name shed --exec ask").await;
    let on_shed = async |line| shed.run(&words(line)).await.success();
    on_shed("policy allow echo").await;
    on_shed("policy deny rm --reason precious").await;

    let mut asking = desk.0.spawn(&words("exec shed -- expr 1 + 1"));
    desk.run(&format!("approve {} --yes --always", desk.pending("exec").await)).await.success();
    assert_eq!(asking.wait_for_exit().await.code(), Some(0));
    let id = desk.node("shed").await["nodeId"].as_str().unwrap().to_owned();
    let once = async |gateway: &Gateway| {
        let params = json!({ "command": ["mktemp", "-p", shed.scratch()] });
        gateway.operator().await.invoke_keyed(&id, "system.run", params, "once").await.unwrap()
    };
    on_shed("policy allow mktemp").await;
    let first = once(&gateway).await;
    assert_eq!(first["exitCode"], 0);

    let unused = desk.run("invite --json").await.json();
    let revoked = Install::new(&program);
    drop(desk.join_by_code(&revoked, "--display-name gone").await);
    desk.run("revoke gone").await.success();
    let audit = on_shed("audit --json").await;

    running.stop().await;
    gateway.process.stop().await;
    std::fs::remove_file(&program).unwrap();
    symlink(New.program(), &program).unwrap();
    gateway.restart().await;
    let _running = serve(&shed).await;

    // Only today's gateway has a history.
    desk.run("history").await.success();
    assert_eq!(desk.node("shed").await["nodeId"], id);
    assert_eq!(desk.run("pending --json").await.json(), json!([]));

    assert_eq!(desk.run("exec shed -- echo allowed").await.success(), "allowed\n");
    assert_eq!(desk.run("exec shed -- expr 1 + 1").await.success(), "2\n");
    assert!(desk.run("exec shed --yes -- rm nothing").await.failure().contains("precious"));
    assert_eq!(once(&gateway).await["stdout"], first["stdout"]);

    let now = on_shed("audit --json").await;
    assert!(now.len() > audit.len() && now.starts_with(&audit), "{audit}\n{now}");
    on_shed("audit verify").await;

    let code = unused["setupCode"].as_str().unwrap();
    New.install().run(&["pair", code]).await.success();
    revoked.spawn(&["run"]).wait_for_line("rotated or revoked").await;
}
