//! A WebSocket to a gateway on loopback, and its handshake.
//!
//! chela's own client has a task, queues and 32 KiB of buffers for each link, which a fleet in one
//! process cannot afford.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail};
use chela_protocol::connect::{ConnectParams, GrantedAuth};
use chela_protocol::events::{Challenge, ConnectChallenge, EventKind};
use chela_protocol::frame::{self, Frame, Request};
use chela_protocol::identity::DeviceKey;
use chela_protocol::methods::CONNECT;
use chela_protocol::{MAX_PROTOCOL, MIN_PROTOCOL};
use futures_util::{FutureExt, SinkExt, StreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

/// For a link that carries many invokes at once.
pub const BUSY_READ_BYTES: usize = 16 * 1024;
/// For one of a fleet: 90 MiB for 45,000.
pub const LEAN_READ_BYTES: usize = 2 * 1024;
/// Frames are written when this much waits, so that the peer works on them while more are made.
const WRITE_BYTES: usize = 4 * 1024;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    pub port: u16,
    /// The SHA-256 of its certificate, if it speaks TLS.
    pub fingerprint: Option<String>,
}

pub struct Dialler {
    port: u16,
    tls: Option<TlsConnector>,
    read_bytes: usize,
}

impl Dialler {
    pub fn new(gateway: Gateway, read_bytes: usize) -> Result<Self> {
        let tls = gateway.fingerprint.as_deref().map(crate::pin::connector).transpose()?;
        Ok(Self { port: gateway.port, tls, read_bytes })
    }

    pub async fn dial(&self) -> Result<Link> {
        let socket = TcpSocket::new_v4()?;
        // From one address, the kernel's search for a free port gets slow near 14,000 links.
        socket.bind((Ipv4Addr::new(127, 0, 1, fastrand::u8(1..255)), 0).into())?;
        let tcp = socket.connect((Ipv4Addr::LOCALHOST, self.port).into()).await?;
        tcp.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(tls.connect("127.0.0.1".try_into()?, tcp).await?),
            None => Box::new(tcp),
        };
        let (url, config) = (format!("ws://127.0.0.1:{}", self.port), config(self.read_bytes));
        Ok(Link(tokio_tungstenite::client_async_with_config(url, stream, Some(config)).await?.0))
    }
}

fn config(read_bytes: usize) -> WebSocketConfig {
    let config = WebSocketConfig::default();
    // A listing comes as one frame.
    let most = config.max_message_size;
    config.read_buffer_size(read_bytes).write_buffer_size(WRITE_BYTES).max_frame_size(most)
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub struct Link(WebSocketStream<Box<dyn Stream>>);

impl Link {
    pub async fn accept(tcp: tokio::net::TcpStream) -> Result<Self> {
        tcp.set_nodelay(true)?;
        let (stream, config): (Box<dyn Stream>, _) = (Box::new(tcp), config(BUSY_READ_BYTES));
        Ok(Self(tokio_tungstenite::accept_async_with_config(stream, Some(config)).await?))
    }

    /// It is written at the latest when [`Self::next`] has to wait.
    pub async fn queue(&mut self, message: Message) -> Result<()> {
        Ok(self.0.feed(message).await?)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Message> {
        let next = match self.0.next().now_or_never() {
            Some(next) => next,
            None => {
                self.0.flush().await?;
                self.0.next().await
            }
        };
        match next.transpose()? {
            Some(Message::Close(Some(close))) => bail!("the link was closed: {close}"),
            Some(Message::Close(None)) | None => bail!("the link was closed"),
            Some(message) => Ok(message),
        }
    }

    /// Passes over the events that come before the answer. A refusal is an `ErrorShape`.
    pub async fn call<T: DeserializeOwned>(
        &mut self,
        method: &str,
        params: impl Serialize,
    ) -> Result<T> {
        self.queue(request(method.into(), method, params)?).await?;
        loop {
            if let Frame::Response(response) = frame_of(&self.next().await?)?
                && response.id == method
            {
                return decode(response.into_outcome()?);
            }
        }
    }

    /// Answers the challenge. `params` need no protocol, version or platform.
    pub async fn log_in(
        &mut self,
        mut params: ConnectParams,
        key: &DeviceKey,
    ) -> Result<GrantedAuth> {
        #[derive(Deserialize)]
        struct Hello {
            auth: GrantedAuth,
        }
        let challenge: Challenge = loop {
            if let Frame::Event(event) = frame_of(&self.next().await?)?
                && event.event == ConnectChallenge::NAME
            {
                break decode(event.payload)?;
            }
        };
        (params.min_protocol, params.max_protocol) = (MIN_PROTOCOL, MAX_PROTOCOL);
        params.client.version = env!("CARGO_PKG_VERSION").into();
        params.client.platform = "linux".into();
        params.device = Some(key.prove(&params, &challenge));
        let hello: Hello = self.call(CONNECT, params).await?;
        Ok(hello.auth)
    }
}

pub fn request(id: String, method: &str, params: impl Serialize) -> Result<Message> {
    // Room for an invoke or its result, so that the text is not moved as it grows.
    let mut text = Vec::with_capacity(384);
    serde_json::to_writer(&mut text, &Request { id, method: method.into(), params: Some(params) })?;
    Ok(Message::Text(text.try_into()?))
}

pub fn frame_of(message: &Message) -> Result<Frame<'_>> {
    match message {
        Message::Text(text) => Ok(Frame::parse(text)?),
        _ => Ok(Frame::Unknown),
    }
}

pub fn decode<'a, T: Deserialize<'a>>(payload: Option<&'a RawValue>) -> Result<T> {
    frame::decode(payload.map(RawValue::get)).context("the gateway sent an unexpected payload")
}

/// The same number always gives the same device.
pub fn device_key(number: u64) -> DeviceKey {
    let mut seed = [0; 32];
    seed[..8].copy_from_slice(&number.to_le_bytes());
    DeviceKey::from_seed(&seed)
}
