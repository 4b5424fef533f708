//! What NATS holds: its format, its length, and moving it in and out.

use async_nats::jetstream::{self, Context};
use chela_testkit::{Value, chela, json, wait_until};

use super::*;
use crate::approvals::question;
use crate::invitations::invite;

async fn jetstream(nats: &Nats) -> Context {
    jetstream::new(async_nats::connect(nats.url()).await.unwrap())
}

#[cfg(unix)]
#[tokio::test]
async fn the_log_stays_short_and_a_new_or_stalled_gateway_catches_up_from_its_snapshot() {
    use rustix::process::Signal;

    let (nats, one, stalled) = two().await;
    let node = Caller::node(&["system.run"]).serve(&one).await;
    let mut before = admin(&stalled).await;
    stalled.process.signal(Signal::STOP);
    let mut owner = admin(&one).await;
    owner.ok("exec.approval.request", question("kept", &node.id)).await;
    // Over NATS's 1 MiB with what wraps it, so it goes in parts.
    let long = json!({ "id": "long", "command": "x".repeat(1_040_000), "twoPhase": true });
    owner.ok("exec.approval.request", long).await;
    let mut log = jetstream(&nats).await.get_stream("chela_log").await.unwrap();
    let first = log.info().await.unwrap().state.last_sequence;
    let mut round = 0;
    while log.info().await.unwrap().state.first_sequence <= first {
        round += 1;
        let (id, command) = (format!("filler{round}"), "y".repeat(200_000));
        owner
            .ok("exec.approval.request", json!({ "id": id, "command": command, "twoPhase": true }))
            .await;
        owner.ok("exec.approval.resolve", json!({ "id": id, "decision": "deny" })).await;
        assert!(round < 2000, "the log was never trimmed");
    }
    owner.ok("node.rename", json!({ "nodeId": node.id, "displayName": "last" })).await;

    stalled.process.signal(Signal::CONT);
    assert_eq!(before.closed().await.0, 1013);
    stalled.process.wait_for_line("reading the cluster's records anew").await;
    let is_ready =
        async || crate::http::get(&stalled, "/readyz", "Host: a\r\n").await.status == 200;
    wait_until("the stalled gateway to be ready", is_ready).await;
    for gateway in [&member(&nats, "").await, &stalled] {
        let mut operator = admin(gateway).await;
        let listed = operator.ok("node.list", json!({})).await["nodes"][0].take();
        assert_eq!((&listed["displayName"], &listed["connected"]), (&json!("last"), &json!(true)));
        let open = operator.ok("exec.approval.list", json!({})).await;
        assert_eq!(
            Vec::from_iter(open.as_array().unwrap().iter().map(|it| text(&it["id"]))),
            ["kept", "long"]
        );
    }
}

