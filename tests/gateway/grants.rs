//! How what an operator started or granted comes to an end.

use chela_testkit::{Gateway, Value, chela, json, wait_for, wait_until};

use crate::approvals::{allow, approved_run, question};
use crate::pairing::{invitation, request_in};
use crate::peer::*;
use crate::storage::database;

fn node_code(error: &Value) -> &str {
    text(&error["details"]["nodeError"]["code"])
}

fn abort(request: &Value) -> Value {
    json!({ "nodeId": request["nodeId"], "idempotencyKey": request["idempotencyKey"] })
}

fn run(node_id: &str) -> Value {
    invoke(node_id, "system.run", json!({ "command": ["true"] }))
}

async fn cancelled(node: &mut Peer) -> Value {
    node.event("node.invoke.cancel").await["invokeId"].take()
}

#[tokio::test]
async fn revoking_an_operator_ends_all_that_is_open_of_its_own_and_nothing_of_others() {
    for method in ["device.token.revoke", "device.pair.remove"] {
        let mut gateway = gateway("").await;
        let (leaving, staying) = (Caller::operator(&["admin"]), Caller::operator(&["admin"]));
        let (mut leaver, mut stayer) =
            (leaving.connect(&gateway).await, staying.connect(&gateway).await);
        let device = Caller::node(&["system.run"]);
        device.serve(&gateway).await;

        leaver.ok("exec.approval.request", question("asked", device.id())).await;
        allow(&mut stayer, "unrelated", device.id()).await;
        for id in ["granted", "in-use"] {
            stayer.ok("exec.approval.request", question(id, device.id())).await;
            leaver.ok("exec.approval.resolve", json!({ "id": id, "decision": "allow-once" })).await;
        }
        let (minted, unrelated) = (invitation(&mut leaver).await, invitation(&mut stayer).await);
        let (absent, arrived) = (Caller::node(&[]).remote(), Caller::node(&[]).remote());
        for approved in [&absent, &arrived] {
            leaver.ok("device.pair.approve", request_in(&approved.refused(&gateway).await)).await;
        }
        arrived.connect(&gateway).await;

        // Who did what is stored.
        gateway.restart().await;
        let (mut leaver, mut stayer) =
            (leaving.connect(&gateway).await, staying.connect(&gateway).await);
        let mut node = device.connect(&gateway).await;
        leaver.send("node.invoke", run(device.id())).await;
        let mut doomed = vec![node.invoked().await["id"].take()];
        let in_use =
            stayer.send("node.invoke", approved_run("in-use", device.id(), json!({}))).await;
        doomed.push(node.invoked().await["id"].take());
        stayer.send("node.invoke", run(device.id())).await;
        node.invoked().await;
        let waiting = stayer.send("exec.approval.waitDecision", json!({ "id": "asked" })).await;

        let mut params = json!({ "deviceId": leaving.id() });
        if method == "device.token.revoke" {
            params["role"] = json!("operator");
        }
        stayer.ok(method, params).await;
        let ids = [cancelled(&mut node).await, cancelled(&mut node).await];
        assert!(doomed.iter().all(|id| ids.contains(id)), "{ids:?}");
        node.assert_no_event("node.invoke.cancel").await;
        assert_eq!(node_code(&stayer.answer(&in_use).await.unwrap_err()), "CANCELLED");
        assert_eq!(stayer.answer(&waiting).await.unwrap()["decision"], "deny");

        gateway.restart().await;
        let (mut stayer, mut node) =
            (staying.connect(&gateway).await, device.connect(&gateway).await);
        assert_eq!(stayer.ok("exec.approval.list", json!({})).await, json!([]));
        let error =
            stayer.refusal("node.invoke", approved_run("granted", device.id(), json!({}))).await;
        assert_says(&error, "withdrawn");
        Caller::node(&[]).with("auth", minted).refused(&gateway).await;
        assert_eq!(code(&absent.refused(&gateway).await), "PAIRING_REQUIRED");

        stayer.send("node.invoke", approved_run("unrelated", device.id(), json!({}))).await;
        node.invoked().await;
        Caller::node(&[]).with("auth", unrelated).connect(&gateway).await;
        arrived.connect(&gateway).await;
    }
}

