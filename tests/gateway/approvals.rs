//! Exec approvals, and the approval fields of a forwarded `system.run`.

use chela_testkit::{Value, json};

use crate::peer::*;

fn plan() -> Value {
    json!({
        "argv": ["/bin/echo", "a b"], "cwd": "/tmp", "commandText": "/bin/echo \"a b\"",
        "commandPreview": null, "agentId": "main", "sessionKey": null,
    })
}

pub fn question(id: &str, node_id: &str) -> Value {
    json!({
        "id": id, "host": "node", "nodeId": node_id, "systemRunPlan": plan(),
        "env": { "WORD": "env-secret" }, "twoPhase": true,
    })
}

pub async fn allow(operator: &mut Peer, id: &str, node_id: &str) {
    operator.ok("exec.approval.request", question(id, node_id)).await;
    operator.ok("exec.approval.resolve", json!({ "id": id, "decision": "allow-once" })).await;
}

/// A `system.run` that cites the approval `id`.
pub fn approved_run(id: &str, node_id: &str, changes: Value) -> Value {
    let run = json!({
        "command": plan()["argv"], "env": { "WORD": "env-secret" },
        "approved": true, "approvalDecision": "allow-once", "runId": id,
    });
    invoke(node_id, "system.run", merged(&run, changes))
}

pub fn params_of(invoked: &Value) -> Value {
    serde_json::from_str(text(&invoked["paramsJSON"])).unwrap()
}

#[tokio::test]
async fn the_first_answer_wins_and_all_who_wait_hear_it() {
    let gateway = gateway("").await;
    let (mut asker, mut approver) = (admin(&gateway).await, admin(&gateway).await);
    let blocking = merged(&question("a", "n"), json!({ "twoPhase": false, "command": "harmless" }));
    let asked = asker.send("exec.approval.request", blocking).await;

    let shown = approver.event("exec.approval.requested").await;
    assert_eq!(shown["request"]["command"], plan()["commandText"]);
    assert_eq!(shown["request"]["envKeys"], json!(["WORD"]));
    assert!(!shown.to_string().contains("env-secret"));
    assert_eq!(approver.ok("exec.approval.list", json!({})).await, json!([shown]));
    let id = json!({ "id": "a" });
    assert_eq!(approver.ok("exec.approval.get", id.clone()).await["nodeId"], "n");
    assert_says(&approver.refusal("exec.approval.request", question("a", "n")).await, "in use");
    let waiting = approver.send("exec.approval.waitDecision", id.clone()).await;

    approver.ok("exec.approval.resolve", json!({ "id": "a", "decision": "deny" })).await;
    let late = asker
        .refusal("exec.approval.resolve", json!({ "id": "a", "decision": "allow-once" }))
        .await;
    assert_says(&late, "already resolved");
    assert_eq!(asker.answer(&asked).await.unwrap()["decision"], "deny");
    assert_eq!(approver.answer(&waiting).await.unwrap()["decision"], "deny");
    assert_eq!(asker.event("exec.approval.resolved").await["decision"], "deny");
    assert_eq!(asker.ok("exec.approval.waitDecision", id).await["decision"], "deny");
    assert_eq!(asker.ok("exec.approval.list", json!({})).await, json!([]));
}

#[tokio::test]
async fn a_plan_whose_text_hides_its_argv_is_refused() {
    let gateway = gateway("").await;
    let mut asker = admin(&gateway).await;
    for change in [json!({ "commandText": "/bin/true" }), json!({ "commandPreview": "echo a" })] {
        let ask = merged(&question("a", "n"), json!({ "systemRunPlan": merged(&plan(), change) }));
        assert_says(&asker.refusal("exec.approval.request", ask).await, "must describe argv");
    }
}

#[tokio::test]
async fn an_unanswered_request_expires_and_leaves_only_the_nodes_fallback() {
    let gateway = gateway("").await;
    let mut asker = admin(&gateway).await;
    let mut node = Caller::node(&["system.run"]).serve(&gateway).await;
    let ask = merged(&question("a", &node.id), json!({ "timeoutMs": 50, "twoPhase": false }));
    assert!(asker.ok("exec.approval.request", ask).await["decision"].is_null());
    assert_eq!(asker.event("exec.approval.resolved").await["id"], "a");
    let late = json!({ "id": "a", "decision": "allow-once" });
    assert_eq!(code(&asker.refusal("exec.approval.resolve", late).await), "APPROVAL_NOT_FOUND");
    let run = approved_run("a", &node.id, json!({}));
    assert_eq!(code(&asker.refusal("node.invoke", run).await), "APPROVAL_EXPIRED");

    let fallback =
        json!({ "approved": null, "approvalDecision": null, "approvalSource": "ask-fallback" });
    asker.send("node.invoke", approved_run("a", &node.id, fallback)).await;
    let sent = params_of(&node.invoked().await);
    assert_eq!((&sent["approved"], text(&sent["approvalSource"])), (&Value::Null, "ask-fallback"));
}

