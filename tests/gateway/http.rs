//! Health checks and metrics on the gateway's port.

use chela_testkit::{Finished, Gateway, PATIENCE, TOKEN, chela, json, wait_until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::pairing::request_in;
use crate::peer::*;
use crate::storage::database;

const LOCAL: &str = "Host: localhost\r\n";
const REMOTE: &str = "Host: localhost\r\nX-Forwarded-For: 192.0.2.7\r\n";

pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

async fn dial(gateway: &Gateway) -> TcpStream {
    TcpStream::connect(("127.0.0.1", gateway.port())).await.unwrap()
}

async fn until_closed(socket: &mut TcpStream) -> String {
    let mut text = String::new();
    tokio::time::timeout(PATIENCE, socket.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

async fn send(gateway: &Gateway, request: &str) -> Answer {
    let mut socket = dial(gateway).await;
    socket.write_all(request.as_bytes()).await.unwrap();
    let text = until_closed(&mut socket).await;
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{request}: {text}"));
    Answer { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
}

pub async fn get(gateway: &Gateway, path: &str, headers: &str) -> Answer {
    send(gateway, &format!("GET {path} HTTP/1.1\r\n{headers}\r\n")).await
}

async fn scrape_with(gateway: &Gateway, token: &str) -> Answer {
    get(gateway, "/metrics", &format!("{REMOTE}Authorization: Bearer {token}\r\n")).await
}

#[track_caller]
fn assert_has(report: &str, samples: &[&str]) {
    for sample in samples {
        let sample = format!("chela_gateway_{sample}");
        assert!(report.lines().any(|line| line == sample), "no {sample} in\n{report}");
    }
}

#[tokio::test]
async fn health_is_open_to_all_and_each_connection_gets_one_answer() {
    let gateway = gateway("").await;
    for (request, status, body) in [
        ("GET /healthz HTTP/1.1\r\nHost: gw.example\r\nX-Real-IP: 192.0.2.7\r\n\r\n", 200, "ok\n"),
        ("GET /readyz?verbose HTTP/1.0\r\n\r\n", 200, "ok\n"),
        ("HEAD /healthz HTTP/1.1\r\nHost: a\r\n\r\n", 200, ""),
        (
            "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\nGET /readyz HTTP/1.1\r\nHost: a\r\n\r\n",
            200,
            "ok\n",
        ),
        (
            "POST /healthz HTTP/1.1\r\nHost: a\r\nContent-Length: 999999999\r\n\r\nx",
            405,
            "Use GET.\n",
        ),
    ] {
        let answer = send(&gateway, request).await;
        assert_eq!((answer.status, answer.body.as_str()), (status, body), "{request}");
    }
    assert_eq!(get(&gateway, "/healthz/../gateway/token", LOCAL).await.status, 426);
    let long = format!("Cookie: {}\r\n", "x".repeat(70_000));
    assert_eq!(get(&gateway, "/healthz", &long).await.status, 431);
}

#[tokio::test]
async fn a_request_that_stalls_or_stays_is_closed_like_any_socket_that_has_not_logged_in() {
    let gateway = gateway("connect_timeout_ms = 300").await;
    let at_rest = gateway.process.open_descriptors();
    let (mut stalls, mut stays) = (dial(&gateway).await, dial(&gateway).await);
    stalls.write_all(b"GET /healthz HTTP/1.1\r\nHost:").await.unwrap();
    stays.write_all(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
    assert_eq!(until_closed(&mut stalls).await, "");
    wait_until("both to be closed", async || gateway.process.open_descriptors() <= at_rest).await;
}

#[tokio::test]
async fn a_gateway_that_cannot_save_is_not_ready_and_recovers_unaided() {
    let gateway = single_gateway("").await;
    let request = request_in(&Caller::node(&[]).remote().refused(&gateway).await);
    let other_program = database(&gateway.install);
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    admin(&gateway).await.refusal("device.pair.approve", request).await;
    assert_eq!(get(&gateway, "/readyz", LOCAL).await.status, 503);
    assert_eq!(get(&gateway, "/healthz", LOCAL).await.status, 200);
    drop(other_program);
    wait_until("readiness", async || get(&gateway, "/readyz", LOCAL).await.status == 200).await;
}

#[tokio::test]
async fn metrics_need_a_credential_unless_the_caller_is_local() {
    let settings =
        "[gateway]\nmetrics_token_file = 'scraper'\nallow_origins = ['https://ours.example']";
    let install =
        chela!().with_file("config.toml", settings).with_file("scraper", "only-metrics\n");
    let gateway = Gateway::start(install).await;
    for (headers, status) in [
        (LOCAL, 200),
        ("Host: 127.0.0.1:9\r\nOrigin: http://127.0.0.1:9\r\n", 200),
        ("Host: [::1]\r\nOrigin: https://ours.example\r\n", 200),
        (REMOTE, 401),
        ("Host: localhost\r\nForwarded: for=127.0.0.1\r\n", 401),
        ("Host: localhost\r\nOrigin: https://other.example\r\n", 401),
        ("Host: localhost:9\r\nOrigin: http://localhost:3000\r\n", 401),
        ("Host: localhost\r\nOrigin: null\r\n", 401),
        ("Host: other.example\r\n", 401),
        ("Host: localhost.other.example\r\n", 401),
        ("Host: other.example@localhost\r\n", 401),
        ("Host: localhost\r\nHost: other.example\r\n", 401),
        ("", 401),
    ] {
        let answer = get(&gateway, "/metrics", headers).await;
        assert_eq!(answer.status, status, "{headers}");
        assert_eq!(answer.body.contains("chela_gateway"), status == 200, "{headers}");
    }
    assert_eq!(get(&gateway, "http://other.example/metrics", LOCAL).await.status, 401);
    assert_eq!(scrape_with(&gateway, TOKEN).await.status, 200);
    assert_eq!(scrape_with(&gateway, "only-metrics").await.status, 200);
    let scraper = Caller::operator(&["read"]).without_device().token("only-metrics");
    assert_eq!(code(&scraper.refused(&gateway).await), "AUTH_TOKEN_MISMATCH");

    for _ in 0..10 {
        assert_eq!(scrape_with(&gateway, "guess").await.status, 401);
    }
    let locked = scrape_with(&gateway, TOKEN).await;
    assert!(locked.status == 429 && locked.head.contains("Retry-After: "), "{}", locked.head);
    assert_eq!(code(&Caller::node(&[]).remote().refused(&gateway).await), "AUTH_RATE_LIMITED");
    assert_has(
        &get(&gateway, "/metrics", LOCAL).await.body,
        &[
            r#"failed_logins_total{reason="credential"} 11"#,
            r#"failed_logins_total{reason="locked_out"} 2"#,
        ],
    );
}

#[tokio::test]
async fn without_a_secret_only_local_callers_get_metrics() {
    let gateway = gateway("auth = 'none'").await;
    assert_eq!(get(&gateway, "/metrics", LOCAL).await.status, 200);
    assert_eq!(scrape_with(&gateway, "").await.status, 403);

    let install = chela!().with_file("config.toml", "[gateway]\nmetrics_token_file = 'gone'");
    let error = install.run(&["gateway", "--port", "0"]).await.failure();
    assert!(error.contains("metrics_token_file") && error.contains("gone"), "{error}");
}

#[tokio::test]
async fn metrics_follow_the_fleet_without_growing_and_pass_promtool() {
    let gateway = gateway("").await;
    let at_first = get(&gateway, "/metrics", LOCAL).await.body;
    let mut operator = admin(&gateway).await;
    let mut node = Caller::node(&["system.which"]).serve(&gateway).await;
    let _unapproved = Caller::node(&["system.run"]).connect(&gateway).await;
    Caller::node(&[]).remote().refused(&gateway).await;
    let mut invoked = Vec::new();
    for _ in 0..3 {
        operator.send("node.invoke", invoke(&node.id, "system.which", json!({}))).await;
        invoked.push(node.invoked().await);
    }
    node.finish(&invoked[0], json!({})).await;
    node.fail(&invoked[1], "UNAVAILABLE").await;

    let Answer { head, body: report, .. } = get(&gateway, "/metrics", LOCAL).await;
    assert!(head.contains("Content-Type: text/plain; version=0.0.4"), "{head}");
    assert_has(
        &report,
        &[
            r#"connections{role="node"} 2"#,
            r#"paired_devices{role="node"} 2"#,
            r#"logins_total{role="node"} 2"#,
            r#"pending_requests{kind="device"} 1"#,
            r#"pending_requests{kind="commands"} 1"#,
            r#"invokes_total{outcome="ok"} 1"#,
            r#"invokes_total{outcome="error"} 1"#,
            r#"failed_logins_total{reason="credential"} 0"#,
            "invokes_running 1",
        ],
    );
    assert_eq!(report.lines().count(), at_first.lines().count());

    let manual = include_str!("../../docs/reference/monitoring.md");
    for line in report.lines().filter_map(|line| line.strip_prefix("# TYPE chela_gateway_")) {
        let name = line.split(' ').next().unwrap();
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
    gateway.install.write("report", &report);
    let mut promtool = gateway.install.tool("promtool");
    let file = std::fs::File::open(gateway.install.home().join("report")).unwrap();
    promtool.args(["check", "metrics"]).stdin(file);
    Finished::of(promtool).await.success();
}

#[tokio::test]
async fn the_health_port_answers_while_a_crowd_fills_the_lobby_and_serves_nothing_else() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let gateway = gateway(&format!("health_port = {port}\nmax_unauthenticated = 1")).await;
    let mut crowd = Vec::new();
    // Each takes the one seat for two seconds, which is longer in all than a test waits.
    for _ in 0..100 {
        crowd.push(dial(&gateway).await);
    }
    for (path, status) in [("/readyz", "200"), ("/healthz", "200"), ("/metrics", "404")] {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        socket.write_all(format!("GET {path} HTTP/1.1\r\n{LOCAL}\r\n").as_bytes()).await.unwrap();
        assert_eq!(&until_closed(&mut socket).await[9..12], status);
    }
}
