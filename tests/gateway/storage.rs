//! What the database keeps, and what it must not.

use chela_protocol::identity::DeviceKey;
use chela_testkit::{Gateway, Install, TOKEN, chela, json};

use crate::approvals::{allow, approved_run, params_of, question};
use crate::pairing::{invitation, request_in};
use crate::peer::*;

pub fn database(install: &Install) -> rusqlite::Connection {
    std::fs::create_dir_all(install.home().join("gateway")).unwrap();
    rusqlite::Connection::open(install.home().join("gateway/gateway.sqlite")).unwrap()
}

#[tokio::test]
async fn what_was_acknowledged_survives_sigkill_and_no_secret_is_stored() {
    let mut gateway = single_gateway("").await;
    let mut operator = admin(&gateway).await;
    let (paired, revoked) = (Caller::node(&["system.run"]), Caller::node(&[]));
    let mut node = paired.serve(&gateway).await;
    let revoked_token = revoked.serve(&gateway).await.device_token();
    let waiting = Caller::node(&[]).remote();
    let request = request_in(&waiting.refused(&gateway).await);
    let (used, unused) = (invitation(&mut operator).await, invitation(&mut operator).await);
    Caller::node(&[]).with("auth", used.clone()).connect(&gateway).await;
    operator.ok("exec.approval.request", question("open", paired.id())).await;
    allow(&mut operator, "claimed", paired.id()).await;
    let run = approved_run("claimed", paired.id(), json!({}));
    operator.send("node.invoke", run.clone()).await;
    let first = node.invoked().await;
    operator.ok("device.token.revoke", json!({ "deviceId": revoked.id(), "role": "node" })).await;

    gateway.process.kill();
    let token = node.device_token();
    for file in std::fs::read_dir(gateway.install.home().join("gateway")).unwrap() {
        let path = file.unwrap().path();
        let content = String::from_utf8_lossy(&std::fs::read(&path).unwrap()).into_owned();
        for secret in [TOKEN, &token, text(&unused["bootstrapToken"]), "env-secret"] {
            assert!(!content.contains(secret), "{} holds {secret}", path.display());
        }
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o077, 0);
    }
    gateway.restart().await;

    let mut operator = admin(&gateway).await;
    let mut node = paired.token(&token).connect(&gateway).await;
    assert_eq!(code(&revoked.token(&revoked_token).refused(&gateway).await), "AUTH_TOKEN_MISMATCH");
    assert_eq!(request_in(&waiting.refused(&gateway).await), request);
    Caller::node(&[]).with("auth", used).refused(&gateway).await;
    Caller::node(&[]).with("auth", unused).connect(&gateway).await;
    assert_eq!(operator.ok("exec.approval.list", json!({})).await[0]["id"], "open");
    let other_key = approved_run("claimed", paired.id(), json!({}));
    assert_eq!(code(&operator.refusal("node.invoke", other_key).await), "APPROVAL_REQUIRED");
    operator.send("node.invoke", run).await;
    assert_eq!(params_of(&node.invoked().await), params_of(&first));
}

#[tokio::test]
async fn a_change_that_cannot_be_saved_is_refused_and_does_not_happen() {
    let gateway = single_gateway("").await;
    let mut operator = admin(&gateway).await;
    let device = Caller::node(&[]).remote();
    let request = request_in(&device.refused(&gateway).await);

    let other_program = database(&gateway.install);
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_says(&operator.refusal("device.pair.approve", request.clone()).await, "cannot save");
    assert_eq!(operator.ok("device.pair.list", json!({})).await["paired"], json!([]));
    drop(other_program);
    operator.ok("device.pair.approve", request).await;
}

#[tokio::test]
async fn a_database_of_format_1_opens() {
    let gateway = assert_opens(include_str!("fixtures/store-v1.sql")).await;
    let version =
        database(&gateway.install).pragma_query_value(None, "user_version", |it| it.get(0));
    assert_eq!(version, Ok(2));
}