#[tokio::test]
async fn a_gateway_moves_into_a_cluster_and_back_with_no_new_pairing() {
    let mut single = single_gateway("").await;
    let device = Caller::node(&["system.run"]);
    let mut node = device.serve(&single).await;
    let returning = device.token(&node.device_token()).remote();
    let mut owner = admin(&single).await;
    let (_, auth) = invite(&mut owner, json!({ "uses": 2 })).await;
    let run_on = async |operator: &mut Peer, node: &mut Peer, word: &str| {
        operator
            .send("node.invoke", invoke(&node.id, "system.run", json!({ "command": [word] })))
            .await;
        let invoked = node.invoked().await;
        node.finish(&invoked, json!({ "exitCode": 0 })).await;
        let history = operator.ok("history.list", json!({})).await;
        Vec::from_iter(
            history["entries"].as_array().unwrap().iter().map(|it| text(&it["what"]).to_owned()),
        )
    };
    run_on(&mut owner, &mut node, "alone").await;

    let (nats, file) = (Nats::start().await, single.install.scratch().join("backup"));
    let (file, url) = (file.to_str().unwrap(), nats.url());
    single.install.run(&["gateway", "backup", file]).await.success();
    let restore = ["gateway", "restore", file, "--nats", &url];
    assert!(single.install.run(&restore).await.failure().contains("already running"));
    single.process.kill();
    single.install.run(&restore).await.success();
    assert!(chela!().run(&restore).await.failure().contains("already holds a cluster"));

    let gateway = member(&nats, "").await;
    let mut node = returning.connect(&gateway).await;
    assert_eq!(
        run_on(&mut admin(&gateway).await, &mut node, "together").await,
        ["together", "alone"]
    );
    let newcomer = Caller::node(&[]).remote().with("auth", auth.clone());
    let newcomer = newcomer.token(&newcomer.connect(&gateway).await.device_token());

    gateway.install.run(&["gateway", "backup", file]).await.success();
    let home = chela!();
    home.run(&["gateway", "restore", file]).await.success();
    let again = Gateway::start_as_given(home, &[]).await;
    let mut node = returning.connect(&again).await;
    assert_eq!(
        run_on(&mut admin(&again).await, &mut node, "back").await,
        ["back", "together", "alone"]
    );
    newcomer.connect(&again).await;
    let invited = || Caller::node(&[]).remote().with("auth", auth.clone());
    invited().connect(&again).await;
    invited().refused(&again).await;
}

/// Makes the streams as a gateway does, and fills them with the lines of a fixture.
async fn fill(nats: &Nats, fixture: &str) {
    let mut founder = member(nats, "").await;
    founder.process.kill();
    let context = jetstream(nats).await;
    for name in ["chela_log", "chela_history"] {
        let config = context.get_stream(name).await.unwrap().cached_info().config.clone();
        context.delete_stream(name).await.unwrap();
        context.create_stream(config).await.unwrap();
    }
    for line in fixture.lines() {
        use base64::Engine;
        let message: Value = serde_json::from_str(line).unwrap();
        let payload = match message["base64"].as_str() {
            Some(part) => base64::engine::general_purpose::STANDARD.decode(part).unwrap(),
            None => message["entry"].to_string().into_bytes(),
        };
        context
            .publish(text(&message["subject"]).to_owned(), payload.into())
            .await
            .unwrap()
            .await
            .unwrap();
    }
}

const FORMAT_1: &str = include_str!("../fixtures/cluster-v1.jsonl");

#[tokio::test]
async fn streams_of_format_1_open_and_later_ones_are_refused() {
    let nats = Nats::start().await;
    fill(&nats, FORMAT_1).await;
    let gateway = member(&nats, "").await;
    let mut owner = admin(&gateway).await;
    let key = chela_protocol::identity::DeviceKey::from_seed(&[1; 32]);
    let mut device = Caller::chela(&["system.run"])
        .remote()
        .token(include_str!("../fixtures/cluster-v1.token").trim());
    device.key = Some(key);
    device.connect(&gateway).await;
    let node = owner.ok("node.describe", json!({ "nodeId": device.id() })).await;
    assert_eq!(
        (&node["labels"], &node["commands"]),
        (&json!({ "site": "a" }), &json!(["system.run"]))
    );
    assert_eq!(node["hostStats"]["cpuCount"], 4);
    let operators = owner.ok("operator.list", json!({})).await["operators"].take();
    assert!(operators[0]["name"] == "ci" && operators[0]["revokedAtMs"].is_u64(), "{operators}");
    let history = owner.ok("history.list", json!({})).await["entries"].take();
    let statuses = Vec::from_iter(history.as_array().unwrap().iter().map(|it| text(&it["status"])));
    assert_eq!(statuses, ["unknown", "refused", "failed"], "{history}");

    let later = Nats::start().await;
    fill(&later, &FORMAT_1.replace(r#""format":1"#, r#""format":2"#)).await;
    let refusal = chela!().run(&["gateway", "--nats", &later.url()]).await.failure();
    assert!(refusal.contains("has format 2") && refusal.contains("upgrade chela"), "{refusal}");
}
