//! Against the real gnome-keyring, on a session bus of its own.

#![cfg(target_os = "linux")]

use chela_testkit::{Finished, Install, Process, chela, wait_until};

use crate::identity::device_id;
use crate::scripted::Scripted;

struct Desktop {
    install: Install,
    _keyring: Process,
    _bus: Process,
}

/// A bus that starts no service by itself, so that the test decides whether there is a keyring.
async fn session_bus() -> (Install, Process) {
    let install = chela!().without_env("CHELA_KEY_STORE");
    let scratch = install.scratch();
    let address = format!("unix:path={}/bus", scratch.display());
    let policy = r#"<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>"#;
    std::fs::write(
        scratch.join("bus.conf"),
        format!("<busconfig><listen>{address}</listen>{policy}</busconfig>"),
    )
    .unwrap();
    let mut daemon = install.tool("dbus-daemon");
    daemon.args(["--config-file=bus.conf", "--nofork", "--print-address"]);
    let bus = Process::spawn(daemon);
    bus.wait_for_line("unix:").await;
    (
        install.with_env("DBUS_SESSION_BUS_ADDRESS", address).with_env("XDG_RUNTIME_DIR", scratch),
        bus,
    )
}

async fn secret_service(install: &Install, method: &str, argument: &str) -> Finished {
    let mut call = install.tool("dbus-send");
    call.args([
        "--session",
        "--print-reply",
        "--dest=org.freedesktop.secrets",
        "/org/freedesktop/secrets",
    ]);
    call.args([&format!("org.freedesktop.Secret.Service.{method}"), argument]);
    Finished::of(call).await
}

async fn desktop() -> Desktop {
    let (install, bus) = session_bus().await;
    std::fs::write(install.scratch().join("password"), "login password").unwrap();
    let mut daemon = install.tool("gnome-keyring-daemon");
    daemon.args(["--foreground", "--unlock", "--components=secrets"]);
    daemon.stdin(std::fs::File::open(install.scratch().join("password")).unwrap());
    let keyring = Process::spawn(daemon);
    let has_default = async || {
        secret_service(&install, "ReadAlias", "string:default").await.stdout.contains("login")
    };
    wait_until("the login keyring", has_default).await;
    Desktop { install, _keyring: keyring, _bus: bus }
}

#[tokio::test]
async fn the_key_lives_in_the_keyring_and_a_locked_one_never_leads_to_a_new_key() {
    let desktop = desktop().await;
    let install = &desktop.install;
    let id = device_id(install).await;
    let record = install.read("identity.json");
    assert!(record.contains("\"keyring\"") && !record.contains("privateKey"), "{record}");
    let gateway = Scripted::start().await;
    let node = gateway.node(install);
    assert_eq!(gateway.visit().await.params().device.unwrap().id, id);
    drop(node);

    secret_service(install, "Lock", "array:objpath:/org/freedesktop/secrets/collection/login")
        .await
        .success();
    let logged_out = install.clone().with_env("DBUS_SESSION_BUS_ADDRESS", "unix:path=/nonexistent");
    for (install, cause) in [(install, "locked"), (&logged_out, "no keyring can be reached")] {
        let error = install.run(&["run", "--url", &gateway.url]).await.failure();
        assert!(error.contains(cause) && error.contains("no new key was made"), "{error}");
    }
    assert_eq!(install.read("identity.json"), record);
}

#[tokio::test]
async fn a_key_moved_to_a_file_needs_no_keyring() {
    let desktop = desktop().await;
    let install = desktop.install.clone();
    let id = device_id(&install).await;
    assert_eq!(
        install.run(&["identity", "move", "file", "--json"]).await.json()["keyStore"],
        "file"
    );
    drop(desktop);
    assert_eq!(device_id(&install).await, id);
}

#[tokio::test]
async fn without_a_keyring_a_new_key_goes_into_a_file_unless_a_keyring_was_demanded() {
    let (install, _bus) = session_bus().await;
    assert!(
        install.run(&["identity", "--key-store", "keyring"]).await.failure().contains("no keyring")
    );
    assert_eq!(install.run(&["identity", "--json"]).await.json()["keyStore"], "file");
}
