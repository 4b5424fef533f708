use chela_client::{CallError, Client, Connection, Endpoint, Target, Trust};
use chela_host::local_gateway::GatewayAddress;
use chela_protocol::access::Scope;
use chela_protocol::connect::{ClientInfo, ConnectAuth, ConnectParams};
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{NoParams, NodeInfo, NodeInvokeReply, NodeList};
use chela_protocol::{MAX_PROTOCOL, MIN_PROTOCOL, Secret};
use serde_json::{Value, json};

use crate::{Install, Nats, PATIENCE, Process, wait_for};

/// The shared token of every gateway that is started here.
pub const TOKEN: &str = "test-token-0123456789abcdef0123456789";

/// A running `chela gateway` on a free loopback port. Operator commands work in its `install`.
pub struct Gateway {
    pub process: Process,
    pub install: Install,
    pub url: String,
    pub tls_fingerprint: Option<String>,
    args: Vec<String>,
    _nats: Option<Nats>,
}

impl Gateway {
    /// Starts one that allows the camera and screen commands.
    pub async fn start(install: Install) -> Self {
        Self::start_with(install, &["--allow-commands", "camera.snap,camera.clip,screen.record"])
            .await
    }

    /// With `CHELA_STORE=nats` it is a cluster's, on a NATS server of its own.
    pub async fn start_with(install: Install, args: &[&str]) -> Self {
        if !Self::is_on_nats() {
            return Self::start_as_given(install, args).await;
        }
        let nats = Nats::start().await;
        let url = nats.url();
        let gateway = Self::start_as_given(install, &[args, &["--nats", &url]].concat()).await;
        Self { _nats: Some(nats), ..gateway }
    }

    pub fn is_on_nats() -> bool {
        std::env::var("CHELA_STORE").is_ok_and(|store| store == "nats")
    }

    pub async fn start_as_given(install: Install, args: &[&str]) -> Self {
        let install = install.with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN);
        let args: Vec<_> = args.iter().map(|arg| arg.to_string()).collect();
        let process = Self::listen(&install, 0, &args).await;
        let address = GatewayAddress::read(&chela_host::Home::at(install.home())).unwrap().unwrap();
        Self {
            process,
            install,
            url: address.url,
            tls_fingerprint: address.tls_fingerprint,
            args,
            _nats: None,
        }
    }

    async fn listen(install: &Install, port: u16, args: &[String]) -> Process {
        let mut command = install.command(&["gateway", "--port", &port.to_string()]);
        command.args(args);
        let process = Process::spawn(command);
        process.wait_for_line("listening on").await;
        process
    }

    /// Kills the gateway if it still runs, and starts it again on the same port.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process = Self::listen(&self.install, self.port(), &self.args).await;
    }

    pub fn port(&self) -> u16 {
        self.target().endpoint.port
    }

    pub fn target(&self) -> Target {
        let pinned = |pin: &String| Trust::Pinned(pin.parse().unwrap());
        let trust = self.tls_fingerprint.as_ref().map(pinned).unwrap_or_default();
        Target { trust, use_proxy: false, ..Target::new(Endpoint::parse(&self.url).unwrap()) }
    }

    /// Connects with every scope and the given caps, and keeps the events.
    pub async fn connect(&self, caps: &[&str]) -> Connection {
        let cli = || String::from("cli");
        let params = ConnectParams {
            min_protocol: MIN_PROTOCOL,
            max_protocol: MAX_PROTOCOL,
            client: ClientInfo {
                id: cli(),
                mode: cli(),
                version: "test".into(),
                platform: "linux".into(),
                ..Default::default()
            },
            scopes: Scope::ALL.into(),
            caps: caps.iter().map(|cap| cap.to_string()).collect(),
            auth: Some(ConnectAuth { token: Some(Secret::new(TOKEN)), ..Default::default() }),
            ..Default::default()
        };
        chela_client::connect(&self.target(), params, None).await.unwrap()
    }

    pub async fn operator(&self) -> Operator {
        Operator(self.connect(&[]).await.client)
    }

    /// Starts `chela run ARGS` with the shared token, approves it and waits until it serves.
    pub async fn paired_node(&self, install: Install, args: &[&str]) -> Node {
        let mut install =
            install.with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN).with_env("CHELA_URL", &self.url);
        if let Some(pin) = &self.tls_fingerprint {
            install = install.with_env("CHELA_TLS_FINGERPRINT", pin);
        }
        let id =
            install.run(&["identity", "--json"]).await.json()["deviceId"].as_str().unwrap().into();
        let args: Vec<_> = args.iter().map(|arg| arg.to_string()).collect();
        let process = Node::spawn(&install, &args);
        let node = Node { process, install, id, operator: self.operator().await, args };
        node.operator.admit(&node.id).await;
        // By then it has stored its token.
        node.process.wait_for_line("connected to").await;
        node
    }
}

