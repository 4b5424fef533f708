//! A login that is limited to nodes with given labels, here with every scope.

use chela_testkit::{Gateway, Value, json};

use crate::approvals::{allow, question};
use crate::invitations::{invite, labels_of, log_in, login_terms};
use crate::pages::{LISTINGS, pages};
use crate::pairing::{invitation, request_in};
use crate::peer::*;

const COMMANDS: [&str; 4] =
    ["system.run", "system.execApprovals.get", "system.execApprovals.set", "fs.listDir"];

struct Fleet {
    gateway: Gateway,
    owner: Peer,
    /// Limited to `team=web`.
    ann: Peer,
    anns_way_in: Caller,
    web: Peer,
    db: Peer,
    callers: [Caller; 2],
}

async fn fleet() -> Fleet {
    let gateway = gateway("").await;
    let mut owner = admin(&gateway).await;
    let callers = [Caller::chela(&COMMANDS), Caller::chela(&COMMANDS)];
    let (web, db) = (callers[0].serve(&gateway).await, callers[1].serve(&gateway).await);
    for (node, team) in [(&web, "web"), (&db, "db")] {
        set(&mut owner, &node.id, team).await;
    }
    let terms = login_terms("ann", &["admin"], json!({ "team": "web" }));
    let (ann, anns_way_in) = log_in(&gateway, &mut owner, terms).await;
    Fleet { gateway, owner, ann, anns_way_in, web, db, callers }
}

async fn set(owner: &mut Peer, node_id: &str, team: &str) {
    owner.ok("node.labels.update", json!({ "nodeIds": [node_id], "set": { "team": team } })).await;
}

fn run(node_id: &str) -> Value {
    invoke(node_id, "system.run", json!({ "command": ["true"] }))
}

#[tokio::test]
async fn no_listing_or_event_names_what_is_beyond_the_limit() {
    let Fleet { gateway, mut owner, mut ann, mut web, mut db, callers, .. } = fleet().await;
    let (bob, _) = log_in(&gateway, &mut owner, login_terms("bob", &["read"], json!({}))).await;
    let stranger = Caller::node(&[]).remote();
    stranger.refused(&gateway).await;
    let (code_id, _) = invite(&mut owner, json!({ "labels": { "team": "web" } })).await;
    let stats = json!({ "cpuCount": 1, "memoryTotalBytes": 2, "memoryFreeBytes": 1 });
    let mut wider = Vec::new();
    for (node, caller) in [(&mut db, &callers[1]), (&mut web, &callers[0])] {
        node.ok("node.event", json!({ "event": "node.host.stats", "payload": stats })).await;
        allow(&mut owner, &format!("done-{}", node.id), &node.id).await;
        owner.ok("exec.approval.request", question(&format!("open-{}", node.id), &node.id)).await;
        wider.push(caller.with("commands", json!(["system.which"])).connect(&gateway).await);
    }
    let here = json!({ "id": "on-no-node", "command": "ls", "twoPhase": true });
    owner.ok("exec.approval.request", here).await;

    let mut seen = vec![ann.hello.clone()];
    for name in [
        "node.hostStats",
        "exec.approval.requested",
        "exec.approval.resolved",
        "node.pair.requested",
        "presence",
    ] {
        seen.push(ann.event(name).await);
    }
    for method in
        ["node.list", "system-presence", "device.pair.list", "node.pair.list", "exec.approval.list"]
    {
        seen.push(ann.ok(method, json!({})).await);
    }
    for (method, _) in LISTINGS {
        seen.push(pages(&mut ann, method, json!({ "limit": 1 })).await.into());
        let asked = pages(&mut ann, method, json!({ "named": db.id })).await;
        assert!(!json!(asked).to_string().contains(&db.id), "{asked:?}");
    }
    for one in &seen {
        assert!(one.to_string().contains(&web.id), "{one}");
    }
    for method in ["operator.list", "invitation.list"] {
        seen.push(ann.ok(method, json!({})).await);
    }
    let all = json!([seen, ann.unread]).to_string();
    for hidden in [&db.id, &bob.id, stranger.id(), text(&code_id), "on-no-node"] {
        assert!(!all.contains(hidden), "{hidden} in {all}");
    }
    let status = ann.ok("status", json!({})).await;
    assert_eq!([&status["connectedNodes"], &status["pairedDevices"]], [1, 2]);
}

