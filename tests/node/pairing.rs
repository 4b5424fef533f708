use chela_protocol::setup_code::SetupCode;
use chela_testkit::{Gateway, Operator, TOKEN, chela, json, wait_until};
use rustix::process::Signal;

use crate::relay::answer_http;
use crate::scripted::Scripted;
use crate::{shell, status_in, text};

async fn strict_gateway(config: &str) -> Gateway {
    Gateway::start_with(chela!().with_file("config.toml", config), &["--no-auto-approve-local"])
        .await
}

pub async fn invitation(operator: &Operator) -> String {
    text(&operator.call("device.pair.setupCode", json!({})).await.unwrap()["setupCode"]).into()
}

#[tokio::test]
async fn a_new_node_is_refused_approved_serves_and_returns_on_its_device_token_alone() {
    let gateway = strict_gateway("").await;
    let operator = gateway.operator().await;
    let install = chela!()
        .with_file("config.toml", "enable = ['location']\n[location]\nlat = 48.5\nlon = 11.25\n");
    let run = ["run", "--url", &gateway.url, "--exec", "full"];
    let mut node = install.clone().with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN).spawn(&run);

    let waiting = status_in(&install, "awaiting-approval").await;
    let (id, request) = (text(&waiting["deviceId"]), text(&waiting["requestId"]));
    node.wait_for_line(&format!("chela approve {request}")).await;
    operator.call("device.pair.approve", json!({ "requestId": request })).await.unwrap();

    node.wait_for_line("its commands await approval").await;
    let connected = status_in(&install, "connected").await;
    assert_eq!(connected["commandsAwaitApproval"], true);
    assert!(operator.invoke(id, "system.run", shell("true")).await.is_err());
    operator
        .call("node.pair.approve", json!({ "requestId": connected["requestId"] }))
        .await
        .unwrap();
    node.wait_for_line("its commands are approved").await;
    assert_eq!(status_in(&install, "connected").await["commandsAwaitApproval"], false);
    assert_eq!(
        operator.invoke(id, "system.run", shell("echo one")).await.unwrap()["stdout"],
        "one\n"
    );

    assert!(node.stop().await.success());
    assert!(!node.log().contains(TOKEN));
    status_in(&install, "not-running").await;
    let _node = install.spawn(&run);
    assert_eq!(status_in(&install, "connected").await["deviceId"], id);
    assert_eq!(operator.invoke(id, "location.get", json!({})).await.unwrap()["lat"], 48.5);
}

#[tokio::test]
async fn a_request_that_expired_is_made_again_by_the_same_process() {
    let gateway = strict_gateway("[gateway]\npairing_expiry_ms = 3000\n").await;
    let operator = gateway.operator().await;
    let install = chela!().with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN);
    let node = install.spawn(&["run", "--url", &gateway.url]);
    let first = status_in(&install, "awaiting-approval").await;

    // Each try renews the request, so it expires only while the node makes none.
    node.signal(Signal::STOP);
    let pending =
        async || operator.call("device.pair.list", json!({})).await.unwrap()["pending"].take();
    wait_until("the request to expire", async || pending().await == json!([])).await;
    node.signal(Signal::CONT);

    let second = node.wait_for_nth_line("chela approve", 2).await;
    assert!(!second.contains(text(&first["requestId"])), "{second}");
    let id = text(&first["deviceId"]);
    operator.admit(id).await;
    assert!(
        operator.invoke(id, "system.which", json!({ "bins": ["sh"] })).await.unwrap()["bins"]["sh"]
            .is_string()
    );
}

#[tokio::test]
async fn a_pasted_code_passes_both_stages_once_and_saves_the_settings() {
    let gateway = strict_gateway("").await;
    let operator = gateway.operator().await;
    let code = invitation(&operator).await;
    let install = chela!();
    let pasted = format!(" \"oc-pair://{code}\"\n");
    let paired = install
        .run(&["pair", &pasted, "--exec", "full", "--display-name", "Shed", "--json"])
        .await
        .json();

    let _node = install.spawn(&["run"]);
    status_in(&install, "connected").await;
    let id = text(&paired["deviceId"]);
    assert_eq!(operator.node(id).await.unwrap().display_name.as_deref(), Some("Shed"));
    assert_eq!(
        operator.invoke(id, "system.run", shell("echo hi")).await.unwrap()["stdout"],
        "hi\n"
    );

    let latecomer = chela!();
    let error = latecomer.run(&["pair", &code]).await.failure();
    assert!(error.contains("already used") && error.contains("chela invite"), "{error}");
    assert!(!latecomer.home().join("config.toml").exists());
}

