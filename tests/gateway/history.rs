//! What `history.list` tells, to whom, and what its file keeps.

use chela_testkit::{Gateway, Install, TOKEN, Value, chela, json};

use crate::approvals::approved_run;
use crate::asking::ask;
use crate::peer::*;

fn database(install: &Install) -> rusqlite::Connection {
    std::fs::create_dir_all(install.home().join("gateway")).unwrap();
    rusqlite::Connection::open(install.home().join("gateway/history.sqlite")).unwrap()
}

/// Oldest first, in pages of three.
async fn entries(reader: &mut Peer) -> Vec<Value> {
    let (mut all, mut params) = (Vec::new(), json!({ "limit": 3 }));
    loop {
        let mut page = reader.ok("history.list", params.clone()).await;
        all.append(page["entries"].as_array_mut().unwrap());
        params["before"] = page["next"].take();
        if params["before"].is_null() {
            all.reverse();
            return all;
        }
    }
}

async fn column(reader: &mut Peer, field: &str) -> Value {
    entries(reader).await.iter().map(|entry| entry[field].clone()).collect()
}

async fn round(caller: &mut Peer, node: &mut Peer, command: &str, params: Value, result: Value) {
    let sent = caller.send("node.invoke", invoke(&node.id, command, params)).await;
    let invoked = node.invoked().await;
    node.finish(&invoked, result).await;
    caller.answer(&sent).await.unwrap();
}

#[tokio::test]
async fn each_ending_is_told_and_no_content_is_kept() {
    let mut gateway = gateway("allow_commands = ['computer.act']").await;
    let commands =
        ["system.run", "system.which", "file.write", "computer.act", "mcp.tools.call.v1"];
    let mut node = Caller::chela(&commands).serve(&gateway).await;
    let mut caller = Caller::operator(&["write"]).connect(&gateway).await;
    let run = json!({ "command": ["login", TOKEN], "env": { "A": "hush", "B=hush": "" } });
    let write = json!({ "path": "/a", "contentBase64": "hush" });
    let tool = json!({ "server": "notes", "tool": "add", "arguments": { "path": "hush" } });
    for (command, params, result) in [
        ("system.run", run.clone(), json!({ "exitCode": 3, "success": false, "stdout": "hush" })),
        ("system.which", json!({}), json!({})),
        ("file.write", merged(&write, json!({ "preflightOnly": true })), json!({ "ok": true })),
        (
            "file.write",
            write,
            json!({ "ok": false, "code": "PATH_NOT_ALLOWED", "message": "hush" }),
        ),
        ("computer.act", json!({ "action": "type", "text": "hush" }), json!({ "ok": true })),
        ("mcp.tools.call.v1", tool, json!({ "isError": true, "content": ["hush"] })),
    ] {
        round(&mut caller, &mut node, command, params, result).await;
    }
    caller.refusal("node.invoke", invoke(&node.id, "camera.snap", json!({}))).await;
    let hasty = merged(&invoke(&node.id, "system.run", run.clone()), json!({ "timeoutMs": 1 }));
    caller.refusal("node.invoke", hasty).await;
    let open = merged(&invoke(&node.id, "system.run", run), json!({ "idempotencyKey": "hush" }));
    caller.send("node.invoke", open).await;
    caller.ok("node.invoke.abort", json!({ "nodeId": node.id, "idempotencyKey": "hush" })).await;

    let told = entries(&mut caller).await;
    let gist = |it: &Value| json!([it["command"], it["what"], it["status"]]);
    let due = json!([
        ["system.run", "login [secret]", "failed"],
        ["file.write", "/a", "refused"],
        ["computer.act", "type", "ok"],
        ["mcp.tools.call.v1", "notes add", "failed"],
        ["camera.snap", null, "refused"],
        ["system.run", "login [secret]", "timed-out"],
        ["system.run", "login [secret]", "cancelled"],
    ]);
    assert_eq!(Value::from_iter(told.iter().map(gist)), due);
    assert_eq!((&told[0]["exitCode"], &told[0]["envNames"]), (&json!(3), &json!(["A", "B="])));
    assert!(
        told.iter().all(|it| it["operator"]["deviceId"] == caller.id && it["nodeId"] == node.id)
    );
    assert_eq!(
        caller.ok("history.list", json!({ "nodeIds": ["other"] })).await,
        json!({ "entries": [] })
    );
    assert_says(&caller.refusal("history.list", json!({ "limit": 0 })).await, "1 to 1000");

    gateway.process.kill();
    for content in texts_under(&gateway.install.home().join("gateway")) {
        assert!(!content.contains("hush") && !content.contains(TOKEN));
    }
}

