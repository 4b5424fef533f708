use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chela_testkit::{Finished, Install, chela, json};
use futures_util::future::join_all;
use sha2::{Digest, Sha256};

use crate::scripted::Scripted;
use crate::text;

pub async fn device_id(install: &Install) -> String {
    text(&install.run(&["identity", "--json"]).await.json()["deviceId"]).into()
}

#[tokio::test]
async fn eight_first_runs_at_once_make_one_private_identity() {
    let install = chela!();
    let ids: BTreeSet<_> =
        join_all((0..8).map(|_| device_id(&install))).await.into_iter().collect();
    let shown = install.run(&["identity", "--json"]).await.json();
    let fingerprint = Sha256::digest(URL_SAFE_NO_PAD.decode(text(&shown["publicKey"])).unwrap());
    assert_eq!(ids, [fingerprint.iter().map(|byte| format!("{byte:02x}")).collect()].into());
    assert_eq!(shown["keyStore"], "file");
    assert_eq!(
        install.home().join("identity.json").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[tokio::test]
async fn a_damaged_or_newer_identity_is_an_error_and_is_never_replaced() {
    let install = chela!();
    let id = device_id(&install).await;
    let sound = install.read("identity.json");
    for (content, advice) in [
        (String::new(), "is damaged"),
        (sound[..sound.len() / 2].into(), "is damaged"),
        (sound.replace(&id, &"0".repeat(64)), "does not match"),
        (sound.replace("\"version\": 1", "\"version\": 2"), "upgrade chela"),
    ] {
        install.write("identity.json", &content);
        for command in ["identity", "run"] {
            let error = install.run(&[command]).await.failure();
            assert!(error.contains(advice) && error.contains("identity.json"), "{error}");
        }
        assert_eq!(install.read("identity.json"), content);
    }
}

#[tokio::test]
async fn a_first_run_killed_at_any_moment_leaves_no_identity_or_a_whole_one() {
    for step in 0..30 {
        let install = chela!();
        let mut first = install.spawn(&["identity"]);
        // The delay is the point at which to kill, spread over the life of the process.
        std::thread::sleep(Duration::from_micros(step * 500));
        first.kill();
        let written = std::fs::read_to_string(install.home().join("identity.json"));
        let id = device_id(&install).await;
        assert!(written.is_err() || written.unwrap().contains(&id));
    }
}

#[tokio::test]
async fn a_write_that_fails_leaves_nothing_half_written() {
    let install = chela!();
    let mut limited = install.tool("sh");
    limited.args(["-c", "trap '' XFSZ; ulimit -f 0; exec \"$0\" identity"]).arg(install.program());
    assert!(Finished::of(limited).await.failure().contains("cannot write"));
    let left: Vec<_> =
        install.home().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(left, ["identity.lock"]);
}

/// Test vector 1 of RFC 8032, and its device id.
const PEM: &str = "-----BEGIN PRIVATE KEY-----\nMC4CAQAwBQYDK2VwBCIEIJ1hsZ3v/VpguoRK9JLsLMREScVpezJpGXA7rAMcrn9g\n-----END PRIVATE KEY-----\n";
const ID: &str = "21fe31dfa154a261626bf854046fd2271b7bed4b6abe45aa58877ef47f9721b9";

#[tokio::test]
async fn import_takes_key_token_gateway_and_approvals_from_json_files() {
    let gateway = Scripted::start().await;
    let port: u16 = gateway.url.rsplit(':').next().unwrap().parse().unwrap();
    let approvals = json!({
        "version": 1,
        "socket": { "path": "/s", "token": "socket-secret" },
        "agents": { "main": { "allowlist": [{ "pattern": "/usr/bin/uname" }] } },
    });
    let stock = chela!()
        .with_file("identity/device.json", json!({ "version": 1, "deviceId": ID, "privateKeyPem": PEM }).to_string())
        .with_file("identity/device-auth.json", json!({ "deviceId": ID, "tokens": { "node": { "token": "stock-token" } } }).to_string())
        .with_file("node.json", json!({ "displayName": "Old", "gateway": { "host": "127.0.0.1", "port": port, "tls": false } }).to_string())
        .with_file("exec-approvals.json", approvals.to_string());
    let install = chela!().with_env("OPENCLAW_STATE_DIR", stock.home());

    let own = device_id(&install).await;
    assert!(install.run(&["identity", "import"]).await.failure().contains("--replace"));
    assert_eq!(device_id(&install).await, own);
    assert_eq!(
        install.run(&["identity", "import", "--replace", "--json"]).await.json()["deviceId"],
        ID
    );
    assert!(install.read(&format!("identity-{}.json", &own[..16])).contains(&own));
    let imported = install.read("exec-approvals.json");
    assert!(
        imported.contains("/usr/bin/uname") && !imported.contains("socket-secret"),
        "{imported}"
    );

    let _node = install.spawn(&["run"]);
    let visit = gateway.visit().await;
    let params = visit.params();
    assert_eq!((visit.token(), &*params.device.unwrap().id), (Some("stock-token"), ID));
    assert_eq!(params.client.display_name.as_deref(), Some("Old"));
}

#[tokio::test]
async fn import_from_a_folder_without_a_key_says_where_to_look() {
    let install = chela!();
    assert!(install.run(&["identity", "import"]).await.failure().contains("--from"));
    assert!(!install.home().join("identity.json").exists());
}