#[tokio::test]
async fn a_supervisor_can_repeat_run_with_a_spent_code() {
    let gateway = strict_gateway("").await;
    let code = invitation(&gateway.operator().await).await;
    let install = chela!();
    for flag in ["--pair-if-needed", "--pair-if-needed", "--pair"] {
        install.spawn(&["run", flag, &code]).wait_for_line("connected to").await;
    }
}

#[tokio::test]
async fn a_codes_other_urls_are_tried_now_and_later() {
    let gateway = strict_gateway("").await;
    let stalled = Scripted::start().await;
    let mut code = SetupCode::parse(&invitation(&gateway.operator().await).await).unwrap();
    code.urls = vec![std::mem::replace(&mut code.url, stalled.url.clone())];
    let install = chela!();
    install.run(&["pair", code.encode().expose()]).await.success();
    install.spawn(&["run"]).wait_for_line(&format!("connected to {}", gateway.url)).await;
}

#[tokio::test]
async fn a_join_url_is_fetched_and_a_spent_one_is_explained() {
    let gateway = strict_gateway("").await;
    let code = SetupCode::parse(&invitation(&gateway.operator().await).await).unwrap();
    let web = Scripted::start().await;
    let command = format!("npx openclaw connect {}/j/short", web.url.replace("ws:", "http:"));
    let (install, pair) = (chela!(), ["pair", &command]);

    let body = serde_json::to_string(&code).unwrap();
    let (paired, head) = tokio::join!(install.run(&pair), async {
        answer_http(web.accept().await, "200 OK", &body).await
    });
    assert!(head.starts_with("GET /j/short HTTP/1.1"), "{head}");
    assert!(paired.success().contains(&gateway.url));

    let (spent, _) = tokio::join!(install.run(&pair), async {
        answer_http(web.accept().await, "404 Not Found", "").await
    });
    assert!(spent.failure().contains("expired or was already used"));
}

#[tokio::test]
async fn a_second_node_in_one_home_is_turned_away() {
    let gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &[]).await;
    assert!(node.install.run(&["run"]).await.failure().contains("another node already runs"));
    status_in(&node.install, "connected").await;
}

#[tokio::test]
async fn only_the_listed_commands_are_declared() {
    let gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &["--commands", "system.which"]).await;
    assert_eq!(node.operator.node(&node.id).await.unwrap().commands, ["system.which"]);
    let error =
        chela!().run(&["run", "--url", &gateway.url, "--commands", "camera.snap"]).await.failure();
    assert!(error.contains("names none that this node serves"), "{error}");
}

#[tokio::test]
async fn pairing_with_another_gateway_moves_a_running_node() {
    let (old, new) = (strict_gateway("").await, strict_gateway("").await);
    let install = chela!();
    install.run(&["pair", &invitation(&old.operator().await).await]).await.success();
    let node = install.spawn(&["run"]);
    node.wait_for_line(&format!("connected to {}", old.url)).await;
    install.run(&["pair", &invitation(&new.operator().await).await]).await.success();
    node.wait_for_line(&format!("connected to {}", new.url)).await;
}

#[tokio::test]
async fn a_port_flag_changes_only_the_port_of_a_code() {
    let gateway = strict_gateway("").await;
    let mut code = SetupCode::parse(&invitation(&gateway.operator().await).await).unwrap();
    code.url = "ws://localhost:1".into();
    let port = gateway.port().to_string();
    let paired =
        chela!().run(&["pair", code.encode().expose(), "--port", &port, "--json"]).await.json();
    assert_eq!(paired["gateway"], format!("ws://localhost:{port}"));
}

#[tokio::test]
async fn a_copied_identity_is_pointed_out() {
    let gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &[]).await;
    let copy = chela!().with_file("identity.json", node.install.read("identity.json"));
    let copy = copy.with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN);
    let _twin = copy.spawn(&["run", "--url", &gateway.url]);
    node.process.wait_for_line("another process connected with this node's identity").await;
}
