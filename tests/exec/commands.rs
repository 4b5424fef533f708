//! `chela policy`.

use chela_testkit::{Install, chela, json};

use crate::rig::{Rig, argv, assert_has};

const POLICY: &str = include_str!("fixtures/policy-v1.toml");
const APPROVALS: &str = include_str!("fixtures/exec-approvals-v1.json");

fn with_fixtures() -> Install {
    chela!().with_file("policy.toml", POLICY).with_file("exec-approvals.json", APPROVALS)
}

#[tokio::test]
async fn check_gives_the_nodes_verdict_and_runs_nothing() {
    let mut rig = Rig::start(with_fixtures(), "ask").await;
    let cases: [(&[&str], &str); 6] = [
        (&["uname", "-s"], "allow"),
        (&["sh", "-c", "echo hello && uname"], "allow"),
        (&["echo", "hello", "again"], "ask"),
        (&["touch", "ran"], "ask"),
        (&["nice", "uname", "-a"], "deny"),
        (&["no-such-program"], "missing"),
    ];
    for (words, verdict) in cases {
        let finished =
            rig.install.run(&[&["policy", "check", "--json", "--"], words].concat()).await;
        let checked = finished.json();
        assert_eq!(
            (&checked["verdict"], finished.code == Some(0)),
            (&json!(verdict), verdict == "allow")
        );
        let message = match rig.invoke("system.run", argv(words)).await {
            Ok(mut result) => result["error"].take(),
            Err(mut error) => error["message"].take(),
        };
        assert_eq!(checked["message"], message);
    }
    let check = ["policy", "check", "--", "touch", "ran"];
    rig.install.write("config.toml", "exec = 'full'");
    rig.install.write("exec-approvals.json", r#"{ "version": 1 }"#);
    assert_has(&rig.install.run(&check).await.success(), "allow: exec=full");
    assert!(!rig.install.scratch().join("ran").exists());
}

#[tokio::test]
async fn show_lists_the_rules_and_no_secret() {
    let install = with_fixtures();
    let text = install.run(&["policy", "show"]).await.success();
    for part in
        ["Mode: ask", "allow /bin/echo with arguments matching ^hello$", "deny mkfs*", "RUST_LOG"]
    {
        assert_has(&text, part);
    }
    let shown = install.run(&["policy", "show", "--json"]).await.json();
    assert_eq!(shown["deny"][1]["reason"], "too revealing");
    let sent = Rig::start(install, "ask")
        .await
        .invoke("system.execApprovals.get", json!({}))
        .await
        .unwrap();
    assert!(!format!("{text}{shown}{sent}").contains("socket-secret"));
}

#[tokio::test]
async fn edits_keep_comments_and_are_audited() {
    let install = with_fixtures();
    install.run(&["policy", "deny", "rm", "--args", "-[a-z]*r"]).await.success();
    assert!(install.read("policy.toml").starts_with(POLICY));
    install.run(&["policy", "remove", "mkfs*"]).await.success();
    let text = install.read("policy.toml");
    assert!(!text.contains("mkfs"), "{text}");
    for comment in ["# Kept by hand.", "# The disks.", "# for no good reason"] {
        assert_has(&text, comment);
    }
    install.run(&["policy", "remove", "second"]).await.success();
    let audit = install.run(&["audit", "--json"]).await.success();
    for change in ["deny rm with arguments", "remove deny mkfs*", "remove allow /bin/echo"] {
        assert_has(&audit, change);
    }
}

#[tokio::test]
async fn an_edit_that_would_surprise_is_refused_or_warned_of() {
    let install = with_fixtures();
    let cases: [(&[&str], &str); 4] = [
        (&["remove", "uname"], "--allow or --deny"),
        (&["remove", "other"], "chela policy show"),
        (&["deny", "rm -rf"], "--args"),
        (&["allow", "git", "--args", "("], "not valid"),
    ];
    for (args, why) in cases {
        assert_has(&install.run(&[&["policy"], args].concat()).await.failure(), why);
    }
    assert_eq!(
        (install.read("policy.toml"), install.read("exec-approvals.json")),
        (POLICY.into(), APPROVALS.into())
    );
    assert_has(&install.run(&["policy", "allow", "python3"]).await.stderr, "allows everything");
}

#[tokio::test]
async fn edits_at_the_same_time_are_all_kept() {
    let install = chela!();
    let names = ["a", "b", "c", "d", "e", "f"];
    let allow = async |name| install.run(&["policy", "allow", name]).await.success();
    futures_util::future::join_all(names.map(allow)).await;
    let shown = install.run(&["policy", "show", "--json"]).await.json();
    assert_eq!(shown["agents"][0]["allowlist"].as_array().unwrap().len(), names.len());
}
