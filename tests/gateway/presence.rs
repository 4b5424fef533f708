//! Presence, status, ticks and the other things that a gateway says about itself.

use chela_testkit::{Gateway, Value, json};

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

async fn operator_with(cap: &str, gateway: &Gateway) -> Peer {
    Caller::operator(&["read"]).without_device().with("caps", json!([cap])).connect(gateway).await
}

#[tokio::test]
async fn a_follower_hears_only_of_the_rows_that_came_changed_or_went() {
    let gateway = gateway("").await;
    let mut owner = admin(&gateway).await;
    let bystander = Caller::node(&[]).connect(&gateway).await;
    let mut follower = operator_with("presence-changes", &gateway).await;
    assert_eq!(follower.hello["snapshot"]["presence"], json!([]));

    let node = Caller::node(&[]).connect(&gateway).await;
    let id = node.id.clone();
    let came = follower.event("presence.changes").await;
    let listed = follower.ok("system-presence", json!({ "named": id })).await;
    assert_eq!(came, json!({ "rows": listed["rows"], "went": [] }));
    assert_eq!(came["rows"][&id]["roles"], json!(["node"]));
    owner.ok("node.rename", json!({ "nodeId": id, "displayName": "shed" })).await;
    assert_eq!(follower.event("presence.changes").await["rows"][&id]["host"], "shed");
    drop(node);
    assert_eq!(follower.event("presence.changes").await, json!({ "rows": {}, "went": [id] }));

    let passer_by = admin(&gateway).await;
    let came = follower.event("presence.changes").await;
    drop(passer_by);
    let went = follower.event("presence.changes").await;
    assert_eq!(came["rows"][text(&went["went"][0])]["roles"], json!(["operator"]));
    follower.assert_no_event("presence").await;
    assert!(!json!(follower.unread).to_string().contains(&bystander.id));
}

#[tokio::test]
async fn a_follower_that_falls_behind_is_told_once_it_reads_again() {
    let gateway = gateway("").await;
    let mut slow = operator_with("presence-changes", &gateway).await;
    let mut prompt = operator_with("presence-changes", &gateway).await;
    // More than the sockets between the two can hold.
    for _ in 0..4 {
        slow.send("system.echo", json!({ "text": "x".repeat(8 << 20) })).await;
    }
    let node = Caller::node(&[]).connect(&gateway).await;
    prompt.frame("the arrival", |it| it["payload"]["rows"][&node.id].is_object()).await;
    slow.frame("word of the gap", |it| it["payload"]["missed"] == true).await;
    assert!(slow.ok("system-presence", json!({ "limit": 9 })).await["rows"][&node.id].is_object());
    let went = json!([node.id]);
    drop(node);
    slow.frame("the departure", |it| it["payload"]["went"] == went).await;
}

#[tokio::test]
async fn a_quiet_operator_is_sent_nothing_about_the_fleet() {
    let gateway = gateway("tick_interval_ms = 300").await;
    let mut quiet = operator_with("quiet", &gateway).await;
    let mut others = [admin(&gateway).await, operator_with("presence-changes", &gateway).await];
    let mut node = Caller::node(&[]).connect(&gateway).await;
    let stats = json!({ "cpuCount": 4, "memoryTotalBytes": 8, "memoryFreeBytes": 2 });
    node.ok("node.event", json!({ "event": "node.host.stats", "payload": stats })).await;
    others[1].event("presence.changes").await;
    for name in ["presence", "node.hostStats", "health"] {
        others[0].event(name).await;
    }
    quiet.catch_up().await;
    assert_eq!(quiet.hello["snapshot"]["presence"], json!([]));
    assert!(quiet.unread.iter().all(|frame| frame["event"] == "tick"), "{:?}", quiet.unread);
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