#[tokio::test]
async fn a_run_that_a_restart_cut_off_is_unknown_until_its_key_is_repeated() {
    let mut gateway = gateway("").await;
    let (device, operator) = (Caller::chela(&["system.run"]), Caller::operator(&["admin"]));
    let (mut node, mut caller) = (device.serve(&gateway).await, operator.connect(&gateway).await);
    let id = ask(&mut caller, &node.id, 600_000).await;
    caller.ok("exec.approval.resolve", json!({ "id": id, "decision": "allow-once" })).await;
    let plain = invoke(&node.id, "system.run", json!({ "command": ["id"] }));
    let runs = [approved_run(&id, &node.id, json!({})), plain.clone()];
    for run in &runs {
        caller.send("node.invoke", run.clone()).await;
        node.invoked().await;
    }
    ask(&mut caller, &node.id, 600_000).await;
    assert_eq!(column(&mut caller, "status").await, json!(["running", "running", "waiting"]));

    gateway.restart().await;
    let (mut node, mut caller) = (device.connect(&gateway).await, operator.connect(&gateway).await);
    assert_eq!(column(&mut caller, "status").await, json!(["unknown", "unknown", "waiting"]));
    assert_eq!(column(&mut caller, "endedAtMs").await, json!([null, null, null]));
    for run in runs {
        caller.send("node.invoke", run).await;
        let invoked = node.invoked().await;
        node.finish(&invoked, json!({ "exitCode": 0, "success": true })).await;
    }
    assert_eq!(column(&mut caller, "status").await, json!(["ok", "ok", "waiting"]));
    assert_eq!(entries(&mut caller).await[0]["approver"]["deviceId"], caller.id);

    // A caller that missed the result gets it from the node's journal, which is no second run.
    gateway.restart().await;
    let (mut node, mut caller) = (device.connect(&gateway).await, operator.connect(&gateway).await);
    caller.send("node.invoke", plain).await;
    node.invoked().await;
    assert_eq!(column(&mut caller, "tries").await, json!([2, 3, 0]));
    assert_eq!(column(&mut caller, "status").await, json!(["ok", "ok", "waiting"]));
}

#[tokio::test]
async fn a_request_that_never_ran_leaves_a_trace_that_other_askers_do_not_see() {
    let gateway = gateway("").await;
    let node = Caller::chela(&["system.run"]).serve(&gateway).await;
    let (mut asker, mut owner) =
        (Caller::operator(&["write"]).connect(&gateway).await, admin(&gateway).await);
    for decision in ["deny", "allow-once"] {
        let id = ask(&mut asker, &node.id, 600_000).await;
        owner.ok("exec.approval.resolve", json!({ "id": id, "decision": decision })).await;
    }
    for (method, timeout_ms) in [("exec.approval.withdraw", 600_000), ("exec.approval.await", 1)] {
        let id = ask(&mut asker, &node.id, timeout_ms).await;
        asker.ok(method, json!({ "id": id })).await;
    }
    let due = json!(["denied", "approved", "withdrawn", "expired"]);
    assert_eq!(column(&mut owner, "status").await, due);
    assert_eq!(column(&mut asker, "status").await, due);
    assert_eq!(column(&mut owner, "deniedBy").await, json!([{}, null, null, null]));
    let mut other = Caller::operator(&["write"]).connect(&gateway).await;
    assert_eq!(column(&mut other, "status").await, json!([]));
}

#[tokio::test]
async fn a_flood_erases_only_its_senders_entries() {
    let gateway = gateway("history_rows = 10").await;
    let mut node = Caller::node(&["screen.snapshot"]).serve(&gateway).await;
    let mut modest = Caller::operator(&["write"]).connect(&gateway).await;
    let mut flooder = Caller::operator(&["write"]).connect(&gateway).await;
    for (caller, count) in [(&mut modest, 3), (&mut flooder, 50)] {
        for _ in 0..count {
            round(caller, &mut node, "screen.snapshot", json!({}), json!({})).await;
        }
    }
    assert_eq!(column(&mut modest, "id").await, json!([1, 2, 3, 47, 48, 49, 50, 51, 52, 53]));
}

#[tokio::test]
async fn invokes_go_on_while_the_file_cannot_be_written_and_are_recorded_once_it_can() {
    let gateway = single_gateway("").await;
    let mut node = Caller::node(&["screen.snapshot"]).serve(&gateway).await;
    let mut caller = admin(&gateway).await;
    caller.ok("history.list", json!({})).await;
    let other_program = database(&gateway.install);
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    round(&mut caller, &mut node, "screen.snapshot", json!({}), json!({})).await;
    gateway.process.wait_for_line("history.sqlite: database is locked").await;
    assert_eq!(
        caller.ok("history.list", json!({})).await,
        json!({ "entries": [], "unrecorded": 2 })
    );
    drop(other_program);
    let page = caller.ok("history.list", json!({})).await;
    assert_eq!((text(&page["entries"][0]["status"]), &page["unrecorded"]), ("ok", &Value::Null));
}

#[tokio::test]
async fn a_history_of_format_1_opens_and_a_later_one_is_left_alone() {
    let install = chela!();
    database(&install).execute_batch(include_str!("fixtures/history-v1.sql")).unwrap();
    let mut gateway = Gateway::start_as_given(install, &[]).await;
    let page = admin(&gateway).await.ok("history.list", json!({})).await;
    let stored: String = database(&gateway.install)
        .query_row("SELECT body FROM entries WHERE id = 7", [], |row| row.get(0))
        .unwrap();
    assert_eq!(
        page["entries"][1],
        merged(&serde_json::from_str(&stored).unwrap(), json!({ "id": 7 }))
    );
    assert_eq!((text(&page["entries"][0]["status"]), &page["unrecorded"]), ("unknown", &json!(3)));

    gateway.process.kill();
    database(&gateway.install).pragma_update(None, "user_version", 2).unwrap();
    let refusal = gateway.install.run(&["gateway", "--port", "0"]).await.failure();
    assert!(refusal.contains("history.sqlite: it has format 2"), "{refusal}");
}
