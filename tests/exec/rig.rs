//! A node under a gateway that passes on whatever a test says, as a hostile one could.

use std::process::Command;

use chela_testkit::{Install, PATIENCE, Process, Value, json};
use futures_util::StreamExt;
use tokio_tungstenite::tungstenite::Message;

use crate::scripted::{RARE_TICKS, SHARED, Scripted, Visit};

/// What the gateway says of itself.
#[derive(Clone, Copy)]
pub struct Offer {
    pub protocol: u32,
    pub max_payload: usize,
    pub progress: bool,
}

impl Default for Offer {
    fn default() -> Self {
        Self { protocol: 4, max_payload: 25 << 20, progress: false }
    }
}

pub struct Rig {
    pub node: Process,
    pub install: Install,
    pub link: Visit,
    /// Each `node.event` about a run, with its payload.
    pub events: Vec<(String, Value)>,
    pub chunks: Vec<String>,
    pub acknowledges_progress: bool,
    offer: Offer,
    calls: u32,
}

/// A command's result, or the node's error.
pub type Outcome = Result<Value, Value>;

impl Rig {
    pub async fn start(install: Install, mode: &str) -> Self {
        Self::offering(Offer::default(), install, mode).await
    }

    pub async fn offering(offer: Offer, install: Install, mode: &str) -> Self {
        let install = install.with_env("OPENCLAW_GATEWAY_TOKEN", SHARED);
        Self::launched_by(install.command(&[]), offer, install, mode).await
    }

    /// `chela` is a command that ends with the program.
    pub async fn launched_by(
        mut chela: Command,
        offer: Offer,
        install: Install,
        mode: &str,
    ) -> Self {
        let gateway = Scripted::start().await;
        chela
            .args(["run", "--url", &gateway.url, "--exec", mode])
            .env("OPENCLAW_GATEWAY_TOKEN", SHARED);
        let node = Process::spawn(chela);
        let mut link = gateway.visit().await;
        let methods = if offer.progress {
            &["skills.bins", "node.invoke.progress"][..]
        } else {
            &["skills.bins"]
        };
        let hello = json!({
            "type": "hello-ok",
            "protocol": offer.protocol,
            "features": { "methods": methods, "events": [] },
            "policy": { "tickIntervalMs": RARE_TICKS.as_millis() as u64, "maxPayload": offer.max_payload },
        });
        link.send(json!({ "type": "res", "id": link.connect["id"], "ok": true, "payload": hello }))
            .await;
        let (events, chunks) = Default::default();
        Self { node, install, link, events, chunks, acknowledges_progress: true, offer, calls: 0 }
    }

    /// Starts an invoke, and gives its id.
    pub async fn send(&mut self, command: &str, params: Value) -> String {
        self.calls += 1;
        let id = self.calls.to_string();
        self.link.invoke(&id, &id, command, params).await;
        id
    }

    /// Serves one request of the node's, and gives it.
    pub async fn serve(&mut self) -> Value {
        let text = loop {
            let next =
                tokio::time::timeout(PATIENCE, self.link.socket.next()).await.expect("silence");
            if let Message::Text(text) = next.expect("the link ended").unwrap() {
                break text;
            }
        };
        assert!(text.len() <= self.offer.max_payload, "a frame of {} bytes", text.len());
        let frame: Value = serde_json::from_str(&text).unwrap();
        let params = &frame["params"];
        let mut payload = json!({ "ok": true });
        match frame["method"].as_str().unwrap() {
            "skills.bins" => payload = json!({ "bins": ["uname", "sh"] }),
            "node.event" if text_of(&params["event"]).starts_with("exec.") => {
                self.events
                    .push((text_of(&params["event"]).into(), parsed(&params["payloadJSON"])));
            }
            "node.invoke.progress" => {
                self.chunks.push(text_of(&params["chunk"]).into());
                if !self.acknowledges_progress {
                    return frame;
                }
            }
            _ => {}
        }
        self.link
            .send(json!({ "type": "res", "id": frame["id"], "ok": true, "payload": payload }))
            .await;
        frame
    }

    pub async fn next_outcome(&mut self) -> Outcome {
        loop {
            let frame = self.serve().await;
            if frame["method"] == "node.invoke.result" {
                let result = &frame["params"];
                return if result["ok"] == true {
                    Ok(parsed(&result["payloadJSON"]))
                } else {
                    Err(result["error"].clone())
                };
            }
        }
    }

    pub async fn invoke(&mut self, command: &str, params: Value) -> Outcome {
        self.send(command, params).await;
        self.next_outcome().await
    }

    pub async fn run(&mut self, params: Value) -> Value {
        self.invoke("system.run", params).await.unwrap()
    }

    /// Asserts that the command succeeds.
    pub async fn stdout(&mut self, params: Value) -> String {
        let result = self.run(params.clone()).await;
        assert_eq!(result["success"], true, "{params}: {result}");
        text_of(&result["stdout"]).into()
    }

    /// Asserts that the command is denied, and gives the message.
    pub async fn denial(&mut self, params: Value) -> String {
        let error = self.invoke("system.run", params).await.unwrap_err();
        assert_eq!(error["code"], "SYSTEM_RUN_DENIED", "{error}");
        text_of(&error["message"]).into()
    }

    /// `params` as a gateway sends them after an operator's `decision`.
    pub async fn approved(&mut self, params: Value, decision: &str) -> Value {
        let plan = self.invoke("system.run.prepare", params.clone()).await.unwrap()["plan"].take();
        with(
            params,
            json!({ "approved": true, "approvalDecision": decision, "systemRunPlan": plan }),
        )
    }

    pub async fn policy(&self, args: &[&str]) {
        self.install.run(&[&["policy"], args].concat()).await.success();
    }
}

pub fn shell(line: &str) -> Value {
    json!({ "command": ["/bin/sh", "-c", line] })
}

pub fn argv(words: &[&str]) -> Value {
    json!({ "command": words })
}

pub fn with(mut params: Value, more: Value) -> Value {
    params.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    params
}

#[track_caller]
pub fn text_of(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

fn parsed(json: &Value) -> Value {
    serde_json::from_str(text_of(json)).unwrap()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