#[tokio::test]
async fn an_abort_or_a_revocation_reaches_a_node_whose_link_was_down() {
    let gateway = gateway("").await;
    let (device, mut owner) = (Caller::node(&["system.run"]), admin(&gateway).await);
    let mut operator = Caller::operator(&["write"]).connect(&gateway).await;
    let mut node = device.serve(&gateway).await;
    let (mut requests, mut ids, mut last) = (Vec::new(), Vec::new(), String::new());
    for _ in 0..4 {
        let request = run(device.id());
        last = operator.send("node.invoke", request.clone()).await;
        ids.push(node.invoked().await["id"].take());
        requests.push(request);
    }
    let done = json!({ "ok": true });
    // The gateway has not noticed yet, so this cancel is lost with the link.
    assert_eq!(operator.ok("node.invoke.abort", abort(&requests[0])).await, done);
    drop(node);
    assert_eq!(code(&operator.answer(&last).await.unwrap_err()), "NOT_CONNECTED");
    assert_eq!(operator.ok("node.invoke.abort", abort(&requests[1])).await, done);
    assert_eq!(node_code(&operator.refusal("node.invoke", requests[1].clone()).await), "CANCELLED");

    let mut node = device.connect(&gateway).await;
    assert_eq!([cancelled(&mut node).await, cancelled(&mut node).await], ids[..2]);
    node.assert_no_event("node.invoke.cancel").await;
    assert_eq!(operator.ok("node.invoke.abort", abort(&requests[2])).await, done);
    assert_eq!(cancelled(&mut node).await, ids[2]);
    owner.ok("device.token.revoke", json!({ "deviceId": operator.id, "role": "operator" })).await;
    assert_eq!(cancelled(&mut node).await, ids[3]);

    for id in ids {
        node.fail(&json!({ "id": id }), "CANCELLED").await;
    }
    device.connect(&gateway).await.assert_no_event("node.invoke.cancel").await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_program_of_a_revoked_operator_ends_on_a_real_node() {
    let gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &["--exec", "full"]).await;
    let mut operator = Caller::operator(&["write"]).connect(&gateway).await;
    let file = node.install.scratch().join("pid");
    let line = format!("echo $$ > {}; exec sleep 600", file.display());
    let params = json!({ "command": ["/bin/sh", "-c", line], "timeoutMs": 600_000 });
    operator.send("node.invoke", invoke(&node.id, "system.run", params)).await;
    let read_pid = async || std::fs::read_to_string(&file).ok()?.trim().parse::<u32>().ok();
    let process = format!("/proc/{}", wait_for("the program to start", read_pid).await);
    gateway.install.run(&["revoke", "--operator", &operator.id]).await.success();
    wait_until("the program to end", async || !std::fs::exists(&process).unwrap()).await;
}

#[tokio::test]
async fn a_repeat_of_an_approved_run_that_the_node_refused_gets_the_refusal() {
    let mut gateway = gateway("").await;
    let (device, mut asker) = (Caller::node(&["system.run"]), admin(&gateway).await);
    let mut node = device.serve(&gateway).await;
    allow(&mut asker, "a", device.id()).await;
    let run = approved_run("a", device.id(), json!({}));
    let id = asker.send("node.invoke", run.clone()).await;
    let invoked = node.invoked().await;
    node.fail(&invoked, "SYSTEM_RUN_DENIED").await;
    let refusal = asker.answer(&id).await.unwrap_err();
    assert_eq!(asker.refusal("node.invoke", run.clone()).await, refusal);

    gateway.restart().await;
    let mut node = device.connect(&gateway).await;
    assert_eq!(admin(&gateway).await.refusal("node.invoke", run).await, refusal);
    node.assert_no_event("node.invoke.request").await;
}

#[tokio::test]
async fn tries_that_find_the_node_busy_earn_an_approval_no_time() {
    let gateway = single_gateway("").await;
    let mut asker = admin(&gateway).await;
    let mut node = Caller::node(&["system.run"]).serve(&gateway).await;
    allow(&mut asker, "a", &node.id).await;
    let end_ms = || -> i64 {
        let query =
            "SELECT json_extract(body, '$.ending.kept_until_ms') FROM records WHERE id = 'a'";
        database(&gateway.install).query_row(query, [], |row| row.get(0)).unwrap()
    };
    let (due_ms, run) = (end_ms(), approved_run("a", &node.id, json!({})));
    for refusal in ["NODE_BUSY", "NODE_NOT_READY", "NODE_BUSY"] {
        let id = asker.send("node.invoke", run.clone()).await;
        let invoked = node.invoked().await;
        assert!(end_ms() > due_ms);
        node.fail(&invoked, refusal).await;
        assert_eq!(asker.answer(&id).await.unwrap_err()["retryable"], true);
        assert_eq!(end_ms(), due_ms);
    }
}

