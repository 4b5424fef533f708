//! `chela mcp`, spoken to line by line. tests/interop/assistant.test.mjs has MCP's own client.

use std::process::Stdio;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chela_testkit::{Gateway, Install, Node, PATIENCE, Value, chela, json, wait_for, wait_until};
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout};

use crate::rig::{Cable, Claim, pending, words};

const PNG: &[u8] = b"\x89PNG\r\n";

struct Assistant {
    child: Child,
    input: Option<ChildStdin>,
    output: Lines<BufReader<ChildStdout>>,
    last_id: u64,
}

impl Assistant {
    async fn start(install: &Install, args: &[&str]) -> Self {
        let mut command = tokio::process::Command::from(install.command(&["mcp"]));
        command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        let (input, output) = (child.stdin.take(), BufReader::new(child.stdout.take().unwrap()));
        let mut assistant = Self { child, input, output: output.lines(), last_id: 0 };
        let info = json!({ "name": "test", "version": "1" });
        let hello =
            json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": info });
        assistant.request("initialize", hello).await;
        assert_eq!(assistant.result().await["serverInfo"]["name"], "chela");
        assistant.send(json!({ "method": "notifications/initialized" })).await;
        assistant
    }

    async fn send(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        self.input.as_mut().unwrap().write_all(format!("{message}\n").as_bytes()).await.unwrap();
    }

    async fn request(&mut self, method: &str, params: Value) {
        self.last_id += 1;
        self.send(json!({ "id": self.last_id, "method": method, "params": params })).await;
    }

    async fn begin(&mut self, tool: &str, arguments: Value) {
        self.request("tools/call", json!({ "name": tool, "arguments": arguments })).await;
    }

    async fn cancel(&mut self) {
        let params = json!({ "requestId": self.last_id });
        self.send(json!({ "method": "notifications/cancelled", "params": params })).await;
    }

    /// Of the last request.
    async fn result(&mut self) -> Value {
        let line = tokio::time::timeout(PATIENCE, self.output.next_line()).await;
        let mut answer: Value = serde_json::from_str(&line.unwrap().unwrap().unwrap()).unwrap();
        assert!(answer["id"] == self.last_id && answer["result"].is_object(), "{answer}");
        answer["result"].take()
    }

    async fn call(&mut self, tool: &str, arguments: Value) -> Value {
        self.begin(tool, arguments).await;
        self.result().await
    }

    async fn data(&mut self, tool: &str, arguments: Value) -> Value {
        let mut result = self.call(tool, arguments).await;
        assert_eq!(result["isError"], false, "{result}");
        result["structuredContent"].take()
    }
}

#[track_caller]
fn assert_fails(result: &Value, words: &str) {
    let text = result["content"][0]["text"].as_str().unwrap();
    assert!(result["isError"] == true && text.contains(words), "no {words:?} in {result}");
}

async fn shed(install: Install, mode: &str) -> (Gateway, Node) {
    let gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(install, &["--display-name", "shed", "--exec", mode]).await;
    (gateway, node)
}

fn script(text: &str) -> Value {
    json!({ "node": "shed", "argv": ["sh", "-c", text] })
}

