//! Every method and event against every role and scope.
//!
//! The tables here are written out, not read from the protocol crate, so that they can disagree.

use std::collections::BTreeSet;

use chela_testkit::{Gateway, json};

use crate::peer::*;

/// Who may call, and what.
const METHODS: &[(&str, &str)] = &[
    ("read", "health status system-presence system.echo node.list node.describe"),
    ("read", "history.list"),
    ("write", "node.invoke node.invoke.abort node.channel.open"),
    ("pairing", "device.pair.list device.pair.approve device.pair.reject device.pair.remove"),
    ("pairing", "device.token.rotate device.token.revoke node.rename"),
    ("pairing", "node.pair.list node.pair.approve node.pair.reject node.pair.remove"),
    ("approvals", "exec.approval.request exec.approval.get exec.approval.list"),
    ("approvals", "exec.approval.waitDecision exec.approval.resolve"),
    ("write", "exec.approval.ask exec.approval.await exec.approval.withdraw"),
    ("admin", "device.pair.setupCode exec.approvals.node.get exec.approvals.node.set"),
    ("admin", "fs.listDir"),
    ("admin", "node.labels.update invitation.create invitation.list invitation.revoke"),
    ("pairing", "operator.list"),
    ("node", "node.invoke.result node.invoke.progress node.event skills.bins"),
    ("node", "node.pluginTools.update node.skills.update"),
];

/// Who hears, and what. `concerned` events go to one connection, whatever rights the others have.
const EVENTS: &[(&str, &str)] = &[
    ("anyone", "connect.challenge tick shutdown"),
    ("read", "presence presence.changes health node.hostStats"),
    ("pairing", "device.pair.requested device.pair.resolved"),
    ("pairing", "node.pair.requested node.pair.resolved"),
    ("approvals", "exec.approval.requested exec.approval.resolved"),
    ("concerned", "node.invoke.request node.invoke.cancel node.invoke.output"),
];

/// A scope that is asked for, and the rights that it gives an operator.
const SCOPES: &[(&str, &str)] = &[
    ("", ""),
    ("unheard-of", ""),
    ("read", "read"),
    ("write", "read write"),
    ("pairing", "pairing"),
    ("approvals", "approvals"),
    ("admin", "read write pairing approvals admin"),
];

fn rows(table: &'static [(&str, &str)]) -> impl Iterator<Item = (&'static str, &'static str)> {
    table.iter().flat_map(|(right, names)| names.split(' ').map(move |name| (*right, name)))
}

/// Both roles with each scope, and the rights of each.
async fn everyone(gateway: &Gateway) -> Vec<(Peer, Vec<&'static str>)> {
    let mut all = Vec::new();
    for (scope, rights) in SCOPES {
        let scopes: Vec<_> = scope.split_whitespace().collect();
        let operator = Caller::operator(&scopes).with("caps", json!(["invoke-output"]));
        for operator in [operator.with("caps", json!(["presence-changes"])), operator] {
            all.push((operator.connect(gateway).await, rights.split_whitespace().collect()));
        }
        let mut node = Caller::node(&["system.which"]).scopes(&scopes).serve(gateway).await;
        node.event("node.pair.requested").await;
        node.event("node.pair.resolved").await;
        all.push((node, vec!["node"]));
    }
    all
}

#[tokio::test]
async fn the_tables_here_cover_all_that_hello_ok_lists() {
    let gateway = gateway("").await;
    let features = &admin(&gateway).await.hello["features"];
    for (listed, table) in [(&features["methods"], METHODS), (&features["events"], EVENTS)] {
        let listed: BTreeSet<_> = listed.as_array().unwrap().iter().map(text).collect();
        assert_eq!(listed, rows(table).map(|(_, name)| name).collect());
    }
}

#[tokio::test]
async fn each_method_is_open_to_its_role_and_scope_alone() {
    let gateway = gateway("").await;
    for (mut peer, rights) in everyone(&gateway).await {
        for (right, method) in rows(METHODS) {
            // Params are read only after the access check, and every method refuses these.
            let error = peer.refusal(method, json!({ "unheardOf": 1 })).await;
            let who = format!("{method} as {}: {error}", peer.hello["auth"]["scopes"]);
            if rights.contains(&right) {
                assert_says(&error, "unknown field `unheardOf`");
            } else if right == "node" || rights == ["node"] {
                assert_says(&error, "unauthorized role");
            } else {
                assert_eq!(
                    (text(&error["code"]), code(&error)),
                    ("FORBIDDEN", "MISSING_SCOPE"),
                    "{who}"
                );
                assert_eq!(error["details"]["missingScope"], format!("operator.{right}"), "{who}");
            }
        }
    }
}

async fn cause_every_event(gateway: &Gateway) {
    let caller = Caller::operator(&["admin"]).with("caps", json!(["invoke-output"]));
    let mut operator = caller.connect(gateway).await;
    let device = Caller::node(&["system.which"]).remote();
    let request = device.refused(gateway).await["details"]["requestId"].take();
    operator.ok("device.pair.approve", json!({ "requestId": request })).await;
    let mut node = device.serve(gateway).await;

    let stats = json!({ "cpuCount": 1, "memoryTotalBytes": 2, "memoryFreeBytes": 1 });
    node.ok("node.event", json!({ "event": "node.host.stats", "payload": stats })).await;
    let ask = json!({ "id": "a", "command": "ls", "twoPhase": true });
    operator.ok("exec.approval.request", ask).await;
    operator.ok("exec.approval.resolve", json!({ "id": "a", "decision": "deny" })).await;

    let request = invoke(&node.id, "system.which", json!({}));
    operator.send("node.invoke", request.clone()).await;
    let invoked = node.invoked().await;
    node.progress(&invoked, 0, "out").await;
    operator.event("node.invoke.output").await;
    let abort = json!({ "nodeId": node.id, "idempotencyKey": request["idempotencyKey"] });
    operator.ok("node.invoke.abort", abort).await;
    node.event("node.invoke.cancel").await;
    // All have been connected for longer, so they too have had these by now.
    for name in ["presence", "health", "tick", "tick"] {
        operator.event(name).await;
    }
}

#[cfg(unix)]
#[tokio::test]
async fn each_event_reaches_its_role_and_scope_alone() {
    let mut gateway = gateway("tick_interval_ms = 300").await;
    let everyone = everyone(&gateway).await;
    // Reading answers the pings.
    let listeners = everyone
        .into_iter()
        .map(|(mut peer, rights)| tokio::spawn(async move { (peer.closed().await, peer, rights) }));
    let listeners: Vec<_> = listeners.collect();
    cause_every_event(&gateway).await;
    assert!(gateway.process.stop().await.success());

    for listener in listeners {
        let ((close, _), Peer { unread: frames, hello, .. }, rights) = listener.await.unwrap();
        let mut heard: BTreeSet<_> = frames.iter().map(|frame| text(&frame["event"])).collect();
        heard.insert("connect.challenge");
        let due = rows(EVENTS).filter(|(right, _)| *right == "anyone" || rights.contains(right));
        let has_list = hello["snapshot"]["presence"] != json!([]);
        let other_form = if has_list { "presence.changes" } else { "presence" };
        let due = due.map(|(_, name)| name).filter(|name| *name != other_form);
        assert_eq!(heard, due.collect(), "with {rights:?}");
        assert_eq!(close, 1012);
    }
}
