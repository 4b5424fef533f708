//! Waits and codes keep their length when the gateway's clock is set.

#![cfg(target_os = "linux")]

use std::path::{Path, PathBuf};

use chela_testkit::{Gateway, Install, Value, chela, json};

use crate::approvals::{allow, approved_run, question};
use crate::pairing::{invitation, request_in};
use crate::peer::*;
use crate::storage::database;

const MINUTE_MS: u64 = 60_000;

fn libfaketime() -> PathBuf {
    let debian = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let places = [&debian, "/usr/lib64", "/usr/lib"]
        .map(|it| Path::new(it).join("faketime/libfaketimeMT.so.1"));
    places.into_iter().find(|it| it.exists()).expect("no libfaketime; `make test` installs it")
}

async fn with_own_clock(settings: &str) -> Gateway {
    Gateway::start_with(own_clock(settings), &[]).await
}

fn own_clock(settings: &str) -> Install {
    let install = chela!()
        .with_file("clock", "+0d")
        .with_file("config.toml", format!("[gateway]\n{settings}"));
    let file = install.home().join("clock");
    (install.with_env("LD_PRELOAD", libfaketime()))
        .with_env("FAKETIME_TIMESTAMP_FILE", file)
        .with_env("FAKETIME_NO_CACHE", "1")
        .with_env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
}

fn set_clock(gateway: &Gateway, days: i64) {
    gateway.install.write("clock", format!("{days:+}d"));
}

async fn now_ms(operator: &mut Peer) -> u64 {
    operator.ok("health", json!({})).await["ts"].as_u64().unwrap()
}

async fn minutes_left(operator: &mut Peer, id: &str) -> u64 {
    let end: Value = operator.ok("exec.approval.get", json!({ "id": id })).await;
    (end["expiresAtMs"].as_u64().unwrap() - now_ms(operator).await) / MINUTE_MS
}

#[tokio::test]
async fn a_clock_that_is_set_back_gives_no_wait_more_time() {
    let gateway = with_own_clock("pairing_expiry_ms = 2000").await;
    let mut operator = admin(&gateway).await;
    let before = now_ms(&mut operator).await;
    let ask = merged(&question("a", "n"), json!({ "timeoutMs": 2000 }));
    operator.ok("exec.approval.request", ask).await;
    Caller::node(&[]).remote().refused(&gateway).await;
    set_clock(&gateway, -1);
    assert!(now_ms(&mut operator).await < before);
    assert!(operator.event("exec.approval.resolved").await["decision"].is_null());
    assert_eq!(operator.event("device.pair.resolved").await["decision"], "expired");
}

#[tokio::test]
async fn nothing_ends_early_or_late_whichever_way_the_clock_is_set_around_a_restart() {
    let mut gateway = with_own_clock("").await;
    let (mut operator, device) = (admin(&gateway).await, Caller::node(&["system.run"]));
    device.serve(&gateway).await;
    operator.ok("exec.approval.request", question("open", "n")).await;
    allow(&mut operator, "granted", device.id()).await;
    let invited = invitation(&mut operator).await;
    let request = request_in(&Caller::node(&[]).remote().refused(&gateway).await);

    for (days, restarts) in [(1, false), (-1, false), (-2, true), (3, true)] {
        set_clock(&gateway, days);
        if restarts {
            gateway.restart().await;
            operator = admin(&gateway).await;
        }
        assert!((25..=30).contains(&minutes_left(&mut operator, "open").await), "{days}");
    }
    Caller::node(&[]).with("auth", invited).connect(&gateway).await;
    operator.ok("device.pair.approve", request).await;
    let mut node = device.connect(&gateway).await;
    operator.send("node.invoke", approved_run("granted", device.id(), json!({}))).await;
    node.invoked().await;
}

#[tokio::test]
async fn a_code_ends_after_its_ten_minutes_though_the_clock_was_set_back() {
    let mut gateway = Gateway::start_as_given(own_clock(""), &[]).await;
    let invited = invitation(&mut admin(&gateway).await).await;
    gateway.process.kill();
    // As if the code had been made eleven minutes ago.
    let older = "UPDATE records SET body = json_set(body, ?1, json_extract(body, ?1) - 660000) WHERE kind = ?2";
    let aged = database(&gateway.install).execute(older, ["$.expires_at_ms", "setup-code"]);
    assert_eq!(aged, Ok(1));
    set_clock(&gateway, -1);
    gateway.restart().await;
    let error = Caller::node(&[]).with("auth", invited).refused(&gateway).await;
    assert_eq!(code(&error), "AUTH_BOOTSTRAP_TOKEN_INVALID");
}
