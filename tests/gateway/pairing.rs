//! The two stages of pairing, and setup codes.

use chela_protocol::setup_code::SetupCode;
use chela_testkit::{Value, json};

use crate::peer::*;

pub fn request_in(error: &Value) -> Value {
    assert_eq!((text(&error["code"]), code(error)), ("NOT_PAIRED", "PAIRING_REQUIRED"));
    json!({ "requestId": error["details"]["requestId"] })
}

async fn own_request(node: &mut Peer) -> Value {
    json!({ "requestId": node.event("node.pair.requested").await["requestId"] })
}

async fn describe(operator: &mut Peer, node: &Caller) -> Value {
    operator.ok("node.describe", json!({ "nodeId": node.id() })).await
}

#[tokio::test]
async fn a_remote_node_passes_both_stages_and_returns_on_its_token() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    let device = Caller::node(&["system.which", "camera.snap"]).remote();

    let request = request_in(&device.refused(&gateway).await);
    assert_eq!(request_in(&device.refused(&gateway).await), request);
    assert_eq!(operator.event("device.pair.requested").await["deviceId"], device.id());
    operator.assert_no_event("device.pair.requested").await;
    operator.ok("device.pair.approve", request.clone()).await;
    assert_says(&operator.refusal("device.pair.approve", request).await, "unknown requestId");

    let mut node = device.connect(&gateway).await;
    let request = own_request(&mut node).await;
    let row = describe(&mut operator, &device).await;
    assert_eq!((&row["commands"], text(&row["approvalState"])), (&json!([]), "pending-approval"));
    assert_eq!(row["pendingDeclaredCommands"], json!(["system.which"]));
    let early = operator.refusal("node.invoke", invoke(&node.id, "system.which", json!({}))).await;
    assert_says(&early, text(&request["requestId"]));

    operator.ok("node.pair.approve", request).await;
    assert_eq!(node.event("node.pair.resolved").await["decision"], "approved");
    let mut again = device.token(&node.device_token()).connect(&gateway).await;
    again.assert_no_event("node.pair.requested").await;
    assert_eq!(node.closed().await.0, 4001);
    let row = describe(&mut operator, &device).await;
    assert_eq!((&row["commands"], &row["connected"]), (&json!(["system.which"]), &json!(true)));
}

#[tokio::test]
async fn declaring_more_asks_again_and_an_old_id_grants_nothing_new() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    let device = Caller::node(&["system.which"]);
    device.serve(&gateway).await;

    let declaring = |more: &str| device.with("commands", json!(["system.which", more]));
    let shown = own_request(&mut declaring("location.get").connect(&gateway).await).await;
    let mut node = declaring("system.run").connect(&gateway).await;
    assert_says(&operator.refusal("node.pair.approve", shown).await, "unknown requestId");
    let row = describe(&mut operator, &device).await;
    assert_eq!(row["approvalState"], "pending-reapproval");
    assert_eq!(row["commands"], json!(["system.which"]));

    operator.ok("node.pair.reject", own_request(&mut node).await).await;
    assert_eq!(node.event("node.pair.resolved").await["decision"], "rejected");
    let run = invoke(&node.id, "system.run", json!({ "command": ["id"] }));
    let error = operator.refusal("node.invoke", run).await;
    assert_eq!(error["details"]["reason"], "command not approved");
    operator.send("node.invoke", invoke(&node.id, "system.which", json!({}))).await;
    assert_eq!(node.invoked().await["command"], "system.which");
}

#[tokio::test]
async fn nobody_grants_more_than_they_hold() {
    let gateway = gateway("").await;
    let mut pairer = Caller::operator(&["pairing"]).connect(&gateway).await;
    let mut writer = Caller::operator(&["pairing", "write"]).connect(&gateway).await;
    let missing = |error: Value| error["details"]["missingScope"].clone();

    let device = Caller::operator(&["read"]).remote();
    let modest = request_in(&device.refused(&gateway).await);
    let greedy = request_in(&device.scopes(&["admin"]).refused(&gateway).await);
    assert_says(&writer.refusal("device.pair.approve", modest).await, "unknown requestId");
    assert_eq!(missing(writer.refusal("device.pair.approve", greedy).await), "operator.admin");
    let modest = request_in(&device.refused(&gateway).await);
    assert_eq!(
        missing(pairer.refusal("device.pair.approve", modest.clone()).await),
        "operator.read"
    );
    writer.ok("device.pair.approve", modest).await;
    device.connect(&gateway).await;
    assert_eq!(
        device.scopes(&["write"]).refused(&gateway).await["details"]["reason"],
        "scope-upgrade"
    );

    let request =
        async |commands| own_request(&mut Caller::node(commands).connect(&gateway).await).await;
    pairer.ok("node.pair.approve", request(&[]).await).await;
    let locator = request(&["location.get"]).await;
    assert_eq!(
        missing(pairer.refusal("node.pair.approve", locator.clone()).await),
        "operator.write"
    );
    writer.ok("node.pair.approve", locator).await;
    let shell = request(&["system.run"]).await;
    assert_eq!(missing(writer.refusal("node.pair.approve", shell).await), "operator.admin");
}

