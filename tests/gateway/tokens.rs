//! Device tokens: what they are bound to, and how they end.

use chela_testkit::json;

use crate::pairing::request_in;
use crate::peer::*;

#[tokio::test]
async fn a_token_is_bound_to_one_device_role_and_set_of_scopes() {
    let gateway = gateway("").await;
    let device = Caller::operator(&["write"]);
    let token = device.connect(&gateway).await.device_token();
    let holder = device.token(&token);

    holder.scopes(&["read"]).connect(&gateway).await;
    holder.with("auth", json!({ "deviceToken": token })).remote().connect(&gateway).await;
    for (caller, expected) in [
        (holder.scopes(&["admin"]), "AUTH_SCOPE_MISMATCH"),
        (holder.with("role", json!("node")), "AUTH_TOKEN_MISMATCH"),
        (holder.without_device(), "AUTH_TOKEN_MISMATCH"),
        (Caller::operator(&["write"]).token(&token), "AUTH_TOKEN_MISMATCH"),
    ] {
        assert_eq!(code(&caller.refused(&gateway).await), expected);
    }
    // The device gains a scope; its old token does not, and still works.
    device.scopes(&["admin"]).connect(&gateway).await;
    assert_eq!(code(&holder.scopes(&["admin"]).refused(&gateway).await), "AUTH_SCOPE_MISMATCH");
    holder.connect(&gateway).await;
}

#[tokio::test]
async fn rotation_revocation_and_removal_close_the_connection_and_end_the_token() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    for (method, reason) in [
        ("device.token.rotate", "device token rotated"),
        ("device.token.revoke", "device token revoked"),
        ("device.pair.remove", "device removed"),
        ("node.pair.remove", "device removed"),
    ] {
        let device = Caller::node(&["system.which"]);
        let mut node = device.serve(&gateway).await;
        let running =
            operator.send("node.invoke", invoke(&node.id, "system.which", json!({}))).await;
        let params = match method {
            "device.pair.remove" => json!({ "deviceId": node.id }),
            "node.pair.remove" => json!({ "nodeId": node.id }),
            _ => json!({ "deviceId": node.id, "role": "node" }),
        };
        assert!(operator.ok(method, params).await["token"].is_null());
        assert_eq!(node.closed().await, (1008, reason.into()));
        let is_rotation = method == "device.token.rotate";
        assert_eq!(operator.answer(&running).await.unwrap_err()["retryable"], is_rotation);
        let error = device.token(&node.device_token()).refused(&gateway).await;
        assert_eq!(code(&error), "AUTH_TOKEN_MISMATCH", "{method}");
        assert_eq!(device.remote().try_connect(&gateway).await.is_ok(), is_rotation, "{method}");
    }
}

#[tokio::test]
async fn a_revoked_local_node_must_pass_both_stages_again() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    let device = Caller::node(&["system.which"]);
    device.serve(&gateway).await;
    let mut as_operator =
        device.with("role", json!("operator")).scopes(&["read"]).connect(&gateway).await;

    operator.ok("device.token.revoke", json!({ "deviceId": device.id(), "role": "node" })).await;
    assert_eq!(as_operator.ok("node.list", json!({})).await["nodes"], json!([]));
    operator.ok("device.pair.approve", request_in(&device.refused(&gateway).await)).await;
    device.connect(&gateway).await.event("node.pair.requested").await;
}

#[tokio::test]
async fn a_device_that_rotates_its_own_token_gets_the_new_one_before_the_close() {
    let gateway = gateway("").await;
    let device = Caller::operator(&["pairing", "read"]);
    let mut peer = device.connect(&gateway).await;
    let params = json!({ "deviceId": peer.id, "role": "operator", "scopes": ["operator.read"] });
    let rotated = peer.ok("device.token.rotate", params).await;
    assert_eq!(peer.closed().await.0, 1008);
    let holder = device.token(text(&rotated["token"]));
    holder.scopes(&["read"]).connect(&gateway).await;
    assert_eq!(code(&holder.refused(&gateway).await), "AUTH_SCOPE_MISMATCH");
}

#[tokio::test]
async fn nobody_rotates_or_takes_away_more_than_they_hold() {
    let gateway = gateway("").await;
    let mut owner = Caller::operator(&["admin"]).connect(&gateway).await;
    let mut pairer = Caller::operator(&["pairing"]).connect(&gateway).await;
    let widened =
        json!({ "deviceId": pairer.id, "role": "operator", "scopes": ["operator.admin"] });
    for (method, params) in [
        ("device.token.rotate", widened.clone()),
        ("device.token.rotate", json!({ "deviceId": owner.id, "role": "operator", "scopes": [] })),
        ("device.token.revoke", json!({ "deviceId": owner.id, "role": "operator" })),
        ("device.pair.remove", json!({ "deviceId": owner.id })),
    ] {
        assert_eq!(code(&pairer.refusal(method, params).await), "MISSING_SCOPE", "{method}");
    }
    assert_says(&owner.refusal("device.token.rotate", widened).await, "cannot add scopes");
}
