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
