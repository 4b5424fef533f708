//! What can go wrong before, during and at the end of a connection.

use std::io;
use std::time::Duration;

use chela_protocol::error::ErrorShape;
use chela_protocol::events::ShutdownNotice;
use chela_protocol::frame::ShapeError;

use crate::Pin;

/// Why no connection came about. Text that came from the peer is not yet safe to show.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    #[error("the host name does not resolve: {0}")]
    Dns(io::Error),
    #[error("nothing accepts the connection: {0}")]
    Unreachable(io::Error),
    #[error("the {0} stalled")]
    Stalled(&'static str),
    #[error("the proxy failed: {0}")]
    Proxy(String),
    #[error("plain ws to a public address would expose the token and all traffic")]
    PlaintextToPublic,
    #[error("the port speaks TLS, and the address asks for plain ws")]
    ServerSpeaksTls,
    #[error("the port speaks plain HTTP, and the address asks for TLS")]
    ServerSpeaksPlain,
    #[error("the certificate's fingerprint is {0}, which is not the pinned one")]
    PinMismatch(Pin),
    #[error("the certificate is not trusted: {0}")]
    Untrusted(String),
    #[error("cannot load the trusted certificates: {0}")]
    Roots(String),
    #[error("the TLS handshake failed: {0}")]
    Tls(io::Error),
    #[error("the server answered HTTP {status} in place of a WebSocket")]
    Http { status: u16, retry_after: Option<Duration> },
    #[error("the gateway's handshake failed: {0}")]
    Handshake(String),
    #[error("the gateway refused the connection: {0}")]
    Refused(ErrorShape),
}

impl ConnectError {
    /// What the user can do about it. A refusal's next step depends on who was refused.
    pub fn next_step(&self) -> &'static str {
        match self {
            Self::Dns(_) => "check the host name in --url, and this machine's DNS",
            Self::Unreachable(_) => {
                "check that the gateway runs (`chela gateway` starts one) and that --url names it"
            }
            Self::Stalled(_) => "check the network and any firewall or proxy on the way",
            Self::Proxy(_) => "check HTTPS_PROXY, or list the gateway's host in NO_PROXY",
            Self::PlaintextToPublic => {
                "use a wss:// address, or accept the risk with --allow-plaintext"
            }
            Self::ServerSpeaksTls => "use wss:// in the address, or pass --tls",
            Self::ServerSpeaksPlain => {
                "use ws:// in the address or pass --no-tls, or turn on TLS at the gateway"
            }
            Self::PinMismatch(_) => {
                "if the gateway has a new certificate, confirm its fingerprint there and set --tls-fingerprint; the pairing stays"
            }
            Self::Untrusted(_) => {
                "pin the certificate with --tls-fingerprint or name its issuer with --ca-file, and check this machine's clock"
            }
            Self::Roots(_) => "check --ca-file, or install the system's ca-certificates",
            Self::Http { status: 300..=399 | 401 | 403, .. } => {
                "a proxy in front of the gateway may want credentials: pass --header, or set CF_ACCESS_CLIENT_ID and CF_ACCESS_CLIENT_SECRET"
            }
            Self::Http { status: 429 | 500.., .. } => {
                "check that the gateway behind the proxy runs"
            }
            Self::Tls(_) | Self::Http { .. } | Self::Handshake(_) => {
                "check that the address, its port and its path are the gateway's"
            }
            Self::Refused(_) => "see the gateway's log",
        }
    }
}

/// Why a connection ended.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum LinkEnd {
    #[error("the gateway is stopping ({})", .0.reason)]
    Shutdown(ShutdownNotice),
    #[error("the gateway closed the link ({code} {reason})")]
    Closed { code: u16, reason: String },
    #[error("the gateway went silent")]
    Silent,
    #[error("the link broke: {0}")]
    Broken(String),
    #[error("the link was closed on this side")]
    ClosedHere,
}

/// Why a request has no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    #[error(transparent)]
    Refused(#[from] ErrorShape),
    /// The gateway may or may not have acted on the request.
    #[error("the link to the gateway was lost before it answered")]
    LinkLost,
    #[error("the gateway did not answer within {} s", .0.as_secs())]
    TimedOut(Duration),
    #[error("the request takes {size} bytes, and the gateway accepts {limit}")]
    TooLarge { size: usize, limit: usize },
    #[error("too many requests wait for the gateway")]
    Busy,
    #[error("the request cannot be encoded: {0}")]
    Encode(serde_json::Error),
    #[error("the gateway's answer has an unexpected shape: {0}")]
    Shape(ShapeError),
}