#[tokio::test]
async fn unused_scopes_and_an_unused_role_for_its_own_device_go_with_the_operator_that_gave_them() {
    let gateway = gateway("").await;
    let (leaving, mut owner) = (Caller::operator(&["admin"]), admin(&gateway).await);
    let mut leaver = leaving.connect(&gateway).await;
    let mut own_node = Caller::node(&[]).remote();
    own_node.key = leaving.key.clone();
    let readers = [Caller::operator(&["read"]), Caller::operator(&["read"])];
    for reader in &readers {
        reader.connect(&gateway).await;
    }
    let [absent, arrived] = readers.each_ref().map(|it| it.scopes(&["admin"]).remote());
    for asker in [&own_node, &absent, &arrived] {
        leaver.ok("device.pair.approve", request_in(&asker.refused(&gateway).await)).await;
    }
    arrived.connect(&gateway).await;

    owner.ok("device.token.revoke", json!({ "deviceId": leaving.id(), "role": "operator" })).await;
    for asker in [&own_node, &absent] {
        assert_eq!(code(&asker.refused(&gateway).await), "PAIRING_REQUIRED");
    }
    readers[0].remote().connect(&gateway).await;
    arrived.connect(&gateway).await;
}

#[tokio::test]
async fn another_request_under_its_key_does_not_hide_a_run_from_a_revocation() {
    let gateway = gateway("").await;
    let (device, mut owner) = (Caller::node(&["system.run"]), admin(&gateway).await);
    let mut operator = Caller::operator(&["write"]).connect(&gateway).await;
    let (mut node, request) = (device.serve(&gateway).await, run(device.id()));
    let id = operator.send("node.invoke", request.clone()).await;
    let running = node.invoked().await;
    let mut node = device.connect(&gateway).await;
    operator.answer(&id).await.unwrap_err();

    operator
        .send("node.invoke", merged(&request, json!({ "params": { "command": ["id"] } })))
        .await;
    let other = node.invoked().await;
    node.fail(&other, "INVALID_REQUEST").await;
    owner.ok("device.token.revoke", json!({ "deviceId": operator.id, "role": "operator" })).await;
    assert_eq!(cancelled(&mut node).await, running["id"]);
}

#[tokio::test]
async fn the_end_of_an_old_run_leaves_a_new_approval_with_the_same_id_alone() {
    let gateway = gateway("").await;
    let (device, mut asker) = (Caller::node(&["system.run"]), admin(&gateway).await);
    let mut node = device.serve(&gateway).await;
    // Two of these exceed one asker's share, so the second pushes out a first that is spent.
    let argv = vec!["a"; 100_000];
    let plan = json!({ "systemRunPlan": { "argv": argv, "commandText": argv.join(" ") } });
    let large = |id| merged(&question(id, device.id()), plan.clone());
    asker.ok("exec.approval.request", large("a")).await;
    asker.ok("exec.approval.resolve", json!({ "id": "a", "decision": "allow-once" })).await;
    let old = approved_run("a", device.id(), json!({ "command": argv }));
    let id = asker.send("node.invoke", old.clone()).await;
    node.invoked().await;
    let mut node = device.connect(&gateway).await;
    asker.answer(&id).await.unwrap_err();
    asker.send("node.invoke", old.clone()).await;
    let repeat = node.invoked().await;
    node.fail(&repeat, "SYSTEM_RUN_DENIED").await;
    asker.ok("exec.approval.request", large("b")).await;

    let mut other = admin(&gateway).await;
    allow(&mut other, "a", device.id()).await;
    assert_eq!(asker.ok("node.invoke.abort", abort(&old)).await, json!({ "ok": true }));
    other.send("node.invoke", approved_run("a", device.id(), json!({}))).await;
    node.invoked().await;
}
