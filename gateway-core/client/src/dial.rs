//! From an address to an open WebSocket.

use std::io;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::header::{HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self};

use crate::endpoint::is_private;
use crate::liveness::{Liveness, Watched};
use crate::{ConnectError, Endpoint, Trust, proxy, tls};

/// The time allowed for each step of connecting.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
/// The head start that each address of a host has over the next, as in RFC 8305.
const ADDRESS_HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// OpenClaw answers an invoke with the result twice over, so this is more than twice `maxPayload`.
const MAX_INCOMING_BYTES: usize = 64 * 1024 * 1024;

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}
pub(crate) type Stream = Box<dyn Io>;
pub(crate) type Socket = WebSocketStream<Stream>;

/// One address of a gateway, and the terms for reaching it.
#[derive(Debug, Clone)]
pub struct Target {
    pub endpoint: Endpoint,
    pub trust: Trust,
    pub headers: Vec<Header>,
    /// Allows plain ws to a public address.
    pub allow_plaintext: bool,
    /// Whether HTTPS_PROXY applies.
    pub use_proxy: bool,
}

/// An extra HTTP header, written `Name: value`. `Debug` hides the value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header(HeaderName, HeaderValue);

impl FromStr for Header {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once(':').ok_or("write a header as `Name: value`")?;
        let name: HeaderName = name.trim().parse().map_err(|_| "the header's name is not valid")?;
        let mut value: HeaderValue =
            value.trim().parse().map_err(|_| "the header's value is not valid")?;
        if value.to_str().is_err() {
            return Err("the header's value must be ASCII");
        }
        if ["connection", "upgrade"].contains(&name.as_str())
            || name.as_str().starts_with("sec-websocket")
        {
            return Err("that header belongs to the WebSocket handshake");
        }
        value.set_sensitive(true);
        Ok(Self(name, value))
    }
}

impl Target {
    pub fn new(endpoint: Endpoint) -> Self {
        let trust = Trust::default();
        Self { endpoint, trust, headers: Vec::new(), allow_plaintext: false, use_proxy: true }
    }

    pub(crate) async fn open_socket(&self, liveness: &Liveness) -> Result<Socket, ConnectError> {
        let mut request = self.endpoint.to_string().into_client_request().map_err(upgrade_error)?;
        self.add_headers(request.headers_mut());
        let config = WebSocketConfig::default()
            .read_buffer_size(16 * 1024)
            .write_buffer_size(16 * 1024)
            .max_frame_size(Some(MAX_INCOMING_BYTES))
            .max_message_size(Some(MAX_INCOMING_BYTES));
        let stream = self.open_stream(liveness).await?;
        let upgrade = tokio_tungstenite::client_async_with_config(request, stream, Some(config));
        match within("WebSocket handshake", async { upgrade.await.map_err(upgrade_error) }).await {
            Ok((socket, _)) => Ok(socket),
            Err(ConnectError::Handshake(_) | ConnectError::Http { status: 400, .. })
                if !self.endpoint.tls && self.speaks_the_other_way().await =>
            {
                Err(ConnectError::ServerSpeaksTls)
            }
            Err(error) => Err(error),
        }
    }

    pub(crate) fn add_headers(&self, headers: &mut HeaderMap) {
        for Header(name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
    }

    /// A byte stream to the gateway, past any proxy and TLS handshake.
    pub(crate) async fn open_stream(&self, liveness: &Liveness) -> Result<Stream, ConnectError> {
        let stream = self.open_transport(liveness).await?;
        if !self.endpoint.tls {
            return Ok(stream);
        }
        match within("TLS handshake", tls::secure(stream, self.endpoint.host(), &self.trust)).await
        {
            Ok(stream) => Ok(Box::new(stream)),
            Err(ConnectError::Tls(_)) if self.speaks_the_other_way().await => {
                Err(ConnectError::ServerSpeaksPlain)
            }
            Err(error) => Err(error),
        }
    }

    async fn open_transport(&self, liveness: &Liveness) -> Result<Stream, ConnectError> {
        if let Some(proxy) = self.use_proxy.then(|| proxy::for_endpoint(&self.endpoint)).flatten() {
            return within("proxy", proxy::tunnel(&proxy, &self.endpoint, liveness)).await;
        }
        let mut addresses = resolve(&self.endpoint).await?;
        if !self.endpoint.tls && !self.allow_plaintext {
            // Judged by address, since a name says nothing about where it leads.
            addresses.retain(|address| is_private(address.ip()));
            if addresses.is_empty() {
                return Err(ConnectError::PlaintextToPublic);
            }
        }
        Ok(Box::new(Watched::new(connect_tcp(addresses).await?, liveness.clone())))
    }

    /// Whether the port answers with TLS where plain HTTP was asked for, or the reverse. Servers
    /// often just hang up on the wrong one, so it takes a second connection, which sends no secret.
    async fn speaks_the_other_way(&self) -> bool {
        let probe = async {
            let mut stream = self.open_transport(&Liveness::new()).await.ok()?;
            if !self.endpoint.tls {
                return Some(tls::is_spoken_on(stream, self.endpoint.host()).await);
            }
            let request = format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", self.endpoint.authority());
            stream.write_all(request.as_bytes()).await.ok()?;
            let mut start = [0; 5];
            stream.read_exact(&mut start).await.ok()?;
            Some(&start == b"HTTP/")
        };
        matches!(tokio::time::timeout(PROBE_TIMEOUT, probe).await, Ok(Some(true)))
    }
}

pub(crate) async fn within<T>(
    step: &'static str,
    work: impl Future<Output = Result<T, ConnectError>>,
) -> Result<T, ConnectError> {
    tokio::time::timeout(STEP_TIMEOUT, work).await.unwrap_or(Err(ConnectError::Stalled(step)))
}

pub(crate) async fn resolve(endpoint: &Endpoint) -> Result<Vec<SocketAddr>, ConnectError> {
    let lookup = tokio::net::lookup_host((endpoint.host(), endpoint.port));
    let addresses =
        within("DNS look-up", async { lookup.await.map_err(ConnectError::Dns) }).await?;
    Ok(addresses.take(MAX_ADDRESSES).collect())
}

/// Races the addresses, so that a dead IPv6 route does not hold up IPv4.
pub(crate) async fn connect_tcp(addresses: Vec<SocketAddr>) -> Result<TcpStream, ConnectError> {
    let mut attempts: FuturesUnordered<_> = (0..)
        .zip(addresses)
        .map(|(place, address)| async move {
            if place > 0 {
                tokio::time::sleep(ADDRESS_HEAD_START * place).await;
            }
            TcpStream::connect(address).await
        })
        .collect();
    let first_to_answer = async {
        let mut failure = io::Error::other("the host has no address");
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(ConnectError::Unreachable(failure))
    };
    let stream = within("TCP handshake", first_to_answer).await?;
    stream.set_nodelay(true).map_err(ConnectError::Unreachable)?;
    chela_host::tuning::limit_unsent_bytes(&stream);
    Ok(stream)
}

fn upgrade_error(error: tungstenite::Error) -> ConnectError {
    let tungstenite::Error::Http(response) = error else {
        return ConnectError::Handshake(error.to_string());
    };
    let seconds = response.headers().get(RETRY_AFTER).and_then(|v| v.to_str().ok()?.parse().ok());
    ConnectError::Http {
        status: response.status().as_u16(),
        retry_after: seconds.map(Duration::from_secs),
    }
}
