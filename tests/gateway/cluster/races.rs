//! The same thing, asked at two gateways at once.

use chela_testkit::json;
use futures_util::future::join_all;

use super::*;
use crate::approvals::{allow, approved_run, question};
use crate::invitations::invite;

#[tokio::test]
async fn a_code_admits_as_many_as_it_has_uses() {
    let (_nats, one, other) = two().await;
    let mut owner = admin(&one).await;
    for uses in [1, 1, 1, 7] {
        let (_, auth) = invite(&mut owner, json!({ "uses": uses })).await;
        let nodes =
            Vec::from_iter((0..8).map(|_| Caller::node(&[]).remote().with("auth", auth.clone())));
        let tries = nodes.iter().zip([&one, &other].into_iter().cycle());
        let outcomes = join_all(tries.map(|(node, gateway)| node.try_connect(gateway))).await;
        assert_eq!(outcomes.iter().flatten().count(), uses);
    }
    for gateway in [&one, &other] {
        let nodes = admin(gateway).await.ok("node.list", json!({})).await;
        assert_eq!(nodes["nodes"].as_array().unwrap().len(), 10);
    }
}

#[tokio::test]
async fn one_answer_stands_and_lets_one_key_run() {
    let (_nats, one, other) = two().await;
    let mut node = Caller::chela(&["system.run"]).serve(&one).await;
    let (mut near, mut far) = (admin(&one).await, admin(&other).await);
    for _ in 0..10 {
        let id = unique();
        near.ok("exec.approval.request", question(&id, &node.id)).await;
        let answer = |decision| json!({ "id": id, "decision": decision });
        let (allowed, denied) = tokio::join!(
            near.request("exec.approval.resolve", answer("allow-once")),
            far.request("exec.approval.resolve", answer("deny")),
        );
        assert_ne!(allowed.is_ok(), denied.is_ok());

        let id = unique();
        allow(&mut far, &id, &node.id).await;
        let [first, second] = [(); 2].map(|()| approved_run(&id, &node.id, json!({})));
        let sent = tokio::join!(near.send("node.invoke", first), far.send("node.invoke", second));
        let invoked = node.invoked().await;
        node.finish(&invoked, json!({})).await;
        assert_ne!(near.answer(&sent.0).await.is_ok(), far.answer(&sent.1).await.is_ok());
    }
    node.assert_no_event("node.invoke.request").await;
}

#[tokio::test]
async fn a_key_runs_once() {
    let (_nats, one, other) = two().await;
    let mut node = Caller::node(&["system.run"]).serve(&one).await;
    let (mut near, mut far) = (admin(&one).await, admin(&other).await);
    let run = invoke(&node.id, "system.run", json!({ "command": ["x"] }));
    let sent = tokio::join!(near.send("node.invoke", run.clone()), far.send("node.invoke", run));
    let invoked = node.invoked().await;
    node.finish(&invoked, json!(7)).await;
    assert_eq!(near.answer(&sent.0).await.unwrap()["payload"], 7);
    assert_eq!(far.answer(&sent.1).await.unwrap()["payload"], 7);
    node.assert_no_event("node.invoke.request").await;
}

#[tokio::test]
async fn a_node_at_two_gateways_ends_up_with_one() {
    let (_nats, one, other) = two().await;
    let device = Caller::node(&["system.which"]);
    drop(device.serve(&one).await);
    for _ in 0..10 {
        let (mut first, mut second) = tokio::join!(device.connect(&one), device.connect(&other));
        let (end, mut left) = tokio::select! {
            end = first.closed() => (end, second),
            end = second.closed() => (end, first),
        };
        assert_eq!(end.0, 4001);
        for gateway in [&one, &other] {
            let mut operator = admin(gateway).await;
            let id =
                operator.send("node.invoke", invoke(device.id(), "system.which", json!({}))).await;
            let invoked = left.invoked().await;
            left.finish(&invoked, json!({})).await;
            operator.answer(&id).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_key_runs_once_though_it_waits_for_the_log_or_its_node_has_moved() {
    let (_nats, one, other) = two().await;
    let device = Caller::node(&["system.run"]);
    let mut node = device.serve(&one).await;
    let (mut first, mut second) = (admin(&one).await, admin(&one).await);
    let params = json!({ "command": ["x"], "runId": "none", "approved": false });
    let run = invoke(&node.id, "system.run", params);
    let sent = tokio::join!(
        first.send("node.invoke", run.clone()),
        second.send("node.invoke", run.clone())
    );
    let invoked = node.invoked().await;
    node.finish(&invoked, json!(7)).await;
    let answers = [first.answer(&sent.0).await, second.answer(&sent.1).await];
    assert!(answers.iter().any(Result::is_ok));
    node.assert_no_event("node.invoke.request").await;

    let mut node = device.connect(&other).await;
    until_connected(&mut admin(&one).await, &node.id, true).await;
    // It goes behind the results, from the same gateway.
    first.ok("node.describe", json!({ "nodeId": node.id })).await;
    assert_eq!(first.ok("node.invoke", run).await["payload"], 7);
    node.assert_no_event("node.invoke.request").await;
}

#[tokio::test]
async fn a_large_decision_gets_its_turn_while_a_node_elsewhere_never_stops_talking() {
    let (nats, one, other) = two().await;
    let mut node = Caller::chela(&[]).serve(&one).await;
    let report = |mode: &str| json!({ "event": "node.settings", "payload": { "execMode": mode } });
    let chatter = async {
        for mode in ["ask", "full", &"odd".repeat(1000)].into_iter().cycle() {
            node.ok("node.event", report(mode)).await;
        }
    };
    let mut owner = admin(&other).await;
    let command = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(1_000_000));
    tokio::select! {
        _ = owner.ok("exec.approval.request", json!({ "command": command, "twoPhase": true })) => {}
        () = chatter => {}
    }
    node.ok("node.event", report("locked")).await;
    chela_testkit::wait_until("the last word to count", async || {
        owner.ok("node.list", json!({})).await["nodes"][0]["execMode"] == "locked"
    })
    .await;
    assert!(!texts_under(&nats.store()).concat().contains("oddodd"));
}

#[tokio::test]
async fn a_crowd_does_not_pass_on_one_free_place() {
    let nats = Nats::start().await;
    let gateway = member(&nats, "max_connections = 3").await;
    let nodes = Vec::from_iter((0..40).map(|_| Caller::node(&[])));
    let outcomes = join_all(nodes.iter().map(|node| node.try_connect(&gateway))).await;
    assert_eq!(outcomes.iter().flatten().count(), 3);
    // With no challenge, so that a node tries its next address.
    let mut late = Peer::open(&gateway, &[FORWARDED]).await.unwrap();
    assert_eq!((late.closed().await.0, late.unread.len()), (1013, 0));
}
