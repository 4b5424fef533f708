//! Each limit of docs/reference/node.md that a gateway can press on, with the node's memory capped.

mod lists;
mod results;

use chela_testkit::{Install, Process, Value, chela, json, wait_until};
use futures_util::SinkExt;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio_tungstenite::tungstenite::Message;

use crate::scripted::{RARE_TICKS, Scripted, Visit};
use crate::{shell, text};

const MIB: usize = 1024 * 1024;

struct Capped {
    gateway: Scripted,
    install: Install,
    node: Process,
}

impl Capped {
    /// The cap is on all writable memory, whether it is touched or not. Beyond it the node aborts.
    async fn at(mib: usize) -> Self {
        // Each thread's stack counts in full, and glibc's arenas never shrink their mappings.
        let install =
            chela!().with_env("RUST_MIN_STACK", "524288").with_env("MALLOC_ARENA_MAX", "1");
        Self::start(Scripted::start().await, install, mib)
    }

    fn start(gateway: Scripted, install: Install, mib: usize) -> Self {
        let node = gateway.node(&install);
        let cap = Some(((mib + emulators_mib()) * MIB) as u64);
        let pid = Pid::from_raw(node.id().cast_signed());
        prlimit(pid, Resource::Data, Rlimit { current: cap, maximum: cap }).unwrap();
        Self { gateway, install, node }
    }

    async fn link(&self) -> Visit {
        self.gateway.admit(RARE_TICKS).await
    }

    async fn still_serves(&self, link: &mut Visit) {
        link.invoke("last", "", "system.which", json!({ "bins": ["sh"] })).await;
        let result = link.result().await;
        assert_eq!((&result["id"], &result["ok"]), (&json!("last"), &json!(true)));
        println!("peak: {} MiB", self.node.status_field("VmHWM") / 1024);
    }

    async fn wait_for_lines(&self, word: &str, count: usize) {
        let log = || std::fs::read_to_string(self.install.home().join("audit/audit.jsonl"));
        wait_until(word, async || log().is_ok_and(|log| log.matches(word).count() >= count)).await;
    }

    fn open_gate(&self) {
        std::fs::write(self.install.scratch().join("go"), "").unwrap();
    }
}

/// What an emulator takes for itself in the node's process, which the cap also counts.
fn emulators_mib() -> usize {
    std::env::var("CHELA_EMULATOR_MIB").map_or(0, |mib| mib.parse().unwrap())
}

/// `line`, once the file `go` is there.
fn gated(line: &str) -> Value {
    shell(&format!("until [ -e ~/go ] || [ ! -e ~ ]; do sleep 0.1; done; {line}"))
}

/// Made without a JSON library, which is slow at this size in a debug build.
fn event_with(name: &str, fields: &str, last: &str, bytes: usize) -> Message {
    let filler = "x".repeat(bytes);
    Message::text(format!(
        r#"{{"type":"event","event":"{name}","payload":{{{fields}"{last}":"{filler}"}}}}"#
    ))
}

/// Reads `count` results, and gives how many were results and how many had the error `code`.
async fn count_results(link: &mut Visit, count: usize, code: &str) -> (usize, usize) {
    let mut refused = 0;
    for _ in 0..count {
        let result = link.request_for("node.invoke.result").await["params"].take();
        assert!(result["ok"] == true || result["error"]["code"] == code, "{result}");
        refused += usize::from(result["ok"] == false);
    }
    (count - refused, refused)
}

#[tokio::test]
async fn huge_ids_from_a_gateway_that_does_not_read_are_not_kept() {
    let capped = Capped::at(96).await;
    let mut link = capped.link().await;
    let fields = r#""nodeId":"n","command":"system.which","#;
    for bytes in [20 * MIB; 8].into_iter().chain([MIB; 8]) {
        link.socket.send(event_with("node.invoke.request", fields, "id", bytes)).await.unwrap();
    }
    capped.wait_for_lines("not answered", 16).await;
    capped.still_serves(&mut link).await;
}

#[tokio::test]
async fn the_largest_message_is_refused_and_a_larger_one_ends_the_link() {
    let capped = Capped::at(192).await;
    let mut link = capped.link().await;
    let fields = r#""id":"1","nodeId":"n","command":"system.run","#;
    let invoke = |bytes| event_with("node.invoke.request", fields, "paramsJSON", bytes);
    for bytes in [2 * MIB, 63 * MIB] {
        link.socket.send(invoke(bytes)).await.unwrap();
        assert_eq!(link.result().await["error"]["code"], "PAYLOAD_TOO_LARGE");
    }
    let _ = link.socket.send(invoke(64 * MIB)).await;
    capped.still_serves(&mut capped.link().await).await;
}

#[tokio::test]
async fn events_ahead_of_the_hello_and_behind_a_blocked_answer_are_bounded() {
    let capped = Capped::at(64).await;
    let event = event_with("added.later", "", "filler", 3 * MIB);
    let mut link = capped.gateway.visit().await;
    for _ in 0..24 {
        link.socket.send(event.clone()).await.unwrap();
    }
    link.hello(RARE_TICKS, crate::scripted::ISSUED).await;

    // Refusals are answered in turn, so these stop the node from taking events off its queue.
    let id = "i".repeat(1000);
    let refused = json!({ "id": id, "nodeId": id });
    let mut sent = 0;
    let flood = async {
        for _ in 0..400 {
            link.event("node.invoke.request", refused.clone()).await;
        }
        for _ in 0..24 {
            link.socket.send(event.clone()).await.unwrap();
            sent += 1;
        }
    };
    // Only a wait can show that the node has stopped reading. A slow machine makes it weaker.
    let _ = tokio::time::timeout(std::time::Duration::from_secs(3), flood).await;
    assert!(sent < 24);
    drop(link);
    capped.still_serves(&mut capped.link().await).await;
}