/// A connection with every scope.
#[derive(Clone)]
pub struct Operator(pub Client);

impl Operator {
    pub async fn call(&self, method: &str, params: Value) -> Result<Value, ErrorShape> {
        self.0.call_by_name(method, params, PATIENCE).await.map_err(refusal)
    }

    /// Invokes a command under a new idempotency key, and gives its result.
    pub async fn invoke(
        &self,
        node: &str,
        command: &str,
        params: Value,
    ) -> Result<Value, ErrorShape> {
        self.invoke_keyed(node, command, params, &uuid::Uuid::new_v4().to_string()).await
    }

    pub async fn invoke_keyed(
        &self,
        node: &str,
        command: &str,
        params: Value,
        key: &str,
    ) -> Result<Value, ErrorShape> {
        let request = json!({
            "nodeId": node,
            "command": command,
            "params": params,
            "idempotencyKey": key,
            "timeoutMs": PATIENCE.as_millis() as u64,
        });
        let reply: NodeInvokeReply =
            self.0.call_by_name("node.invoke", request, PATIENCE).await.map_err(refusal)?;
        Ok(reply.result_json().map_or(Value::Null, |json| serde_json::from_str(json).unwrap()))
    }

    pub async fn node(&self, id: &str) -> Option<NodeInfo> {
        let nodes = self.0.call::<NodeList>(&NoParams {}).await.unwrap().nodes;
        nodes.into_iter().find(|node| node.node_id == id)
    }

    /// Approves a device's requests at both stages, until it is connected with nothing pending.
    pub async fn admit(&self, id: &str) -> NodeInfo {
        wait_for("the node to be connected and approved", async || {
            for (stage, id_field) in [("device", "deviceId"), ("node", "nodeId")] {
                let list = self.call(&format!("{stage}.pair.list"), json!({})).await.unwrap();
                for request in
                    list["pending"].as_array().unwrap().iter().filter(|r| r[id_field] == id)
                {
                    let params = json!({ "requestId": request["requestId"] });
                    self.call(&format!("{stage}.pair.approve"), params).await.unwrap();
                }
            }
            self.node(id).await.filter(|node| node.connected && node.pending_request_id.is_none())
        })
        .await
    }
}

fn refusal(error: CallError) -> ErrorShape {
    match error {
        CallError::Refused(error) => error,
        other => panic!("the gateway gave no answer: {other}"),
    }
}

/// A running `chela run`.
pub struct Node {
    pub process: Process,
    pub install: Install,
    pub id: String,
    pub operator: Operator,
    args: Vec<String>,
}

impl Node {
    fn spawn(install: &Install, args: &[String]) -> Process {
        let mut command = install.command(&["run"]);
        command.args(args);
        Process::spawn(command)
    }

    pub async fn invoke(&self, command: &str, params: Value) -> Result<Value, ErrorShape> {
        self.operator.invoke(&self.id, command, params).await
    }

    /// Kills the node if it still runs, starts it again and waits until it serves.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process = Self::spawn(&self.install, &self.args);
        self.process.wait_for_line("connected to").await;
        self.operator.admit(&self.id).await;
    }
}
