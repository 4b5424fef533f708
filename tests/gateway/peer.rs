//! A client that sends exactly what a test tells it to, and reads only when asked.

use std::sync::atomic::{AtomicU64, Ordering};

use chela_protocol::connect::ConnectParams;
use chela_protocol::identity::DeviceKey;
use chela_testkit::{Gateway, Install, PATIENCE, TOKEN, Value, chela, json};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};

pub const FORWARDED: (&str, &str) = ("x-forwarded-for", "192.0.2.7");

/// A gateway with these lines under `[gateway]`.
pub async fn gateway(settings: &str) -> Gateway {
    Gateway::start_with(configured(settings), &[]).await
}

/// The same, for a test of the SQLite files: it is no cluster's, whatever `CHELA_STORE` says.
pub async fn single_gateway(settings: &str) -> Gateway {
    Gateway::start_as_given(configured(settings), &[]).await
}

pub fn configured(settings: &str) -> Install {
    chela!().with_file("config.toml", format!("[gateway]\n{settings}\n"))
}

pub fn unique() -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    format!("u{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// The exact code of an error, or else its broad one.
pub fn code(error: &Value) -> &str {
    error["details"]["code"].as_str().or(error["code"].as_str()).unwrap()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

#[track_caller]
pub fn assert_says(error: &Value, words: &str) {
    assert!(text(&error["message"]).contains(words), "{error} lacks {words:?}");
}

/// One device, and what it says in `connect`.
#[derive(Clone)]
pub struct Caller {
    pub key: Option<DeviceKey>,
    pub params: Value,
    headers: Vec<(&'static str, &'static str)>,
}

impl Caller {
    fn new(role: &str) -> Self {
        let params = json!({
            "minProtocol": 3, "maxProtocol": 4, "role": role, "auth": { "token": TOKEN },
            "client": { "id": "test", "mode": role, "version": "1", "platform": "linux" },
        });
        let key = DeviceKey::from_seed(&chela_host::random::secret_bytes().unwrap());
        Self { key: Some(key), params, headers: Vec::new() }
    }

    /// `scopes` lack their `operator.`.
    pub fn operator(scopes: &[&str]) -> Self {
        Self::new("operator").scopes(scopes)
    }

    pub fn node(commands: &[&str]) -> Self {
        Self::new("node").with("commands", json!(commands))
    }

    /// A node that says that it is chela.
    pub fn chela(commands: &[&str]) -> Self {
        let mut node = Self::node(commands);
        node.params["client"]["version"] = "chela/1".into();
        node
    }

    pub fn with(&self, field: &str, value: Value) -> Self {
        let mut changed = self.clone();
        changed.params[field] = value;
        changed
    }

    pub fn scopes(&self, scopes: &[&str]) -> Self {
        self.with("scopes", scopes.iter().map(|scope| format!("operator.{scope}")).collect())
    }

    pub fn token(&self, token: &str) -> Self {
        self.with("auth", json!({ "token": token }))
    }

    pub fn remote(&self) -> Self {
        Self { headers: vec![FORWARDED], ..self.clone() }
    }

    pub fn without_device(&self) -> Self {
        Self { key: None, ..self.clone() }
    }

    pub fn id(&self) -> &str {
        self.key.as_ref().unwrap().id()
    }

    /// The params of `connect`, signed for `challenge`.
    pub fn signed(&self, challenge: &Value) -> Value {
        let mut signed = self.params.clone();
        if let Some(key) = &self.key {
            let params: ConnectParams = serde_json::from_str(&signed.to_string()).unwrap();
            let challenge = serde_json::from_value(challenge.clone()).unwrap();
            signed["device"] = json!(key.prove(&params, &challenge));
        }
        signed
    }

    pub async fn try_connect(&self, gateway: &Gateway) -> Result<Peer, Value> {
        let mut peer = Peer::open(gateway, &self.headers).await.unwrap();
        let challenge = peer.event("connect.challenge").await;
        peer.hello = peer.request("connect", self.signed(&challenge)).await?;
        peer.id = self.key.as_ref().map(|key| key.id().to_owned()).unwrap_or_default();
        Ok(peer)
    }

    pub async fn connect(&self, gateway: &Gateway) -> Peer {
        self.try_connect(gateway).await.unwrap_or_else(|error| panic!("refused: {error}"))
    }

    pub async fn refused(&self, gateway: &Gateway) -> Value {
        self.try_connect(gateway).await.err().expect("the gateway let the client in")
    }

    /// Connects a local node, and approves its commands.
    pub async fn serve(&self, gateway: &Gateway) -> Peer {
        let node = self.connect(gateway).await;
        gateway.operator().await.admit(&node.id).await;
        node
    }
}

pub async fn admin(gateway: &Gateway) -> Peer {
    Caller::operator(&["admin"]).without_device().connect(gateway).await
}

pub struct Peer {
    pub socket: WebSocketStream<TcpStream>,
    pub id: String,
    pub hello: Value,
    /// Frames that have been read, and not yet asked for.
    pub unread: Vec<Value>,
}

impl Peer {
    pub async fn open(
        gateway: &Gateway,
        headers: &[(&'static str, &'static str)],
    ) -> tungstenite::Result<Self> {
        let mut request = gateway.url.as_str().into_client_request()?;
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let stream = TcpStream::connect(("127.0.0.1", gateway.port())).await?;
        stream.set_nodelay(true)?;
        let config = WebSocketConfig::default().max_frame_size(None).read_buffer_size(16 << 10);
        let (socket, _) =
            tokio_tungstenite::client_async_with_config(request, stream, Some(config)).await?;
        Ok(Self { socket, id: String::new(), hello: Value::Null, unread: Vec::new() })
    }

    pub fn device_token(&self) -> String {
        text(&self.hello["auth"]["deviceToken"]).to_owned()
    }

    pub async fn send_text(&mut self, frame: String) {
        self.socket.send(Message::text(frame)).await.unwrap();
    }

    /// Sends a request, and returns its id.
    pub async fn send(&mut self, method: &str, params: Value) -> String {
        let id = unique();
        let frame = json!({ "type": "req", "id": id, "method": method, "params": params });
        self.send_text(frame.to_string()).await;
        id
    }

    /// The next frame, or the code and reason of the close. A bare end of the socket gives 1006.
    async fn read(&mut self) -> Result<Value, (u16, String)> {
        loop {
            match self.socket.next().await {
                Some(Ok(Message::Text(text))) => return Ok(serde_json::from_str(&text).unwrap()),
                Some(Ok(Message::Close(Some(close)))) => {
                    return Err((close.code.into(), close.reason.to_string()));
                }
                Some(Ok(_)) => {}
                Some(Err(_)) | None => return Err((1006, String::new())),
            }
        }
    }

    pub async fn frame(&mut self, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        let search = async {
            loop {
                if let Some(at) = self.unread.iter().position(&wanted) {
                    return self.unread.remove(at);
                }
                let frame = self.read().await;
                self.unread.push(frame.unwrap_or_else(|end| panic!("{end:?} before {what}")));
            }
        };
        tokio::time::timeout(PATIENCE, search).await.unwrap_or_else(|_| panic!("no {what}"))
    }

    pub async fn answer(&mut self, id: &str) -> Result<Value, Value> {
        let mut frame = self.frame("answer", |it| it["type"] == "res" && it["id"] == id).await;
        if frame["ok"] == true { Ok(frame["payload"].take()) } else { Err(frame["error"].take()) }
    }

    pub async fn request(&mut self, method: &str, params: Value) -> Result<Value, Value> {
        let id = self.send(method, params).await;
        self.answer(&id).await
    }

    pub async fn ok(&mut self, method: &str, params: Value) -> Value {
        self.request(method, params).await.unwrap_or_else(|error| panic!("{method}: {error}"))
    }

    pub async fn refusal(&mut self, method: &str, params: Value) -> Value {
        self.request(method, params).await.expect_err(method)
    }

    /// The payload of the next event called `name`.
    pub async fn event(&mut self, name: &str) -> Value {
        self.frame(name, |frame| frame["event"] == name).await["payload"].take()
    }

    /// Makes a round trip. After it, the gateway has served all earlier requests, and whatever it
    /// had queued for this connection is in `unread`.
    pub async fn catch_up(&mut self) {
        self.refusal("no.such.method", json!({})).await;
    }

    pub async fn assert_no_event(&mut self, name: &str) {
        self.catch_up().await;
        assert!(self.unread.iter().all(|frame| frame["event"] != name), "{:?}", self.unread);
    }

    pub async fn closed(&mut self) -> (u16, String) {
        let end = async {
            loop {
                match self.read().await {
                    Ok(frame) => self.unread.push(frame),
                    Err(end) => return end,
                }
            }
        };
        tokio::time::timeout(PATIENCE, end).await.expect("the connection stayed open")
    }

    /// As a node, takes the next invoke.
    pub async fn invoked(&mut self) -> Value {
        self.event("node.invoke.request").await
    }

    /// As a node, answers an invoke, and returns the acknowledgement.
    pub async fn finish(&mut self, invoke: &Value, result: Value) -> Value {
        let json = result.to_string();
        let params =
            json!({ "id": invoke["id"], "nodeId": self.id, "ok": true, "payloadJSON": json });
        self.ok("node.invoke.result", params).await
    }

    pub async fn fail(&mut self, invoke: &Value, code: &str) {
        let error = json!({ "code": code, "message": "no" });
        let params = json!({ "id": invoke["id"], "nodeId": self.id, "ok": false, "error": error });
        self.ok("node.invoke.result", params).await;
    }

    /// As a node, sends progress, and returns the request's id.
    pub async fn progress(&mut self, invoke: &Value, seq: u64, chunk: &str) -> String {
        let params =
            json!({ "invokeId": invoke["id"], "nodeId": self.id, "seq": seq, "chunk": chunk });
        self.send("node.invoke.progress", params).await
    }
}

/// The params of a `node.invoke` with a new key and no deadline.
pub fn invoke(node_id: &str, command: &str, params: Value) -> Value {
    json!({
        "nodeId": node_id, "command": command, "params": params,
        "idempotencyKey": unique(), "timeoutMs": 0,
    })
}

pub fn merged(value: &Value, changes: Value) -> Value {
    let mut value = value.clone();
    value.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    value
}

/// The content of every file beneath `folder`.
pub fn texts_under(folder: &std::path::Path) -> Vec<String> {
    let read = |entry: std::io::Result<std::fs::DirEntry>| match entry.unwrap().path() {
        path if path.is_dir() => texts_under(&path),
        path => vec![String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned()],
    };
    std::fs::read_dir(folder).unwrap().flat_map(read).collect()
}