#[tokio::test]
async fn changes_of_presence_keep_to_the_limit() {
    let Fleet { gateway, mut owner, anns_way_in, web, db, callers, .. } = fleet().await;
    let mut ann = anns_way_in.with("caps", json!(["presence-changes"])).connect(&gateway).await;
    let (bob, _) = log_in(&gateway, &mut owner, login_terms("bob", &["read"], json!({}))).await;
    let _again = callers[1].connect(&gateway).await;
    // A node that is removed has no labels left to go by.
    for node in [&db, &web] {
        owner.ok("node.rename", json!({ "nodeId": node.id, "displayName": unique() })).await;
        owner.ok("node.pair.remove", json!({ "nodeId": node.id })).await;
    }
    ann.frame("its departure", |it| it["payload"]["went"] == json!([web.id])).await;

    let newcomer = Caller::node(&[]).serve(&gateway).await;
    set(&mut owner, &newcomer.id, "web").await;
    ann.frame("a node that joins the team", |it| it["payload"]["rows"][&newcomer.id].is_object())
        .await;
    let all = json!([ann.hello, ann.unread]).to_string();
    assert!(!all.contains(&db.id) && !all.contains(&bob.id), "{all}");
}

#[tokio::test]
async fn a_node_beyond_the_limit_is_as_one_that_does_not_exist() {
    let Fleet { gateway, mut owner, mut ann, mut web, mut db, callers, .. } = fleet().await;
    let owners_run = run(&db.id);
    let running = owner.send("node.invoke", owners_run.clone()).await;
    let invoked = db.invoked().await;
    owner.ok("exec.approval.request", question(&db.id, &db.id)).await;
    let plan = question("", "")["systemRunPlan"].take();
    let attempts = |id: &str| {
        let (node, device) = (json!({ "nodeId": id }), json!({ "deviceId": id, "role": "node" }));
        [
            ("node.describe", node.clone()),
            ("node.invoke", merged(&owners_run, node.clone())),
            ("node.rename", merged(&node, json!({ "displayName": "mine" }))),
            ("node.pair.remove", node.clone()),
            ("fs.listDir", node.clone()),
            ("node.channel.open", node.clone()),
            ("exec.approvals.node.get", node.clone()),
            ("exec.approvals.node.set", merged(&node, json!({ "file": { "version": 1 } }))),
            ("device.token.rotate", device.clone()),
            ("device.token.revoke", device),
            ("device.pair.remove", json!({ "deviceId": id })),
            ("exec.approval.request", question("anns", id)),
            ("exec.approval.ask", merged(&node, json!({ "systemRunPlan": plan }))),
            ("exec.approval.await", json!({ "id": id })),
            ("exec.approval.withdraw", json!({ "id": id })),
            ("exec.approval.get", json!({ "id": id })),
            ("exec.approval.waitDecision", json!({ "id": id })),
            ("exec.approval.resolve", json!({ "id": id, "decision": "allow-once" })),
        ]
    };
    for ((method, params), (_, for_no_one)) in attempts(&db.id).into_iter().zip(attempts("none")) {
        let refusal = ann.refusal(method, params).await;
        assert_says(&refusal, "unknown");
        assert_eq!(refusal, ann.refusal(method, for_no_one).await);
    }
    let abort = json!({ "nodeId": db.id, "idempotencyKey": owners_run["idempotencyKey"] });
    assert_eq!(ann.ok("node.invoke.abort", abort).await["ignored"], true);
    db.finish(&invoked, json!({ "stdout": "secret" })).await;
    owner.answer(&running).await.unwrap();
    assert_says(&ann.refusal("node.invoke", owners_run.clone()).await, "unknown nodeId");
    db.assert_no_event("node.invoke.request").await;

    let own = ann.send("node.invoke", run(&web.id)).await;
    let invoked = web.invoked().await;
    assert_eq!(invoked["origin"]["operator"]["name"], "ann");
    web.finish(&invoked, json!({})).await;
    ann.answer(&own).await.unwrap();

    for (caller, is_hers) in callers.iter().zip([true, false]) {
        let mut node = caller.with("commands", json!(["system.which"])).connect(&gateway).await;
        let request = json!({ "requestId": node.event("node.pair.requested").await["requestId"] });
        assert_eq!(ann.request("node.pair.approve", request.clone()).await.is_ok(), is_hers);
        assert_says(&ann.refusal("node.pair.reject", request).await, "unknown requestId");
    }
}