#[tokio::test]
async fn exec_reports_how_a_program_ended_and_what_was_cut() {
    let (gateway, _node) = shed(chela!(), "full").await;
    let mut assistant = Assistant::start(&gateway.install, &[]).await;
    let ran = assistant.data("exec", json!({ "node": "shed", "argv": ["pwd"], "cwd": "/" })).await;
    assert_eq!(ran, json!({ "exitCode": 0, "stdout": "/\n", "stderr": "" }));
    let failed = assistant.call("exec", script("echo no >&2; exit 3")).await;
    assert_fails(&failed, r#""exitCode":3"#);
    assert_eq!(failed["structuredContent"]["stderr"], "no\n");

    let long = assistant.data("exec", script("seq 100000")).await;
    let stdout = long["stdout"].as_str().unwrap();
    assert!(
        stdout.starts_with("1\n2\n") && stdout.ends_with("\n100000\n") && stdout.len() < 33_000
    );
    assert_eq!(long["cut"], "556127 bytes were cut from the middle of stdout.");

    for (arguments, says) in [
        (
            json!({ "node": "shed", "argv": ["sleep", "600"], "timeoutMs": 50 }),
            r#""timedOut":true"#,
        ),
        (json!({ "node": "shed", "argv": "ls" }), "at `argv`"),
        (json!({ "node": "shed", "argv": [] }), "argv is empty"),
        (json!({ "node": "shed", "argv": ["ls"], "timeoutMs": 0 }), "timeoutMs must be"),
        (json!({ "node": "shed", "argv": ["ls"], "approved": true }), "unknown field `approved`"),
        (json!({ "node": "nowhere", "argv": ["ls"] }), "no node matches"),
    ] {
        assert_fails(&assistant.call("exec", arguments).await, says);
    }
}

#[tokio::test]
async fn in_the_gateways_own_home_a_command_still_waits_for_a_person() {
    let (gateway, node) = shed(chela!(), "ask").await;
    let mark = node.install.scratch().join("mark");
    let touch = json!({ "node": "shed", "argv": ["touch", mark] });
    let answer = async |verb: &[&str]| {
        let id = pending(&gateway, "exec").await["id"].take();
        assert!(!mark.exists());
        gateway.install.run(&[verb, &[id.as_str().unwrap()]].concat()).await.success();
    };
    let mut impatient = Assistant::start(&gateway.install, &["--approval-timeout", "50ms"]).await;
    assert_fails(&impatient.call("exec", touch.clone()).await, "ask the user");

    let mut assistant = Assistant::start(&gateway.install, &[]).await;
    assistant.begin("exec", touch.clone()).await;
    pending(&gateway, "exec").await;
    assistant.cancel().await;
    let waiting = async || gateway.install.run(&["pending", "--json"]).await.json();
    wait_until("the question to be withdrawn", async || waiting().await == json!([])).await;

    assistant.begin("exec", touch.clone()).await;
    answer(&["reject"]).await;
    assert_fails(&assistant.result().await, "denied");
    assistant.begin("exec", touch).await;
    answer(&["approve", "--yes"]).await;
    assert_eq!(assistant.result().await["isError"], false);
    assert!(mark.exists());
}

#[tokio::test]
async fn a_login_of_its_own_shows_it_only_its_nodes_and_lets_it_ask() {
    let (gateway, _node) = shed(chela!(), "ask").await;
    let _other = Claim::new("other", &["system.run"]).join(&gateway).await;
    let (owner, own) = (&gateway.install, chela!());
    owner.run(&words("label shed site=garden")).await.success();
    let invite = "invite --operator assistant --scopes read,write --label site=garden --json";
    let code = owner.run(&words(invite)).await.json()["setupCode"].take();
    own.run(&["login", code.as_str().unwrap()]).await.success();

    let mut assistant = Assistant::start(&own, &[]).await;
    let listed = assistant.data("nodes", json!({})).await;
    assert_eq!(
        (&listed["total"], &listed["nodes"][0]["labels"]),
        (&json!(1), &json!({ "site": "garden" }))
    );
    assistant.begin("exec", script("echo asked")).await;
    let id = pending(&gateway, "exec").await["id"].take();
    let approve = ["approve", "--yes", id.as_str().unwrap()];
    own.run(&approve).await.failure();
    owner.run(&approve).await.success();
    assert_eq!(assistant.result().await["structuredContent"]["stdout"], "asked\n");
    owner.run(&words("revoke --operator assistant")).await.success();
    assert_fails(&assistant.call("nodes", json!({})).await, "revoked");
}

#[tokio::test]
async fn a_cancel_a_signal_and_the_end_of_input_each_end_the_remote_program() {
    let (gateway, node) = shed(chela!(), "full").await;
    let ends_after = async |way: &str| {
        let mut assistant = Assistant::start(&gateway.install, &[]).await;
        let file = node.install.scratch().join(way);
        let text = format!("echo $$ >{}; exec sleep 600", file.display());
        assistant.begin("exec", script(&text)).await;
        let read = async || std::fs::read_to_string(&file).ok()?.strip_suffix('\n')?.parse().ok();
        let remote = Pid::from_raw(wait_for("the program", read).await).unwrap();
        let own = Pid::from_raw(assistant.child.id().unwrap() as i32).unwrap();
        match way {
            "cancel" => assistant.cancel().await,
            "signal" => kill_process(own, Signal::TERM).unwrap(),
            _ => assistant.input = None,
        }
        wait_until("its end", async || test_kill_process(remote).is_err()).await;
        if way == "cancel" {
            assert_eq!(assistant.data("exec", script("echo on")).await["stdout"], "on\n");
        } else {
            assert!(
                wait_for("the exit", async || assistant.child.try_wait().unwrap()).await.success()
            );
        }
    };
    tokio::join!(ends_after("cancel"), ends_after("signal"), ends_after("input"));
}

#[tokio::test]
async fn it_starts_while_the_gateway_is_down_and_follows_it_to_a_new_port() {
    let install = chela!();
    let start = async || {
        let gateway = install.spawn(&["gateway", "--port", "0"]);
        gateway.wait_for_line("listening on").await;
        gateway
    };
    start().await.kill();
    let mut assistant = Assistant::start(&install, &[]).await;
    assistant.request("tools/list", json!({})).await;
    let tools = assistant.result().await["tools"].take();
    let guide = include_str!("../../docs/reference/assistant.md");
    for tool in tools.as_array().unwrap() {
        assert!(guide.contains(&format!("| `{}` |", tool["name"].as_str().unwrap())), "{tool}");
        assert!(!tool.to_string().contains("null"), "{tool}");
    }
    for _ in 0..2 {
        assert_fails(&assistant.call("nodes", json!({})).await, "cannot connect");
        let _gateway = start().await;
        assert_eq!(assistant.data("nodes", json!({})).await, json!({ "nodes": [], "total": 0 }));
    }
}

#[tokio::test]
async fn files_are_written_listed_and_read_in_pages() {
    let install = chela!();
    let folder = install.scratch().canonicalize().unwrap().join("shared");
    std::fs::create_dir(&folder).unwrap();
    install.write("config.toml", format!("[files]\nwrite = [{folder:?}]\n"));
    let (gateway, _node) = shed(install, "off").await;
    let mut assistant = Assistant::start(&gateway.install, &[]).await;
    let at = |name: &str, mut more: Value| {
        (more["node"], more["path"]) = (json!("shed"), json!(folder.join(name)));
        more
    };
    let listed = assistant.data("nodes", json!({})).await;
    assert_eq!(listed["nodes"][0]["tools"], json!(["list_files", "read_file", "write_file"]));

    let text = format!("a{}", "é".repeat(30_000));
    assistant.data("write_file", at("text", json!({ "content": text }))).await;
    assert_fails(
        &assistant.call("write_file", at("text", json!({ "content": "" }))).await,
        "overwrite",
    );
    let first = assistant.data("read_file", at("text", json!({}))).await;
    let rest =
        assistant.data("read_file", at("text", json!({ "offset": first["nextOffset"] }))).await;
    assert!(first["cut"].is_string() && rest["cut"].is_null());
    assert_eq!([&first, &rest].map(|part| part["content"].as_str().unwrap()).concat(), text);

    let picture = json!({ "content": STANDARD.encode(PNG), "encoding": "base64" });
    assistant.data("write_file", at("picture", picture)).await;
    let image = json!({ "type": "image", "mimeType": "image/png", "data": STANDARD.encode(PNG) });
    assert_eq!(assistant.call("read_file", at("picture", json!({}))).await["content"][0], image);
    std::fs::write(folder.join("binary"), [0xff, 0]).unwrap();
    let binary = assistant.data("read_file", at("binary", json!({}))).await;
    assert_eq!(binary, json!({ "content": "/wA=", "encoding": "base64", "size": 2 }));

    (0..300).for_each(|n| std::fs::write(folder.join(format!("{n:0200}")), "").unwrap());
    let first = assistant.data("list_files", at("", json!({}))).await;
    let rest = assistant.data("list_files", at("", json!({ "offset": first["nextOffset"] }))).await;
    let count = |page: &Value| page["entries"].as_array().unwrap().len();
    assert!(count(&first) < 300 && count(&first) + count(&rest) == 303 && rest["cut"].is_null());
    let outside = json!({ "node": "shed", "path": folder.with_file_name("other") });
    assert_fails(&assistant.call("read_file", outside).await, "PATH_NOT_ALLOWED");
}

#[tokio::test]
async fn a_node_without_file_tools_is_explained_by_its_make() {
    let (gateway, _node) = shed(chela!(), "full").await;
    let _other = Claim::new("desk", &["file.fetch", "system.notify"]).join(&gateway).await;
    let mut assistant = Assistant::start(&gateway.install, &[]).await;
    for (tool, mut arguments, advice) in [
        ("list_files", json!({ "node": "shed" }), "`read` under [files]"),
        ("read_file", json!({ "node": "shed" }), "`read` under [files]"),
        ("write_file", json!({ "node": "shed", "content": "" }), "`write` under [files]"),
        ("read_file", json!({ "node": "desk" }), "--allow-commands file.fetch"),
    ] {
        arguments["path"] = "/notes".into();
        assert_fails(&assistant.call(tool, arguments).await, advice);
    }
}

#[tokio::test]
async fn pictures_are_images_and_the_mouse_goes_by_the_last_screenshot() {
    let gateway =
        Gateway::start_with(chela!(), &["--allow-commands", "camera.snap,computer.act"]).await;
    let commands = ["screen.snapshot", "camera.snap", "computer.act"];
    let mut node = Claim::new("desk", &commands).join(&gateway).await;
    let mut assistant = Assistant::start(&gateway.install, &[]).await;
    let click = json!({ "node": "desk", "action": "click", "x": 1, "y": 2 });
    assert_fails(&assistant.call("mouse", click.clone()).await, "`screenshot`");

    let mut played = async |tool, arguments, answer| {
        tokio::join!(assistant.call(tool, arguments), node.answer(answer))
    };
    let desk = || json!({ "node": "desk" });
    let picture = |bytes: &[u8]| json!({ "format": "jpg", "base64": STANDARD.encode(bytes), "displayFrameId": "f1" });
    for (tool, command) in [("photo", "camera.snap"), ("screenshot", "screen.snapshot")] {
        assert_fails(&played(tool, desk(), picture(b"#!/bin/sh")).await.0, "not a picture");
        let (shown, asked) = played(tool, desk(), picture(PNG)).await;
        assert_eq!(
            (&shown["content"][0]["mimeType"], asked.0.as_str()),
            (&json!("image/png"), command)
        );
    }
    assert_fails(&played("photo", desk(), picture(&PNG.repeat(600_000))).await.0, "maxWidth");
    let (_, (_, asked)) = played("mouse", click, json!({ "ok": true })).await;
    assert_eq!(
        asked,
        json!({ "action": "left_click", "displayFrameId": "f1", "x": 1.0, "y": 2.0 })
    );
}

#[tokio::test]
async fn keys_are_not_pressed_again_after_a_lost_link() {
    let gateway = Gateway::start_with(chela!(), &["--allow-commands", "computer.act"]).await;
    let mut node = Claim::new("desk", &["computer.act"]).join(&gateway).await;
    // The node is made to look like chela's, which is asked again for a `system.run`.
    let cable = Cable::editing(&gateway, |frame| {
        let (from, to) = (br#""version":"test","clientId""#, br#""version":"chela/","client""#);
        if let Some(at) = frame.windows(from.len()).position(|it| it == from) {
            frame[at..][..to.len()].copy_from_slice(to);
        }
    })
    .await;
    let mut assistant = Assistant::start(&gateway.install, &["--url", &cable.url]).await;
    assistant.begin("keyboard", json!({ "node": "desk", "keys": "enter" })).await;
    node.next_invoke().await;
    cable.unplug();
    assert_fails(&assistant.result().await, "could run it twice");
}
