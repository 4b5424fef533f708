//! Routing: deadlines, cancels, progress and idempotency keys.

use chela_testkit::{Gateway, Value, json, wait_until};

use crate::peer::*;

struct Rig {
    gateway: Gateway,
    operator: Peer,
    device: Caller,
    node: Peer,
}

impl Rig {
    async fn new() -> Self {
        let gateway = gateway("").await;
        let approvals = ["system.execApprovals.get", "system.execApprovals.set"];
        let device = Caller::node(&[&["system.which", "camera.snap"][..], &approvals].concat());
        Self {
            operator: admin(&gateway).await,
            node: device.serve(&gateway).await,
            device,
            gateway,
        }
    }

    fn which(&self) -> Value {
        invoke(&self.node.id, "system.which", json!({ "bins": ["sh"] }))
    }

    /// Gives the caller's request id, and the invoke as the node sees it.
    async fn start(&mut self, request: &Value) -> (String, Value) {
        (self.operator.send("node.invoke", request.clone()).await, self.node.invoked().await)
    }

    async fn listener(&self) -> Peer {
        Caller::operator(&["write"])
            .with("caps", json!(["invoke-output"]))
            .connect(&self.gateway)
            .await
    }

    async fn wait_for_connections(&mut self, count: u64) {
        wait_until("the gateway to notice", async || {
            self.operator.ok("status", json!({})).await["connections"] == count
        })
        .await;
    }
}