#[tokio::test]
async fn labels_invitations_and_approvals_are_no_way_out() {
    let Fleet { gateway, mut owner, mut ann, web, db, callers, .. } = fleet().await;
    let (bob, _) = log_in(&gateway, &mut owner, login_terms("bob", &["read"], json!({}))).await;
    let other_key = Caller::operator(&["admin"]).remote();
    let request = request_in(&other_key.refused(&gateway).await);
    let team = |name| json!({ "team": name });
    for (method, params) in [
        ("node.labels.update", json!({ "nodeIds": [db.id], "set": team("web") })),
        ("node.labels.update", json!({ "nodeIds": [web.id], "set": team("db") })),
        ("device.pair.approve", request.clone()),
        ("device.pair.reject", request),
        ("invitation.create", json!({ "labels": team("db") })),
        ("invitation.create", json!({ "labels": { "role": "vault" } })),
        ("invitation.create", login_terms("me", &["admin"], team("db"))),
    ] {
        assert_eq!(code(&ann.refusal(method, params).await), "LABEL_LIMIT", "{method}");
    }
    let narrower = login_terms("me", &["admin"], json!({ "role": "vault" }));
    assert_says(&ann.refusal("invitation.create", narrower).await, "exactly its own labels");
    let revoke = |peer: &Peer| json!({ "deviceId": peer.id, "role": "operator" });
    assert_says(&ann.refusal("device.token.revoke", revoke(&bob)).await, "unknown deviceId");
    let (owners, _) = invite(&mut owner, json!({})).await;
    assert_says(&ann.refusal("invitation.revoke", json!({ "id": owners })).await, "unknown");

    let (mut me, _) = log_in(&gateway, &mut ann, login_terms("me", &["admin"], json!({}))).await;
    assert_eq!(me.ok("node.list", json!({})).await["nodes"].as_array().unwrap().len(), 1);
    ann.ok("device.token.revoke", revoke(&me)).await;

    let auth = invitation(&mut ann).await;
    let drawn_in = callers[1].with("auth", auth.clone()).refused(&gateway).await;
    assert_eq!(code(&drawn_in), "LABEL_LIMIT");
    let new = Caller::node(&[]).remote().with("auth", auth).connect(&gateway).await;
    assert_eq!(labels_of(&mut ann, &new.id).await, team("web"));
    assert_eq!(labels_of(&mut owner, &db.id).await, team("db"));

    let own = ann.ok("device.token.rotate", revoke(&ann)).await;
    let listed = owner.ok("operator.list", json!({})).await["operators"].take();
    let row = listed.as_array().unwrap().iter().find(|it| it["deviceId"] == own["deviceId"]);
    assert_eq!(row.unwrap()["labels"], team("web"));
}

#[tokio::test]
async fn a_node_that_leaves_the_limit_takes_what_was_open_on_it_and_nothing_else() {
    let Fleet { mut gateway, mut owner, mut ann, anns_way_in, mut web, mut db, .. } = fleet().await;
    set(&mut owner, &db.id, "web").await;
    let (lost, kept) = (ann.send("node.invoke", run(&db.id)).await, run(&web.id));
    ann.send("node.invoke", kept.clone()).await;
    let (_, on_web) = (db.invoked().await, web.invoked().await);
    allow(&mut ann, "on-db", &db.id).await;
    allow(&mut ann, "on-web", &web.id).await;

    set(&mut owner, &db.id, "db").await;
    db.event("node.invoke.cancel").await;
    assert_says(&ann.answer(&lost).await.unwrap_err(), "left the operator's labels");
    ann.closed().await;
    for (id, decision) in [("on-db", "deny"), ("on-web", "allow-once")] {
        let status = owner.ok("exec.approval.waitDecision", json!({ "id": id })).await;
        assert_eq!(status["decision"], decision);
    }
    web.assert_no_event("node.invoke.cancel").await;
    web.finish(&on_web, json!({})).await;
    anns_way_in.connect(&gateway).await.ok("node.invoke", kept).await;

    gateway.restart().await;
    let nodes =
        anns_way_in.connect(&gateway).await.ok("node.list", json!({})).await["nodes"].take();
    assert_eq!((text(&nodes[0]["nodeId"]), &nodes[1]), (&*web.id, &Value::Null));
}
