//! A node that a test plays, a link that it can cut, and a terminal that it can type on.

use std::io::{PipeWriter, Write};
use std::sync::{Arc, Mutex};

use chela_client::{ConnectError, Connection};
use chela_protocol::Secret;
use chela_protocol::access::Role;
use chela_protocol::connect::{ClientInfo, ConnectAuth, ConnectParams};
use chela_protocol::events::{InvokeRequest, NodeInvokeRequest};
use chela_protocol::identity::DeviceKey;
use chela_testkit::{Gateway, Install, PATIENCE, Process, TOKEN, Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

pub fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// What a played node claims to be. It is no chela node, so it keeps no journal of keys.
pub struct Claim {
    pub key: DeviceKey,
    pub name: String,
    pub commands: Vec<String>,
}

impl Claim {
    pub fn new(name: &str, commands: &[&str]) -> Self {
        let key = DeviceKey::from_seed(&std::array::from_fn(|_| fastrand::u8(..)));
        Self { key, name: name.into(), commands: commands.iter().map(|c| c.to_string()).collect() }
    }

    pub async fn knock(&self, gateway: &Gateway) -> Result<PlayedNode, ConnectError> {
        let params = ConnectParams {
            min_protocol: 3,
            max_protocol: 4,
            role: Role::Node,
            client: ClientInfo {
                id: "node-host".into(),
                mode: "node".into(),
                version: "test".into(),
                platform: "linux".into(),
                display_name: Some(self.name.clone()),
                ..ClientInfo::default()
            },
            commands: self.commands.clone(),
            auth: Some(ConnectAuth { token: Some(Secret::new(TOKEN)), ..ConnectAuth::default() }),
            ..ConnectParams::default()
        };
        chela_client::connect(&gateway.target(), params, Some(&self.key)).await.map(PlayedNode)
    }

    pub async fn join(&self, gateway: &Gateway) -> PlayedNode {
        let node = self.knock(gateway).await.unwrap();
        gateway.operator().await.admit(self.key.id()).await;
        node
    }
}

pub struct PlayedNode(Connection);

impl PlayedNode {
    pub async fn next_invoke(&mut self) -> InvokeRequest {
        loop {
            let event =
                tokio::time::timeout(PATIENCE, self.0.events.next()).await.unwrap().unwrap();
            if let Some(request) = event.payload::<NodeInvokeRequest>() {
                return request.unwrap();
            }
        }
    }

    /// Answers the next invoke with `result`, and gives its command and params.
    pub async fn answer(&mut self, result: Value) -> (String, Value) {
        let InvokeRequest { id, node_id, command, params_json, .. } = self.next_invoke().await;
        let answer =
            json!({ "id": id, "nodeId": node_id, "ok": true, "payloadJSON": result.to_string() });
        self.0
            .client
            .call_by_name::<_, Value>("node.invoke.result", answer, PATIENCE)
            .await
            .unwrap();
        (command, serde_json::from_str(&params_json.unwrap()).unwrap())
    }
}

/// A TCP relay to a gateway.
pub struct Cable {
    pub url: String,
    /// `None` while it is unplugged.
    links: Arc<Mutex<Option<JoinSet<()>>>>,
    accepting: JoinHandle<()>,
}

impl Cable {
    pub async fn to(gateway: &Gateway) -> Self {
        Self::editing(gateway, |_| {}).await
    }

    /// `edit` sees each piece that the gateway sends, which for a small frame is all of it.
    pub async fn editing(gateway: &Gateway, edit: fn(&mut [u8])) -> Self {
        let (listener, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), gateway.port());
        let url = format!("ws://{}", listener.local_addr().unwrap());
        let links = Arc::new(Mutex::new(Some(JoinSet::new())));
        let open = links.clone();
        let accepting = tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                if let Some(links) = &mut *open.lock().unwrap() {
                    links.spawn(async move {
                        let mut far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                        let ((mut from_near, mut to_near), (mut from_far, mut to_far)) =
                            (near.split(), far.split());
                        let back = async {
                            let mut piece = vec![0; 64 * 1024];
                            while let Ok(size @ 1..) = from_far.read(&mut piece).await {
                                edit(&mut piece[..size]);
                                let _ = to_near.write_all(&piece[..size]).await;
                            }
                        };
                        tokio::select! {
                            _ = tokio::io::copy(&mut from_near, &mut to_far) => {}
                            () = back => {}
                        }
                    });
                }
            }
        });
        Self { url, links, accepting }
    }

    pub fn unplug(&self) {
        *self.links.lock().unwrap() = None;
    }

    pub fn plug_in(&self) {
        *self.links.lock().unwrap() = Some(JoinSet::new());
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

/// chela on a pseudo-terminal, by way of script(1).
pub struct Terminal {
    pub process: Process,
    keyboard: PipeWriter,
}

impl Terminal {
    /// `arguments` are read by a shell.
    pub fn run(install: &Install, arguments: &str) -> Self {
        let line = format!("exec \"$CHELA\" {arguments}");
        let mut command = install.tool("script");
        if cfg!(target_os = "linux") {
            command.args(["-qec", &line, "/dev/null"]);
        } else {
            command.args(["-q", "/dev/null", "sh", "-c", &line]);
        }
        let (keys, keyboard) = std::io::pipe().unwrap();
        command.env("CHELA", install.program()).env("TERM", "xterm").stdin(keys);
        Self { process: Process::spawn(command), keyboard }
    }

    /// Waits for `text`, and gives all that is on the screen.
    pub async fn shows(&self, text: &str) -> String {
        let screen = async || Some(self.process.log()).filter(|screen| screen.contains(text));
        chela_testkit::wait_for(text, screen).await
    }

    pub async fn answer(&mut self, question: &str, keys: &str) {
        self.shows(question).await;
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        self.process.wait_for_exit().await.code()
    }
}

/// The one request that waits, once there is one of this kind.
pub async fn pending(gateway: &Gateway, kind: &str) -> Value {
    chela_testkit::wait_for("a pending request", async || {
        let listed = gateway.install.run(&["pending", "--json"]).await.json();
        listed.as_array().unwrap().iter().find(|request| request["kind"] == kind).cloned()
    })
    .await
}
