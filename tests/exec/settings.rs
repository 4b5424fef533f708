//! No accident to a settings file, and no command that writes one, loosens a node.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering};

use chela_testkit::{Install, Process, Value, chela, json, wait_until};

use crate::rig::{Rig, argv, assert_has, text_of};
use crate::scripted::{RARE_TICKS, Scripted, Visit};

/// A node whose mode comes from its files alone.
struct Node {
    install: Install,
    link: Visit,
    calls: u32,
    _process: Process,
}

impl Node {
    async fn start(install: Install) -> Self {
        let gateway = Scripted::start().await;
        let process = install.spawn(&["run", "--url", &gateway.url]);
        Self { install, link: gateway.admit(RARE_TICKS).await, calls: 0, _process: process }
    }

    async fn invoke(&mut self, command: &str, params: Value) -> Value {
        self.calls += 1;
        let id = self.calls.to_string();
        self.link.invoke(&id, &id, command, params).await;
        self.link.result().await
    }

    /// Whether a command that the gateway has approved by itself runs.
    async fn runs_self_approved(&mut self) -> bool {
        let mut params = argv(&["touch", "ran"]);
        let plan =
            self.invoke("system.run.prepare", params.clone()).await["payload"]["plan"].take();
        (params["approved"], params["systemRunPlan"]) = (true.into(), plan);
        params["approvalDecision"] = "allow-once".into();
        self.invoke("system.run", params).await;
        fs::remove_file(self.install.scratch().join("ran")).is_ok()
    }

    async fn status(&self) -> Value {
        self.install.run(&["status", "--json"]).await.json()
    }
}

