//! Presence, status, ticks and the other things that a gateway says about itself.

use chela_testkit::{Value, json};

use crate::peer::*;

fn rows_of<'a>(presence: &'a Value, id: &str) -> Vec<&'a Value> {
    presence.as_array().unwrap().iter().filter(|row| row["deviceId"] == id).collect()
}

#[tokio::test]
async fn a_device_has_one_row_whatever_its_connections() {
    let gateway = gateway("").await;
    let mut watcher = admin(&gateway).await;
    let device = Caller::node(&[]);
    let as_operator = device.with("role", json!("operator"));
    let node = device.connect(&gateway).await;
    assert_eq!(node.hello["snapshot"]["presence"], json!([]));
    let reader = as_operator.scopes(&["read"]).connect(&gateway).await;
    let pairer = as_operator.scopes(&["pairing"]).connect(&gateway).await;

    let presence = watcher.ok("system-presence", json!({})).await;
    let [row] = rows_of(&presence, device.id())[..] else { panic!("{presence}") };
    assert_eq!(row["roles"], json!(["operator", "node"]));
    assert_eq!(row["scopes"], json!(["operator.read", "operator.pairing"]));
    let status = watcher.ok("status", json!({})).await;
    assert_eq!((&status["connections"], &status["connectedNodes"]), (&json!(4), &json!(1)));

    let listing = |count| {
        let id = device.id();
        move |frame: &Value| {
            frame["event"] == "presence"
                && rows_of(&frame["payload"]["presence"], id).len() == count
        }
    };
    let arrived = watcher.frame("arrival", listing(1)).await;
    watcher.unread.clear();
    drop((node, reader, pairer));
    let left = watcher.frame("departure", listing(0)).await;
    let version = |frame: &Value| frame["stateVersion"]["presence"].as_u64().unwrap();
    assert!(version(&left) > version(&arrived));
}

#[tokio::test]
async fn events_are_numbered_for_each_connection_without_gaps() {
    let gateway = gateway("tick_interval_ms = 50").await;
    for scopes in [&["admin"][..], &[]] {
        let mut peer = Caller::operator(scopes).connect(&gateway).await;
        assert_eq!(peer.hello["policy"]["tickIntervalMs"], 50);
        for seq in 1..=6 {
            assert_eq!(peer.frame("an event", |_| true).await["seq"], seq);
        }
    }
}

#[tokio::test]
async fn nodes_get_skill_bins_and_their_stats_reach_operators() {
    let gateway = gateway(r#"skill_bins = ["git", "rg"]"#).await;
    let mut operator = admin(&gateway).await;
    let mut node = Caller::node(&[]).connect(&gateway).await;
    assert_eq!(node.ok("skills.bins", json!({})).await, json!({ "bins": ["git", "rg"] }));

    let stats = json!({ "cpuCount": 4, "memoryTotalBytes": 8, "memoryFreeBytes": 2 });
    let report =
        |stats: &Value| json!({ "event": "node.host.stats", "payloadJSON": stats.to_string() });
    node.ok("node.event", report(&stats)).await;
    let heard = operator.event("node.hostStats").await;
    assert_eq!(heard, json!({ "nodeId": node.id, "hostStats": stats }));
    assert_says(&node.refusal("node.event", report(&json!({}))).await, "`cpuCount`");
}

#[tokio::test]
async fn a_node_that_answers_no_pings_is_dropped_and_its_invokes_fail() {
    let gateway = gateway("tick_interval_ms = 500").await;
    let mut operator = admin(&gateway).await;
    let mut resting_operator = admin(&gateway).await;
    let silent = Caller::node(&["system.which"]).serve(&gateway).await;
    let error =
        operator.refusal("node.invoke", invoke(&silent.id, "system.which", json!({}))).await;
    assert_eq!(code(&error), "NOT_CONNECTED");
    resting_operator.ok("health", json!({})).await;
}