#[tokio::test]
async fn results_and_errors_come_back_in_openclaws_shapes() {
    let mut rig = Rig::new().await;
    let request = rig.which();
    let (first, invoked) = rig.start(&request).await;
    assert_eq!(invoked["paramsJSON"], r#"{"bins":["sh"]}"#);
    assert_eq!(invoked["idempotencyKey"], request["idempotencyKey"]);
    let (second, failing) = rig.start(&rig.which()).await;

    rig.node.fail(&failing, "CAMERA_DISABLED").await;
    let node_error = json!({ "code": "CAMERA_DISABLED", "message": "no" });
    let error = json!({ "code": "UNAVAILABLE", "message": "CAMERA_DISABLED: no", "details": { "nodeError": node_error } });
    assert_eq!(rig.operator.answer(&second).await, Err(error));

    rig.node.finish(&invoked, json!({ "a": 1 })).await;
    let reply = json!({
        "ok": true, "nodeId": rig.node.id, "command": "system.which",
        "payload": { "a": 1 }, "payloadJSON": r#"{"a":1}"#,
    });
    assert_eq!(rig.operator.answer(&first).await, Ok(reply));
    assert_eq!(rig.node.finish(&invoked, json!({})).await["ignored"], true);
}

#[tokio::test]
async fn a_payload_that_is_not_one_json_value_never_reaches_the_callers_frame() {
    let mut rig = Rig::new().await;
    for payload in [r#"1,"ok":false"#.to_owned(), "[".repeat(99) + &"]".repeat(99)] {
        let (id, invoked) = rig.start(&rig.which()).await;
        let result = json!({ "id": invoked["id"], "nodeId": rig.node.id, "ok": true, "payloadJSON": payload });
        rig.node.ok("node.invoke.result", result).await;
        assert_says(&rig.operator.answer(&id).await.unwrap_err(), "payloadJSON is unusable");
    }
}

#[tokio::test]
async fn a_command_must_be_listed_declared_and_on_a_known_node() {
    let Rig { gateway: _gateway, mut operator, mut node, .. } = Rig::new().await;
    for (command, reason, words) in [
        ("camera.snap", "command not allowlisted", "--allow-commands camera.snap"),
        ("location.get", "command not declared by node", "not declared"),
        ("system.execApprovals.set", "command needs its own method", "exec.approvals.node"),
    ] {
        let error = operator.refusal("node.invoke", invoke(&node.id, command, json!({}))).await;
        assert_eq!(code(&error), "INVALID_REQUEST");
        assert_eq!(error["details"], json!({ "reason": reason, "command": command }));
        assert_says(&error, words);
    }
    let stranger = invoke("nobody", "system.which", json!({}));
    assert_says(&operator.refusal("node.invoke", stranger).await, "unknown nodeId");
    node.assert_no_event("node.invoke.request").await;
}

#[tokio::test]
async fn only_the_invoked_node_can_answer() {
    let mut rig = Rig::new().await;
    let mut other = Caller::node(&["system.which"]).serve(&rig.gateway).await;
    let (id, invoked) = rig.start(&rig.which()).await;

    assert_eq!(other.finish(&invoked, json!("forged")).await["ignored"], true);
    let posing = json!({ "id": invoked["id"], "nodeId": rig.node.id, "ok": true });
    assert_says(&other.refusal("node.invoke.result", posing).await, "nodeId mismatch");
    rig.node.finish(&invoked, json!("real")).await;
    assert_eq!(rig.operator.answer(&id).await.unwrap()["payload"], "real");
}

#[tokio::test]
async fn a_deadline_or_an_abort_cancels_on_the_node() {
    let mut rig = Rig::new().await;
    let (id, invoked) = rig.start(&merged(&rig.which(), json!({ "timeoutMs": 50 }))).await;
    assert_eq!(
        rig.operator.answer(&id).await.unwrap_err()["details"]["nodeError"]["code"],
        "TIMEOUT"
    );
    assert_eq!(rig.node.event("node.invoke.cancel").await["invokeId"], invoked["id"]);

    let request = merged(&rig.which(), json!({ "timeoutMs": u64::MAX }));
    let (id, invoked) = rig.start(&request).await;
    let abort = json!({ "nodeId": rig.node.id, "idempotencyKey": request["idempotencyKey"] });
    assert_eq!(rig.operator.ok("node.invoke.abort", abort.clone()).await, json!({ "ok": true }));
    let cancelled = rig.operator.answer(&id).await.unwrap_err();
    assert_eq!(cancelled["details"]["nodeError"]["code"], "CANCELLED");
    assert_eq!(rig.node.event("node.invoke.cancel").await["invokeId"], invoked["id"]);
    assert_eq!(rig.operator.ok("node.invoke.abort", abort).await["ignored"], true);
    assert_eq!(rig.operator.refusal("node.invoke", request).await, cancelled);
}

#[tokio::test]
async fn a_caller_that_lost_its_link_joins_its_invoke_and_it_is_forwarded_once() {
    let mut rig = Rig::new().await;
    let (request, mut lost) = (rig.which(), admin(&rig.gateway).await);
    lost.send("node.invoke", request.clone()).await;
    let invoked = rig.node.invoked().await;
    drop(lost);
    rig.wait_for_connections(2).await;

    let joined = rig.operator.send("node.invoke", request.clone()).await;
    let other_params = merged(&request, json!({ "params": {} }));
    let error = rig.operator.refusal("node.invoke", other_params.clone()).await;
    assert_eq!(code(&error), "IDEMPOTENCY_KEY_REUSED");
    rig.node.finish(&invoked, json!(7)).await;
    assert_eq!(rig.operator.answer(&joined).await.unwrap()["payload"], 7);
    assert_eq!(rig.operator.ok("node.invoke", request).await["payload"], 7);
    assert_eq!(rig.operator.refusal("node.invoke", other_params).await, error);
    rig.node.assert_no_event("node.invoke.request").await;
    rig.node.assert_no_event("node.invoke.cancel").await;
}

#[tokio::test]
async fn a_key_is_forwarded_again_after_the_nodes_link_is_lost_or_it_was_busy() {
    let mut rig = Rig::new().await;
    let request = rig.which();
    let (id, first) = rig.start(&request).await;
    drop(rig.node);
    let lost = rig.operator.answer(&id).await.unwrap_err();
    let away = rig.operator.refusal("node.invoke", request.clone()).await;
    for error in [lost, away] {
        assert_eq!((code(&error), &error["retryable"]), ("NOT_CONNECTED", &json!(true)));
    }

    rig.node = rig.device.connect(&rig.gateway).await;
    let (id, second) = rig.start(&request).await;
    assert_eq!(merged(&second, json!({ "id": first["id"] })), first);
    rig.node.fail(&second, "NODE_BUSY").await;
    assert_eq!(rig.operator.answer(&id).await.unwrap_err()["retryable"], true);
    let (id, third) = rig.start(&request).await;
    rig.node.finish(&third, json!(1)).await;
    rig.operator.answer(&id).await.unwrap();
}

#[tokio::test]
async fn progress_goes_only_to_a_caller_that_asked_for_it() {
    let mut rig = Rig::new().await;
    let request = rig.which();
    let (_, invoked) = rig.start(&request).await;
    let sent = rig.node.progress(&invoked, 0, "unwanted").await;
    assert_eq!(rig.node.answer(&sent).await.unwrap()["ignored"], true);

    let mut listener = rig.listener().await;
    listener.send("node.invoke", request.clone()).await;
    listener.catch_up().await;
    let sent = rig.node.progress(&invoked, 1, "wanted").await;
    assert_eq!(rig.node.answer(&sent).await, Ok(json!({ "ok": true })));
    let output = json!({ "nodeId": rig.node.id, "idempotencyKey": request["idempotencyKey"], "seq": 1, "chunk": "wanted" });
    assert_eq!(listener.event("node.invoke.output").await, output);
    rig.operator.assert_no_event("node.invoke.output").await;

    let sent = rig.node.progress(&invoked, 2, &"x".repeat(16 * 1024 + 1)).await;
    assert_eq!(code(&rig.node.answer(&sent).await.unwrap_err()), "LIMIT_EXCEEDED");
}

#[tokio::test]
async fn a_slow_caller_holds_back_the_acknowledgements_and_is_never_flooded() {
    // More than the sockets between the gateway and the caller can hold.
    const CHUNKS: u64 = 1024;
    let mut rig = Rig::new().await;
    let mut listener = rig.listener().await;
    listener.send("node.invoke", rig.which()).await;
    let invoked = rig.node.invoked().await;
    let (chunk, mut sent) = ("x".repeat(16 * 1024), Vec::new());
    for seq in 0..CHUNKS {
        sent.push(rig.node.progress(&invoked, seq, &chunk).await);
    }
    rig.node.catch_up().await;
    let answers = rig.node.unread.iter().filter(|frame| frame["type"] == "res");
    assert!(answers.clone().count() < sent.len());
    let ignored = answers.filter(|frame| frame["payload"]["ignored"] == true);
    let ignored: Vec<_> = ignored.map(|frame| text(&frame["id"]).to_owned()).collect();
    assert!(!ignored.is_empty());

    for (seq, id) in sent.iter().enumerate().filter(|(_, id)| !ignored.contains(id)) {
        assert_eq!(listener.event("node.invoke.output").await["seq"], seq);
        assert_eq!(rig.node.answer(id).await, Ok(json!({ "ok": true })));
    }
}

#[tokio::test]
async fn the_approvals_document_is_relayed_bare() {
    let Rig { gateway: _gateway, mut operator, mut node, .. } = Rig::new().await;
    let params = json!({ "nodeId": node.id, "file": { "version": 1 }, "baseHash": "h" });
    let id = operator.send("exec.approvals.node.set", params).await;
    let invoked = node.invoked().await;
    assert_eq!(invoked["command"], "system.execApprovals.set");
    let sent: Value = serde_json::from_str(text(&invoked["paramsJSON"])).unwrap();
    assert_eq!(sent, json!({ "file": { "version": 1 }, "baseHash": "h" }));
    let snapshot = json!({ "path": "p", "exists": true, "hash": "i", "file": { "version": 1 } });
    node.finish(&invoked, snapshot.clone()).await;
    assert_eq!(operator.answer(&id).await, Ok(snapshot));
}