#[tokio::test]
async fn a_request_ends_when_rejected_or_when_its_device_stays_away() {
    let gateway = gateway("pairing_expiry_ms = 1500").await;
    let mut operator = admin(&gateway).await;
    let mut patient = Caller::node(&["system.which"]).connect(&gateway).await;
    let gone = Caller::node(&["system.which"]);
    drop(gone.connect(&gateway).await);
    let device = Caller::node(&[]).remote();
    let first = request_in(&device.refused(&gateway).await);

    let resolved = |id: &str, field: &'static str| {
        let id = id.to_owned();
        move |frame: &Value| {
            frame["payload"][field] == *id && frame["payload"]["decision"] == "expired"
        }
    };
    operator.frame("expiry", resolved(device.id(), "deviceId")).await;
    operator.frame("expiry", resolved(gone.id(), "nodeId")).await;
    assert_says(&operator.refusal("device.pair.approve", first.clone()).await, "unknown requestId");
    operator.ok("node.pair.approve", own_request(&mut patient).await).await;

    let second = request_in(&device.refused(&gateway).await);
    assert_ne!(first, second);
    assert_eq!(operator.ok("device.pair.reject", second.clone()).await["deviceId"], device.id());
    assert_ne!(request_in(&device.refused(&gateway).await), second);
}

pub async fn invitation(operator: &mut Peer) -> Value {
    let made = operator.ok("device.pair.setupCode", json!({})).await;
    json!({ "bootstrapToken": SetupCode::parse(text(&made["setupCode"])).unwrap().bootstrap_token })
}

#[tokio::test]
async fn a_setup_code_passes_both_stages_once_and_only_for_a_node() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    let auth = invitation(&mut operator).await;
    let invited = |caller: Caller| caller.remote().with("auth", auth.clone());

    let error = invited(Caller::operator(&["admin"])).refused(&gateway).await;
    assert_eq!(code(&error), "AUTH_BOOTSTRAP_TOKEN_INVALID");
    let device = invited(Caller::node(&["system.run"]));
    let node = device.connect(&gateway).await;
    assert_eq!(describe(&mut operator, &device).await["commands"], json!(["system.run"]));
    for caller in [device.clone(), invited(Caller::node(&[]))] {
        assert_eq!(code(&caller.refused(&gateway).await), "AUTH_BOOTSTRAP_TOKEN_INVALID");
    }
    device.token(&node.device_token()).connect(&gateway).await;
}

#[tokio::test]
async fn a_setup_code_carries_the_address_that_was_asked_for() {
    let gateway = gateway(r#"public_url = "wss://gw.example""#).await;
    let mut operator = admin(&gateway).await;
    for (params, url) in [
        (json!({}), "wss://gw.example"),
        (json!({ "publicUrl": "ws://[::1]:9/path" }), "ws://[::1]:9/path"),
    ] {
        let made = operator.ok("device.pair.setupCode", params).await;
        assert_eq!(SetupCode::parse(text(&made["setupCode"])).unwrap().url, url);
    }
    for url in ["gw.example", "ftp://gw.example", "wss://me:secret@gw.example"] {
        let error = operator.refusal("device.pair.setupCode", json!({ "publicUrl": url })).await;
        assert_says(&error, "wss://host:port");
    }
}

#[tokio::test]
async fn a_given_name_outlasts_the_nodes_own() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    let mut device = Caller::node(&[]);
    device.params["client"]["displayName"] = json!("raspberrypi");
    device.serve(&gateway).await;
    operator.ok("node.rename", json!({ "nodeId": device.id(), "displayName": " Shed " })).await;
    device.connect(&gateway).await;
    assert_eq!(describe(&mut operator, &device).await["displayName"], "Shed");
    let blank = json!({ "nodeId": device.id(), "displayName": " " });
    assert_says(&operator.refusal("node.rename", blank).await, "`displayName`");
}