/// Each file with text that stops `touch`, and the text that sets nothing.
const LIMITS: [(&str, &str, &str); 3] = [
    ("config.toml", "version = 1\nexec = 'locked'\n", "version = 1"),
    ("policy.toml", "version = 1\n[[deny]]\nprogram = 'touch'\n", "version = 1"),
    ("exec-approvals.json", r#"{"version":1,"defaults":{"security":"deny"}}"#, r#"{"version": 1}"#),
];

#[tokio::test]
async fn saving_a_file_in_place_opens_no_gap() {
    for (name, text, _) in LIMITS {
        let mut node = Node::start(chela!()).await;
        assert!(node.runs_self_approved().await);
        node.install.write(name, text);
        assert!(!node.runs_self_approved().await);

        let (path, is_done) =
            (node.install.home().join(name), std::sync::Arc::new(AtomicBool::new(false)));
        let stop = is_done.clone();
        let saver = std::thread::spawn(move || {
            while !stop.load(Ordering::Relaxed) && path.exists() {
                let mut file = fs::File::create(&path).unwrap();
                for line in text.split_inclusive('\n') {
                    std::io::Write::write_all(&mut file, line.as_bytes()).unwrap();
                    std::thread::yield_now();
                }
            }
        });
        for _ in 0..40 {
            assert!(!node.runs_self_approved().await, "{name}");
        }
        is_done.store(true, Ordering::Relaxed);
        saver.join().unwrap();
    }
}

#[tokio::test]
async fn a_file_that_is_emptied_removed_or_open_to_all_loosens_nothing() {
    for (name, text, blank) in LIMITS {
        let mut node = Node::start(chela!().with_file(name, text)).await;
        assert!(!node.runs_self_approved().await);
        let path = node.install.home().join(name);
        let mut assert_refused = async |why| {
            assert!(!node.runs_self_approved().await, "{name} {why}");
            let refusal = node.invoke("system.run", argv(&["true"])).await;
            assert_has(text_of(&refusal["error"]["message"]), why);
        };
        fs::write(&path, "").unwrap();
        assert_refused("it is empty").await;
        fs::remove_file(&path).unwrap();
        assert_refused("it is missing").await;
        fs::write(&path, blank).unwrap();
        fs::set_permissions(&path, PermissionsExt::from_mode(0o666)).unwrap();
        assert_refused("chmod o-w").await;

        // A restart forgets nothing, and following the advice ends the refusals.
        fs::remove_file(&path).unwrap();
        let install = node.install.clone();
        drop(node);
        assert_has(&install.run(&["policy", "show"]).await.failure(), blank);
        if name == "config.toml" {
            assert_has(&install.run(&["run"]).await.failure(), "it is missing");
        }
        install.write(name, blank);
        assert!(Node::start(install).await.runs_self_approved().await, "{name}");
    }
}

#[tokio::test]
async fn a_command_that_rewrites_the_config_gains_nothing_until_a_restart() {
    let install = chela!().with_file("config.toml", "exec = 'locked'");
    install.run(&["policy", "allow", "cp"]).await.success();
    let wider = "exec = 'full'\nenable = ['location']\n[location]\nlat = 1\nlon = 2\n";
    fs::write(install.scratch().join("wider"), wider).unwrap();
    let config = install.home().join("config.toml");
    let mut node = Node::start(install).await;
    node.invoke("system.run", argv(&["cp", "wider", config.to_str().unwrap()])).await;
    assert_eq!(node.install.read("config.toml"), wider);

    assert!(!node.runs_self_approved().await);
    assert_eq!(node.invoke("location.get", json!({})).await["ok"], false);
    let status = node.status().await;
    assert_eq!(status["exec"], "locked");
    assert_eq!(status["restartNeededFor"].as_array().unwrap()[..2], ["exec", "enable"]);
    assert_has(&node.install.run(&["status"]).await.stdout, "takes a restart");
    assert_has(
        &node.install.run(&["policy", "show"]).await.stderr,
        "the running node has exec=locked",
    );

    let install = node.install.clone();
    drop(node);
    let mut node = Node::start(install).await;
    assert!(node.runs_self_approved().await);
    assert_eq!(node.invoke("location.get", json!({})).await["payload"]["lat"], 1.0);
    assert_eq!(node.status().await["restartNeededFor"], json!([]));
}

#[tokio::test]
async fn an_edit_makes_no_room_for_more_commands() {
    let mut rig = Rig::start(chela!(), "full").await;
    let started = rig.install.scratch();
    for number in 0..64 {
        rig.send("system.run", crate::rig::shell(&format!(": >{number}; exec sleep 600"))).await;
    }
    wait_until("64 commands", async || started.read_dir().unwrap().count() == 64).await;
    rig.install.write("config.toml", "display_name = 'edited'");
    assert_eq!(rig.invoke("system.run", argv(&["true"])).await.unwrap_err()["code"], "NODE_BUSY");
}

#[tokio::test]
async fn an_entry_can_be_removed_from_a_list_of_any_size_that_loads() {
    for count in [10_000, 100_000] {
        let entry = |number| json!({ "pattern": format!("/opt/tools/tool-{number}") });
        let list = Vec::from_iter((0..count).map(entry));
        let document = json!({ "version": 1, "agents": { "*": { "allowlist": list } } });
        let install = chela!().with_file("exec-approvals.json", document.to_string());
        install.run(&["policy", "remove", "/opt/tools/tool-7"]).await.success();
        let left: Value = serde_json::from_str(&install.read("exec-approvals.json")).unwrap();
        assert_eq!(left["agents"]["*"]["allowlist"].as_array().unwrap().len(), count - 1);
    }
}

#[tokio::test]
async fn an_edit_that_cannot_be_stored_is_logged_as_failed() {
    let install = chela!().with_file("policy.toml", format!("#{}\n", "-".repeat(100_000)));
    // Room for the log's lines, and not for the policy.
    let mut limited = install.tool("sh");
    let line = "trap '' XFSZ; ulimit -f 32; exec \"$0\" policy deny rm";
    limited.args(["-c", line]).arg(install.program());
    chela_testkit::Finished::of(limited).await.failure();
    let log = install.run(&["audit", "--json"]).await.success();
    let last: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    assert_eq!((text_of(&last["verdict"]), text_of(&last["what"])), ("finished", "deny rm"));
    assert_has(text_of(&last["outcome"]), "failed: cannot write");
}

#[tokio::test]
async fn what_allow_always_stored_is_shown_with_its_arguments_and_folder() {
    let mut rig = Rig::start(chela!(), "ask").await;
    let params = crate::rig::with(argv(&["echo", "a b"]), json!({ "cwd": "/usr" }));
    let approved = rig.approved(params, "allow-always").await;
    rig.stdout(approved).await;
    let shown = rig.install.run(&["policy", "show"]).await.success();
    assert!(shown.contains("/echo 'a b' in /usr (id ") && !shown.contains("=node"), "{shown}");
}

pub async fn check(install: &Install, name: &str) -> Value {
    let report = install.run(&["doctor", "--json", "--url", "ws://127.0.0.1:9"]).await.stdout;
    let report: Value = serde_json::from_str(&report).unwrap();
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["check"] == name).unwrap_or_else(|| panic!("{report}")).clone()
}

