//! `chela watch` and `chela call`.

use chela_testkit::{Finished, Gateway, Value, chela, json};

use crate::rig::Claim;

#[tokio::test]
async fn watch_follows_the_chosen_events_across_a_restart() {
    let mut gateway = Gateway::start(chela!()).await;
    let mut watch = gateway.install.spawn(&["watch", "--json", "node.pair"]);
    for (round, name) in [(1, "before"), (2, "after")] {
        watch.wait_for_nth_line("Watching", round).await;
        let _node = Claim::new(name, &["system.run"]).knock(&gateway).await.unwrap();
        let event: Value = serde_json::from_str(&watch.wait_for_line(name).await).unwrap();
        assert_eq!(event["event"], "node.pair.requested");
        assert_eq!(event["payload"]["commands"], json!(["system.run"]));
        gateway.restart().await;
    }
    assert!(watch.log().contains("events are missed") && !watch.log().contains("presence"));
    assert!(watch.stop().await.success());
}

#[tokio::test]
async fn call_reaches_any_method_and_explains_a_refusal() {
    let gateway = Gateway::start(chela!()).await;
    let call = async |args: &[&str]| gateway.install.run(&[&["call"], args].concat()).await;
    assert_eq!(
        call(&["system.echo", r#"{"text":"é"}"#]).await.json(),
        json!({ "ok": true, "text": "é" })
    );
    assert_eq!(call(&["health"]).await.json()["ok"], true);

    gateway.install.write("params", "\u{feff}{\"text\":\"piped\"}\r\n");
    let mut piped = gateway.install.command(&["call", "system.echo", "-"]);
    piped.stdin(std::fs::File::open(gateway.install.home().join("params")).unwrap());
    assert_eq!(Finished::of(piped).await.json()["text"], "piped");

    assert!(call(&["system.echo", "{text:1}"]).await.failure().contains("one JSON object"));
    assert!(call(&["system.echo", r#"{"txet":"a"}"#]).await.failure().contains("`txet`"));
    let refused = call(&["device.pair.list", "--scopes", "read", "--json"]).await;
    assert_eq!(refused.json()["error"]["details"]["code"], "MISSING_SCOPE");
    assert!(refused.failure().contains("--scopes operator.pairing"));
}