#[tokio::test]
async fn approval_fields_come_only_from_a_stored_approval_for_that_node_and_plan() {
    let gateway = gateway("").await;
    let mut asker = Caller::operator(&["write", "approvals"]).connect(&gateway).await;
    let mut node = Caller::node(&["system.run"]).serve(&gateway).await;
    allow(&mut asker, "ok", &node.id).await;
    allow(&mut asker, "elsewhere", "another-node").await;
    for id in ["open", "denied"] {
        asker.ok("exec.approval.request", question(id, &node.id)).await;
    }
    asker.ok("exec.approval.resolve", json!({ "id": "denied", "decision": "deny" })).await;

    for (expected, changes) in [
        ("MISSING_RUN_ID", json!({ "runId": null })),
        ("MISSING_RUN_ID", json!({ "runId": null, "approved": false })),
        ("UNKNOWN_APPROVAL_ID", json!({ "runId": "made-up" })),
        (
            "UNKNOWN_APPROVAL_ID",
            json!({ "runId": "made-up", "approved": null, "approvalDecision": null, "approvalSource": "auto-review" }),
        ),
        ("APPROVAL_NODE_MISMATCH", json!({ "runId": "elsewhere" })),
        ("APPROVAL_REQUIRED", json!({ "runId": "open" })),
        ("APPROVAL_REQUIRED", json!({ "runId": "denied" })),
        ("APPROVAL_REQUEST_MISMATCH", json!({ "command": ["/bin/echo", "a", "b"] })),
        ("APPROVAL_REQUEST_MISMATCH", json!({ "cwd": "/" })),
        ("APPROVAL_REQUEST_MISMATCH", json!({ "agentId": "other" })),
        ("APPROVAL_ENV_MISMATCH", json!({ "env": { "WORD": "other" } })),
        ("APPROVAL_ENV_MISMATCH", json!({ "env": null })),
    ] {
        let error =
            asker.refusal("node.invoke", approved_run("ok", &node.id, changes.clone())).await;
        assert_eq!(code(&error), expected, "{changes}");
    }
    let error =
        admin(&gateway).await.refusal("node.invoke", approved_run("ok", &node.id, json!({}))).await;
    assert_eq!(code(&error), "APPROVAL_DEVICE_MISMATCH");
    node.assert_no_event("node.invoke.request").await;

    let embellished = json!({
        "approvalDecision": "allow-always", "approvalSource": "auto-review", "rawCommand": "ls",
        "systemRunPlan": merged(&plan(), json!({ "cwd": "/" })), "unheardOf": true,
    });
    asker.send("node.invoke", approved_run("ok", &node.id, embellished)).await;
    let expected = json!({
        "command": plan()["argv"], "rawCommand": plan()["commandText"], "cwd": "/tmp",
        "env": { "WORD": "env-secret" }, "agentId": "main", "runId": "ok", "approved": true,
        "approvalDecision": "allow-once", "systemRunPlan": plan(),
    });
    assert_eq!(params_of(&node.invoked().await), expected);
}

#[tokio::test]
async fn an_approval_serves_one_key_until_that_key_has_an_outcome() {
    let mut gateway = gateway("").await;
    let mut asker = admin(&gateway).await;
    let device = Caller::node(&["system.run"]);
    let mut node = device.serve(&gateway).await;
    allow(&mut asker, "a", device.id()).await;
    let run = approved_run("a", device.id(), json!({}));
    let id = asker.send("node.invoke", run.clone()).await;
    let first = node.invoked().await;
    drop(node);
    assert_eq!(asker.answer(&id).await.unwrap_err()["retryable"], true);

    let mut node = device.connect(&gateway).await;
    let other_key = approved_run("a", device.id(), json!({}));
    assert_eq!(code(&asker.refusal("node.invoke", other_key).await), "APPROVAL_REQUIRED");
    asker.send("node.invoke", run.clone()).await;
    let second = node.invoked().await;
    assert_eq!(second["paramsJSON"], first["paramsJSON"]);
    node.finish(&second, json!({})).await;

    gateway.restart().await;
    let (mut asker, _node) = (admin(&gateway).await, device.connect(&gateway).await);
    let changed =
        merged(&run, json!({ "params": merged(&run["params"], json!({ "timeoutMs": 1 })) }));
    assert_eq!(code(&asker.refusal("node.invoke", changed).await), "APPROVAL_REQUIRED");
    let error = asker.refusal("node.invoke", run).await;
    assert_eq!(error["details"]["nodeError"]["code"], "OUTCOME_UNKNOWN");
}

#[tokio::test]
async fn raw_command_must_say_what_argv_does() {
    let gateway = gateway("").await;
    let mut operator = admin(&gateway).await;
    let mut node = Caller::node(&["system.run"]).serve(&gateway).await;
    for (argv, raw, is_true) in [
        (&["rm", "a b"][..], r#"rm "a b""#, true),
        (&["/bin/sh", "-lc", " echo hi "], "echo hi", true),
        (&["cmd.exe", "/d", "/s", "/c", "echo hi"], "echo hi", true),
        (&["rm", "x"], "echo hi", false),
        (&["rm", "-c", "echo hi"], "echo hi", false),
        (&["sh", "-c", "echo hi; rm x"], "echo hi", false),
        (&["sh", "/tmp/script", "-c", "echo hi"], "echo hi", false),
    ] {
        let run = invoke(&node.id, "system.run", json!({ "command": argv, "rawCommand": raw }));
        let id = operator.send("node.invoke", run).await;
        if is_true {
            assert_eq!(params_of(&node.invoked().await)["rawCommand"], raw);
        } else {
            assert_eq!(code(&operator.answer(&id).await.unwrap_err()), "RAW_COMMAND_MISMATCH");
        }
    }
}