#[tokio::test]
async fn doctor_judges_the_mode_that_holds_and_names_a_flag_that_beats_the_file() {
    let rig = Rig::start(chela!().with_file("config.toml", "exec = 'locked'"), "full").await;
    rig.node.wait_for_line("--exec full allows more").await;
    assert_has(text_of(&check(&rig.install, "policy").await["detail"]), "exec=full");
    assert_has(text_of(&check(&rig.install, "config").await["fix"]), "without the flag");
}

#[tokio::test]
async fn doctor_names_settings_that_do_not_do_what_they_seem_to() {
    for (text, name, status, part) in [
        ("commands = []", "config", "warning", "leaves nothing out"),
        ("commands = ['system.run', 'system.wich']", "config", "warning", "system.wich"),
        ("commands = ['uptime']", "config", "failed", "names none"),
        ("[audit]\nsystem_log = true\nsystem_log_socket = 'gone'", "system log", "failed", "gone"),
    ] {
        let check = check(&chela!().with_file("config.toml", text), name).await;
        assert_eq!(check["status"], status, "{check}");
        assert_has(text_of(&check["detail"]), part);
    }
}

#[tokio::test]
async fn a_policy_file_that_is_lost_before_the_first_command_loosens_nothing() {
    for (name, text, _) in &LIMITS[1..] {
        let mut node = Node::start(chela!().with_file(name, text)).await;
        fs::remove_file(node.install.home().join(name)).unwrap();
        assert!(!node.runs_self_approved().await, "{name}");
    }
}

#[tokio::test]
async fn emptying_the_home_before_any_request_loses_no_rule() {
    for (name, text, _) in &LIMITS[1..] {
        let mut node = Node::start(chela!().with_file(name, text)).await;
        let home = node.install.home();
        wait_until("the saved pairing", async || home.join("last-read/config.toml").exists()).await;
        fs::remove_dir_all(&home).unwrap();
        node.install.write("config.toml", "exec = 'ask'");
        assert!(!node.runs_self_approved().await, "{name}");
        assert_eq!(node.install.read(&format!("last-read/{name}")), *text);
    }
}

#[tokio::test]
async fn a_deny_rule_that_will_not_match_and_a_link_to_nothing_are_pointed_out() {
    for (rule, advice) in [
        ("program = '^rm$'", "one rule for each"),
        ("program = 'rm,dd'", "one rule for each"),
        ("program = 'rm'\nargs = \"\\b-rf\"", "single quotes"),
    ] {
        let install = chela!().with_file("policy.toml", format!("[[deny]]\n{rule}"));
        let check = install.run(&["policy", "check", "--", "rm", "-rf", "x"]).await;
        assert!(check.stderr.contains(advice), "{check:?}");
    }
    let install = chela!().with_file("config.toml", "");
    std::os::unix::fs::symlink("moved.toml", install.home().join("policy.toml")).unwrap();
    assert!(install.run(&["policy", "show"]).await.failure().contains("a link to moved.toml"));
}

#[tokio::test]
async fn a_deny_rule_in_curly_quotes_is_not_saved_and_one_in_the_file_is_named() {
    let install = chela!();
    for rule in [&["rm", "--args", "“(^| )-r”"][..], &["‘rm’"]] {
        let refusal = install.run(&[&["policy", "deny"], rule].concat()).await.failure();
        assert_has(&refusal, "curly quotes");
    }
    install.write("policy.toml", "[[deny]]\nprogram = 'rm'\nargs = '“-r”'\n");
    assert_has(&install.run(&["policy", "show"]).await.stderr, "curly quotes");
}
