use chela_testkit::{Gateway, chela};

use crate::{status_in, text};

#[tokio::test]
async fn the_demo_does_the_whole_round_and_says_why_a_device_is_missing() {
    let install = chela!().with_file("config.toml", "[location]\nlat = 48.5\nlon = 11.25\n");
    let install = install.clone().with_env("TMPDIR", install.scratch());
    let story = install.run(&["demo", "--enable", "screen,location"]).await.success();
    for part in
        ["gateway", "identity", "pairing", "Hello from", "48.5", "not available", "chela-demo-"]
    {
        assert!(story.contains(part), "{part} is missing from\n{story}");
    }
    assert!(!install.home().join("identity.json").exists(), "the demo used the real home");
}

#[tokio::test]
async fn run_local_serves_the_operator_commands_with_no_set_up_also_after_enabling_more() {
    let install = chela!()
        .with_file("config.toml", "display_name = 'here'\n[location]\nlat = 48.5\nlon = 11.25\n");
    let mut node = install.spawn(&["run", "--local", "--port", "0", "--exec", "full"]);
    status_in(&install, "connected").await;
    assert_eq!(install.run(&["exec", "here", "--", "echo", "hi"]).await.success(), "hi\n");
    assert!(node.stop().await.success());

    let _node = install.spawn(&["run", "--local", "--port", "0", "--enable", "location"]);
    status_in(&install, "connected").await;
    assert_eq!(install.run(&["locate", "here", "--json"]).await.json()["lat"], 48.5);
}

#[tokio::test]
async fn doctor_passes_a_sound_node_and_gives_a_fix_for_each_fault() {
    let mut gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &[]).await;
    let report = node.install.run(&["doctor", "--json"]).await.json();
    assert_eq!(report["ok"], true, "{report:#}");
    let checks: Vec<_> =
        report["checks"].as_array().unwrap().iter().map(|check| text(&check["check"])).collect();
    for check in [
        "config",
        "key store",
        "gateway",
        "TLS",
        "clock",
        "camera",
        "screen",
        "location",
        "sandbox",
        "service",
    ] {
        assert!(checks.contains(&check), "{check} is not among {checks:?}");
    }

    gateway.process.kill();
    node.install.write("identity.json", "{");
    let report = node.install.run(&["doctor", "--json", "--enable", "screen"]).await.json();
    assert_eq!(report["ok"], false);
    for name in ["gateway", "key store", "screen"] {
        let check = report["checks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|check| check["check"] == name)
            .unwrap();
        assert!(check["status"] != "ok" && !text(&check["fix"]).is_empty(), "{check}");
    }
}

#[tokio::test]
async fn status_reaches_a_node_whose_home_is_too_deep_for_a_socket_path() {
    let (gateway, install) = (Gateway::start(chela!()).await, chela!());
    let install = install.clone().with_env("CHELA_HOME", install.home().join("deep ".repeat(30)));
    let node = gateway.paired_node(install, &[]).await;
    assert!(node.install.run(&["status"]).await.success().starts_with("connected to"));
}

#[tokio::test]
async fn completions_name_the_commands() {
    let script = chela!().run(&["completions", "bash"]).await.success();
    assert!(script.contains("--tls-fingerprint") && script.contains("doctor"));
}
