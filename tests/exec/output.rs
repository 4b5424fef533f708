//! What goes into a command, and what comes out.

use chela_testkit::{Value, chela, json};

use crate::rig::{Offer, Rig, argv, assert_has, shell, text_of, with};

fn streaming() -> Offer {
    Offer { progress: true, ..Offer::default() }
}

fn streamed(rig: &Rig, stream: &str) -> String {
    let chunks = rig.chunks.iter().map(|chunk| serde_json::from_str::<Value>(chunk).unwrap());
    chunks.filter_map(|chunk| chunk[stream].as_str().map(String::from)).collect()
}

#[tokio::test]
async fn a_command_gets_its_cwd_and_env_and_gives_its_streams_and_code() {
    let mut rig = Rig::start(chela!(), "full").await;
    let params =
        with(shell("pwd; cat; echo $A >&2; exit 3"), json!({ "cwd": "/usr", "env": { "A": "é" } }));
    let expected = json!({ "exitCode": 3, "timedOut": false, "success": false, "stdout": "/usr\n", "stderr": "é\n", "error": null });
    assert_eq!(rig.run(params).await, expected);
    assert_eq!(rig.run(shell("kill -9 0")).await["exitCode"], 137);

    let found = rig
        .invoke("system.which", json!({ "bins": ["sh", "/bin/sh", "", "no-such"] }))
        .await
        .unwrap();
    assert!(text_of(&found["bins"]["sh"]).ends_with("/sh"));
    assert_eq!(found["bins"].as_object().unwrap().len(), 1);
}

#[tokio::test]
async fn what_is_missing_or_malformed_is_named() {
    let mut rig = Rig::start(chela!(), "full").await;
    rig.stdout(shell("echo '#!/no/such' > orphan; chmod +x orphan; touch plain")).await;
    let cases = [
        (with(argv(&["true"]), json!({ "cwd": "/no/such" })), "cwd not found: /no/such"),
        (argv(&["no-such-program"]), "program not found: no-such-program"),
        (argv(&["./plain"]), "program not executable"),
        (argv(&["./orphan"]), "#! line"),
    ];
    for (params, why) in cases {
        let result = rig.run(params).await;
        assert_eq!(result["success"], false);
        assert_has(text_of(&result["error"]), why);
    }
    let bad_env = with(argv(&["true"]), json!({ "env": { "A=B": "" } }));
    for (params, field) in [(argv(&[]), "`command`"), (argv(&["a\0"]), "NUL"), (bad_env, "`env`")] {
        let error = rig.invoke("system.run", params).await.unwrap_err();
        assert_eq!(error["code"], "INVALID_REQUEST");
        assert_has(text_of(&error["message"]), field);
    }
}

#[tokio::test]
async fn secrets_and_hooks_never_reach_a_command() {
    let hidden = [
        "ZERO_GATEWAY_TOKEN",
        "OPENCLAW_GATEWAY_PASSWORD",
        "CF_ACCESS_CLIENT_ID",
        "CF_ACCESS_CLIENT_SECRET",
        "LD_LIBRARY_PATH",
        "BASH_ENV",
        "NODE_OPTIONS",
        "WATCHDOG_PID",
    ];
    let install = hidden.iter().fold(chela!(), |install, name| install.with_env(name, "1"));
    let mut rig = Rig::start(install.with_env("MINE", "1"), "full").await;
    let env = rig.stdout(argv(&["env"])).await;
    let names = Vec::from_iter(env.lines().filter_map(|line| Some(line.split_once('=')?.0)));
    assert_eq!(names, ["HOME", "MINE", "PATH", "PWD"]);
    for name in hidden.into_iter().chain(["LD_PRELOAD", "ld_audit"]) {
        assert_has(&rig.denial(with(argv(&["env"]), json!({ "env": { name: "x" } }))).await, name);
    }
}

#[tokio::test]
async fn a_gigabyte_leaves_both_ends_and_memory_flat() {
    let mut rig = Rig::start(chela!(), "full").await;
    let flood = |bytes: u64| {
        shell(&format!("echo start; head -c {bytes} /dev/zero; echo end; echo why >&2"))
    };
    let peak_kib =
        |rig: &Rig| if cfg!(target_os = "linux") { rig.node.status_field("VmHWM") } else { 0 };
    rig.run(flood(1_000_000)).await;
    let before = peak_kib(&rig);
    let result = rig.run(flood(1_000_000_000)).await;
    let stdout = text_of(&result["stdout"]);
    assert!(stdout.starts_with("start\n") && stdout.ends_with("end\n"));
    assert!(stdout.contains("(999800010 bytes truncated)"));
    assert_eq!(result["stderr"], "why\n");
    assert!(peak_kib(&rig) < before + 8 * 1024, "from {before} KiB to {}", peak_kib(&rig));
}

#[tokio::test]
async fn output_that_escapes_badly_still_fits_the_gateways_limit() {
    let offer = Offer { protocol: 3, max_payload: 512 * 1024, progress: false };
    let mut rig = Rig::offering(offer, chela!(), "full").await;
    let result = rig.run(shell("head -c 300000 /dev/zero; head -c 300000 /dev/urandom >&2")).await;
    for stream in ["stdout", "stderr"] {
        assert!(text_of(&result[stream]).contains("bytes truncated"));
    }
    assert_eq!(rig.events.len(), 1);
}

#[tokio::test]
async fn output_streams_as_it_comes_with_characters_whole() {
    let mut rig = Rig::offering(streaming(), chela!(), "full").await;
    let script = r"printf 'a\342\202'; until [ -e go ] || [ ! -d ~ ]; do sleep 0.02; done; printf '\254\377'; seq 60000; echo why >&2";
    rig.send("system.run", shell(script)).await;
    while rig.chunks.is_empty() {
        rig.serve().await;
    }
    assert_eq!(streamed(&rig, "stdout"), "a");
    std::fs::write(rig.install.scratch().join("go"), "").unwrap();
    let result = rig.next_outcome().await.unwrap();

    let numbers = String::from_iter((1..=60000).map(|number| format!("{number}\n")));
    assert!(streamed(&rig, "stdout") == format!("a€\u{fffd}{numbers}"));
    assert_eq!(streamed(&rig, "stderr"), "why\n");
    assert!(rig.chunks.iter().all(|chunk| chunk.len() <= 16 * 1024));
    assert_eq!(result["streamedChunks"], rig.chunks.len());
    assert!(text_of(&result["stdout"]).starts_with("a€\u{fffd}1\n"));
}

#[tokio::test]
async fn a_listener_that_has_stalled_does_not_defeat_the_timeout() {
    let mut rig = Rig::offering(streaming(), chela!(), "full").await;
    rig.acknowledges_progress = false;
    let result = rig.run(with(argv(&["yes"]), json!({ "timeoutMs": 2000 }))).await;
    assert_eq!((&result["timedOut"], &result["exitCode"]), (&json!(true), &json!(124)));
    assert!(result.get("streamedChunks").is_none());
}