#[tokio::test]
async fn pings_from_a_gateway_that_does_not_read_end_the_link() {
    let capped = Capped::at(32).await;
    let mut link = capped.link().await;
    let mut pings = 0;
    while link.socket.feed(Message::Ping(vec![0; 125].into())).await.is_ok() {
        pings += 1;
        assert!(pings < 1_000_000, "the link is still up");
    }
    assert!(capped.node.wait_for_line("lost the link").await.contains("reads nothing"));
    capped.still_serves(&mut capped.link().await).await;
}

#[tokio::test]
async fn invokes_are_bounded_in_count_and_joins_end_with_their_link() {
    let capped = Capped::at(48).await;
    let mut link = capped.link().await;
    for number in 0..257 {
        link.invoke(&number.to_string(), "key", "system.run", gated("true")).await;
    }
    let result = link.result().await;
    assert_eq!((text(&result["id"]), text(&result["error"]["code"])), ("256", "NODE_BUSY"));
    drop(link);
    capped.still_serves(&mut capped.link().await).await;
    capped.open_gate();
}

#[tokio::test]
async fn large_invokes_share_their_bytes_and_leave_small_ones_room() {
    let capped = Capped::at(80).await;
    let mut link = capped.link().await;
    let params = Value::from(gated("true").to_string());
    let fields = format!(r#""id":"1","nodeId":"n","command":"system.run","paramsJSON":{params},"#);
    let invoke = event_with("node.invoke.request", &fields, "idempotencyKey", 2 * MIB - 1000);
    for _ in 0..48 {
        link.socket.send(invoke.clone()).await.unwrap();
    }
    assert_eq!(count_results(&mut link, 32, "NODE_BUSY").await, (0, 32));
    capped.still_serves(&mut link).await;
    capped.open_gate();
    assert_eq!(count_results(&mut link, 16, "").await, (16, 0));
}

#[tokio::test]
async fn params_of_many_small_values_take_memory_in_proportion() {
    let capped = Capped::at(48).await;
    let mut link = capped.link().await;
    let params = format!(r#"{{"command":["true"],"more":[{}0]}}"#, r#"{"":0},"#.repeat(200_000));
    let request = json!({
        "id": "1", "nodeId": "n", "command": "system.run", "idempotencyKey": "key", "paramsJSON": params,
    });
    link.event("node.invoke.request", request).await;
    assert_eq!(link.result().await["payload"]["exitCode"], 0);
    capped.still_serves(&mut link).await;
}

#[tokio::test]
async fn results_that_the_gateway_does_not_read_are_bounded_and_can_be_asked_for_again() {
    let capped = Capped::at(128).await;
    let mut link = capped.link().await;
    // 1.4 MB on the wire, for the run and for each join.
    let large = gated("head -c 200000 /dev/zero");
    for number in 0..200 {
        link.invoke(&number.to_string(), "key", "system.run", large.clone()).await;
    }
    capped.wait_for_lines("joined", 199).await;
    capped.open_gate();
    capped.wait_for_lines("finished", 1).await;
    link.invoke("new", "new", "system.run", shell("touch ~/ran")).await;
    capped.wait_for_lines("backlog", 1).await;
    assert!(!capped.install.scratch().join("ran").exists());
    drop(link);

    let mut link = capped.link().await;
    link.invoke("again", "key", "system.run", large).await;
    assert_eq!(text(&link.result().await["payload"]["stdout"]).len(), 200_000);
    capped.still_serves(&mut link).await;
}

#[tokio::test]
async fn progress_waits_for_acknowledgements_and_keeps_no_large_one() {
    let capped = Capped::at(64).await;
    let mut link = capped.gateway.visit().await;
    link.methods = vec!["node.invoke.progress"];
    link.hello(RARE_TICKS, crate::scripted::ISSUED).await;
    link.invoke("1", "key", "system.run", shell("yes")).await;
    let mut ids = Vec::new();
    for _ in 0..16 {
        ids.push(link.request_for("node.invoke.progress").await["id"].take());
    }
    // The node waits for the first, so it would hold the rest.
    let filler = "x".repeat(5 * MIB);
    for id in &ids[1..] {
        let answer = format!(r#"{{"type":"res","id":{id},"ok":true,"payload":"{filler}"}}"#);
        link.socket.send(Message::text(answer)).await.unwrap();
    }
    capped.still_serves(&mut link).await;
    link.event("node.invoke.cancel", json!({ "invokeId": "1", "nodeId": "n" })).await;
    assert_eq!(link.result().await["error"]["code"], "CANCELLED");
}

#[tokio::test]
async fn a_settings_file_over_its_limit_is_named_and_not_read() {
    let capped = Capped::at(48).await;
    let mut link = capped.link().await;
    let file = std::fs::File::create(capped.install.home().join("policy.toml")).unwrap();
    file.set_len(1 << 30).unwrap();
    link.invoke("1", "key", "system.run", shell("true")).await;
    let result = link.result().await;
    assert!(text(&result["error"]["message"]).contains("policy.toml"), "{result}");
}
