use chela_testkit::{Install, chela};

use crate::scripted::{RARE_TICKS, Scripted};

async fn declared_name(gateway: &Scripted, install: &Install, flags: &[&str]) -> String {
    let mut node = install.spawn(&[&["run", "--url", &gateway.url], flags].concat());
    let visit = gateway.visit().await;
    node.kill();
    visit.params().client.display_name.unwrap()
}

#[tokio::test]
async fn a_config_works_however_it_was_saved() {
    let gateway = Scripted::start().await;
    let saved = "\u{feff}# Сарай\r\ndisplay_name = \"小屋 – Schuppen\"\r\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(unit).collect();
    for bytes in [saved.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let install = chela!().with_file("config.toml", bytes);
        assert_eq!(declared_name(&gateway, &install, &[]).await, "小屋 – Schuppen");
    }
}

#[tokio::test]
async fn flags_beat_the_environment_which_beats_the_file() {
    let gateway = Scripted::start().await;
    let install = chela!()
        .with_file("config.toml", "display_name = 'file'")
        .with_env("CHELA_DISPLAY_NAME", "variable");
    assert_eq!(declared_name(&gateway, &install, &[]).await, "variable");
    assert_eq!(declared_name(&gateway, &install, &["--display-name", "flag"]).await, "flag");
}

#[tokio::test]
async fn a_fault_in_the_config_is_named_by_run_and_by_doctor() {
    for (content, message) in [
        (
            &b"exec = 'ask'\n\ndispaly_name = 'x'\n"[..],
            "line 3: unknown key `dispaly_name`; did you mean `display_name`?",
        ),
        (b"[location]\nlatt = 1.0\n", "line 2: unknown key `latt`; did you mean `lat`?"),
        (b"exec = 'ful'\n", "did you mean `full`?"),
        (b"\ndisplay_name = 'Caf\xE9'\n", "line 2 is not UTF-8"),
        (b"version = 2\nadded_later = 1\n", "upgrade chela"),
    ] {
        let install = chela!().with_file("config.toml", content);
        let error = install.run(&["run"]).await.failure();
        assert!(error.contains("config.toml") && error.contains(message), "{error}");
        let doctor = install.run(&["doctor"]).await;
        assert!(doctor.code == Some(1) && doctor.stdout.contains(message), "{doctor:?}");
    }
}

#[tokio::test]
async fn turning_exec_off_or_breaking_the_file_holds_from_the_next_invoke() {
    let (gateway, install) =
        (Scripted::start().await, chela!().with_file("config.toml", "exec = 'full'"));
    let _node = install.spawn(&["run", "--url", &gateway.url]);
    let mut link = gateway.admit(RARE_TICKS).await;
    for (key, (config, runs)) in [
        ("exec = 'full'", true),
        ("exec = 'off'", false),
        ("exec = 'full'", true),
        ("exec =", false),
    ]
    .into_iter()
    .enumerate()
    {
        install.write("config.toml", config);
        link.invoke("1", &key.to_string(), "system.run", crate::shell("true")).await;
        assert_eq!(link.result().await["ok"], runs, "{config}");
    }
}
