//! What earlier releases stored must open whole. A fixture is never edited, only joined by newer ones.

use std::path::Path;

use chela_testkit::{Install, chela};

use crate::scripted::{RARE_TICKS, Scripted};
use crate::shell;

fn home_from(fixture: &str) -> Install {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/node/fixtures").join(fixture);
    let files = [
        "config.toml",
        "identity.json",
        "credentials.json",
        "audit/audit.jsonl",
        "audit/head",
        "journal/keys",
        "journal/results",
    ];
    files.into_iter().fold(chela!(), |install, name| {
        install.with_file(name, std::fs::read(folder.join(name)).unwrap())
    })
}

#[tokio::test]
async fn a_home_of_format_1_opens_whole() {
    let (gateway, install) = (Scripted::start().await, home_from("home-v1"));
    for name in ["config.toml", "credentials.json"] {
        install.write(name, install.read(name).replace("ws://127.0.0.1:18789", &gateway.url));
    }
    let _node = install.spawn(&["run"]);
    let mut link = gateway.admit(RARE_TICKS).await;
    let params = link.params();
    assert_eq!(
        params.device.unwrap().id,
        "21fe31dfa154a261626bf854046fd2271b7bed4b6abe45aa58877ef47f9721b9"
    );
    assert_eq!(
        (link.token(), params.client.display_name.as_deref()),
        (Some("fixture-token"), Some("Shed"))
    );

    link.invoke("1", "fixture-key", "system.run", shell("date +%Y-%m-%d")).await;
    assert_eq!(link.result().await["payload"]["stdout"], "2026-12-20\n");
    link.invoke("2", "new-key", "system.run", shell("true")).await;
    link.result().await;
    assert_eq!(install.run(&["audit", "verify", "--json"]).await.json()["entries"], 4);
    install.run(&["audit", "verify"]).await.success();
}