#[tokio::test]
async fn a_database_of_format_2_opens() {
    let gateway = assert_opens(include_str!("fixtures/store-v2.sql")).await;
    let mut operator = admin(&gateway).await;
    let minter = "6a3803d5f059902a1c6dafbc9ba4729212f7caac08634cc3ae76b27529f03827";
    operator.ok("device.pair.remove", json!({ "deviceId": minter })).await;
    let invited = Caller::node(&[]).with("auth", json!({ "bootstrapToken": "minted-code" }));
    assert_eq!(code(&invited.refused(&gateway).await), "AUTH_BOOTSTRAP_TOKEN_INVALID");
    let status = operator.ok("exec.approval.waitDecision", json!({ "id": "granted" })).await;
    assert_eq!(status["decision"], "deny");
}

#[tokio::test]
async fn format_2_holds_labels_logins_invitations_and_sightings() {
    let install = chela!();
    database(&install).execute_batch(include_str!("fixtures/store-v2.sql")).unwrap();
    let gateway = Gateway::start_as_given(install, &[]).await;
    let mut ann = Caller::operator(&["admin"]).remote().token("login-token");
    ann.key = Some(DeviceKey::from_seed(&[3; 32]));
    let mut ann = ann.connect(&gateway).await;
    let node = ann.ok("node.list", json!({})).await["nodes"][0].take();
    assert_eq!([&node["labels"]["site"], &node["execMode"]], ["garden", "locked"]);
    assert!(node["hostStats"]["cpuCount"] == 4 && node["lastSeenAtMs"].is_u64(), "{node}");
    let open = ann.ok("invitation.list", json!({})).await["invitations"].take();
    assert!(open[0]["used"] == 1 && open[1]["operator"] == "bob" && open[2].is_null(), "{open}");
    let bob = Caller::operator(&[]).with("auth", json!({ "bootstrapToken": "login.code" }));
    assert_eq!(bob.connect(&gateway).await.hello["auth"]["scopes"], json!(["operator.read"]));
}

async fn assert_opens(fixture: &str) -> Gateway {
    let install = chela!();
    database(&install).execute_batch(fixture).unwrap();
    let gateway = Gateway::start_as_given(install, &[]).await;
    let mut operator = admin(&gateway).await;
    let mut device = Caller::node(&["system.which"]).token("fixture-device-token");
    device.key = Some(DeviceKey::from_seed(&[1; 32]));

    let row = operator.ok("node.describe", json!({ "nodeId": device.id() })).await;
    assert_eq!((text(&row["displayName"]), &row["commands"]), ("Shed", &json!(["system.which"])));
    assert_eq!(row["pendingRequestId"], "node-request");
    operator.ok("device.pair.approve", json!({ "requestId": "device-request" })).await;
    assert_eq!(
        operator.ok("exec.approval.get", json!({ "id": "approval" })).await["commandText"],
        "/bin/true"
    );
    device.remote().connect(&gateway).await;
    Caller::node(&[])
        .with("auth", json!({ "bootstrapToken": "fixture-code" }))
        .connect(&gateway)
        .await;
    gateway
}

#[tokio::test]
async fn a_newer_or_damaged_database_is_refused_and_left_alone() {
    let install = chela!();
    database(&install).execute_batch("PRAGMA user_version = 3").unwrap();
    let error = install.run(&["gateway", "--port", "0"]).await.failure();
    assert!(error.contains("format 3") && error.contains("upgrade chela"), "{error}");

    let rubbish = "not a database ".repeat(100);
    install.write("gateway/gateway.sqlite", &rubbish);
    let error = install.run(&["gateway", "--port", "0"]).await.failure();
    assert!(error.contains("gateway.sqlite") && error.contains("backup"), "{error}");
    assert_eq!(install.read("gateway/gateway.sqlite"), rubbish);
}
