use std::time::{Duration, Instant};

use chela_protocol::identity::verify;
use chela_testkit::{Gateway, chela, json};
use futures_util::SinkExt;
use tokio_tungstenite::tungstenite::Message;

use crate::relay::answer_http;
use crate::scripted::{NONCE, RARE_TICKS, Scripted};
use crate::{shell, status_in, text};

#[tokio::test]
async fn the_node_is_back_after_a_gateway_restart() {
    let mut gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &["--exec", "full"]).await;
    gateway.process.stop().await;
    assert!(
        text(&status_in(&node.install, "offline").await["nextStep"])
            .contains("check that the gateway runs")
    );
    gateway.restart().await;
    status_in(&node.install, "connected").await;
    let result = gateway.operator().await.invoke(&node.id, "system.run", shell("echo back")).await;
    assert_eq!(result.unwrap()["stdout"], "back\n");
}

#[tokio::test]
async fn a_run_of_502s_is_outlasted_and_logged_once() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let node = gateway.node(&install);
    for _ in 0..6 {
        answer_http(gateway.accept().await, "502 Bad Gateway", "<html>").await;
    }
    let _link = gateway.admit(RARE_TICKS).await;
    node.wait_for_line("connected to").await;
    assert_eq!(node.log().matches("HTTP 502").count(), 1, "{}", node.log());
}

#[tokio::test]
async fn retry_after_is_honoured_from_the_gateway_and_from_a_proxy() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let _node = gateway.node(&install);
    let starting = json!({ "code": "UNAVAILABLE", "message": "starting", "retryable": true, "retryAfterMs": 1500 });
    let visit = gateway.visit().await;
    let refused_at = Instant::now();
    visit.refuse(starting).await;
    let next = gateway.accept().await;
    assert!(refused_at.elapsed() >= Duration::from_millis(1500));

    let refused_at = Instant::now();
    answer_http(next, "503 Busy\r\nRetry-After: 1", "").await;
    gateway.accept().await;
    assert!(refused_at.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_stall_at_any_step_of_connecting_ends_in_another_try() {
    let stalled = async |step: &str, scheme: &str| {
        let (mut gateway, install) = (Scripted::start().await, chela!());
        gateway.url = gateway.url.replace("ws:", scheme);
        let install = install.with_env("CHELA_TLS_FINGERPRINT", "ab".repeat(32));
        let install =
            if scheme == "ws:" { install.without_env("CHELA_TLS_FINGERPRINT") } else { install };
        let node = gateway.node(&install);
        let _held = match step {
            "wait for hello-ok" => (None, Some(gateway.visit().await)),
            _ => (Some(gateway.accept().await), None),
        };
        node.wait_for_line(&format!("the {step} stalled")).await;
        gateway.accept().await;
    };
    let stalled_tcp = async {
        // A listener whose queue is full drops further SYNs.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        let gateway = Scripted::on(socket.listen(0).unwrap());
        let _queued = tokio::net::TcpStream::connect(address).await.unwrap();
        let install = chela!();
        let node = gateway.node(&install);
        node.wait_for_line("the TCP handshake stalled").await;
        gateway.accept().await;
        gateway.visit().await;
    };
    tokio::join!(
        stalled_tcp,
        stalled("TLS handshake", "wss:"),
        stalled("WebSocket handshake", "ws:"),
        stalled("wait for hello-ok", "ws:"),
    );
}

#[tokio::test]
async fn a_name_that_does_not_resolve_is_retried_until_the_config_is_mended() {
    // The resolver refuses a label this long by itself, so no query leaves the machine.
    let install =
        chela!().with_file("config.toml", format!("url = 'ws://{}.invalid'", "x".repeat(70)));
    let _node = install.spawn(&["run"]);
    assert!(text(&status_in(&install, "offline").await["cause"]).contains("does not resolve"));
    let gateway = Scripted::start().await;
    install.write("config.toml", format!("url = '{}'", gateway.url));
    let _link = gateway.admit(RARE_TICKS).await;
    status_in(&install, "connected").await;
}

#[tokio::test]
async fn a_clock_an_hour_off_connects_and_doctor_reports_it() {
    for (gateway_ahead_ms, report) in
        [(3_600_000, "behind the gateway"), (-3_600_000, "ahead of the gateway")]
    {
        let (mut gateway, install) = (Scripted::start().await, chela!());
        gateway.clock_ahead_ms = gateway_ahead_ms;
        let _node = gateway.node(&install);
        let link = gateway.admit(RARE_TICKS).await;
        let params = link.params();
        assert_eq!(
            verify(params.device.as_ref().unwrap(), &params, NONCE, gateway.now_ms()),
            Ok(())
        );

        let doctor = ["doctor", "--url", &gateway.url];
        let (doctor, _) = tokio::join!(install.run(&doctor), gateway.challenge());
        let line = doctor.stdout.lines().find(|line| line.contains(report)).expect(&doctor.stdout);
        let seconds: i64 = line.split_whitespace().find_map(|word| word.parse().ok()).unwrap();
        assert!((3510..3690).contains(&seconds), "{line}");
    }
}

#[tokio::test]
async fn unknown_frames_events_and_keys_and_bad_invokes_leave_the_link_up() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let _node = gateway.node(&install);
    let mut link = gateway.admit(RARE_TICKS).await;
    link.send(json!({ "type": "stream", "id": 7 })).await;
    link.send(json!({ "type": "res", "id": "never-asked", "ok": true })).await;
    link.event("added.later", json!([1])).await;
    link.event("node.invoke.request", json!("not an object")).await;
    for junk in
        [Message::text("not json"), Message::text("[".repeat(100_000)), Message::binary(vec![0xFF])]
    {
        link.socket.send(junk).await.unwrap();
    }

    link.invoke("1", "a", "system.reboot", json!({})).await;
    assert_eq!(
        link.result().await["error"],
        json!({ "code": "UNAVAILABLE", "message": "command not supported" })
    );
    link.invoke("2", "b", "system.run", json!({ "command": ["true"], "cwd": 7 })).await;
    let error = link.result().await["error"].take();
    assert_eq!(error["code"], "INVALID_REQUEST");
    assert!(text(&error["message"]).contains("`cwd`"), "{error}");
    link.invoke("big", "d", "system.which", json!({ "bins": ["x".repeat(3 << 20)] })).await;
    assert_eq!(link.result().await["error"]["code"], "PAYLOAD_TOO_LARGE");
    link.invoke("3", "c", "system.which", json!({ "bins": ["sh"], "addedLater": true })).await;
    assert!(link.result().await["payload"]["bins"]["sh"].is_string());
}
