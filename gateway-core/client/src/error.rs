//! What can go wrong before, during and at the end of a connection.

use std::io;
use std::time::Duration;

use chela_protocol::error::ErrorShape;
use chela_protocol::events::ShutdownNotice;
use chela_protocol::frame::ShapeError;

use crate::{Diagnosis, Pin};

/// Why no connection came about. Text that came from the peer is not yet safe to show.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    #[error("the host name does not resolve: {0}")]
    Dns(io::Error),
    #[error("nothing accepts the connection: {0}")]
    Unreachable(io::Error),
    /// A look-up or a connection failed as it does under macOS's Local Network privacy.
    #[error("the host is off, or macOS keeps chela from the local network: {0}")]
    LocalNetwork(io::Error),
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
    /// A proxy variable has to change.
    #[error(transparent)]
    ProxySetting(Diagnosis),
    /// The way through a proxy, or past one that is not used, is closed.
    #[error(transparent)]
    Route(Diagnosis),
    /// The certificate is refused, and not merely because the system does not know its issuer.
    #[error("the certificate is not trusted: {0}")]
    Certificate(Diagnosis),
    /// An HTTP answer that says more than its status.
    #[error(transparent)]
    Answer(Diagnosis),
}

/// Where a Mac's owner lets an app reach the local network.
pub const LOCAL_NETWORK_SETTINGS: &str = "System Settings > Privacy & Security > Local Network";

const CHECK_THE_ADDRESS: &str = "check that the address, its port and its path are the gateway's";

impl ConnectError {
    /// What the user can do about it. A refusal's next step depends on who was refused.
    pub fn next_step(&self) -> &'static str {
        match self {
            Self::Dns(_) => "check the host name in --url, and this machine's DNS",
            Self::Unreachable(_) => {
                "check that the gateway runs (`chela gateway` starts one) and that --url names it"
            }
            Self::LocalNetwork(_) => {
                "turn on chela (or the terminal that runs it) in System Settings > Privacy & Security > Local Network, and check that the gateway's machine is up"
            }
            Self::Stalled(_) => "check the network and any firewall or proxy on the way",
            Self::Proxy(_) => {
                "check the proxy and that variable, or list the gateway's host in NO_PROXY"
            }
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
                "give its issuer's certificate with --ca-file, or confirm the fingerprint at the gateway and pin it with --tls-fingerprint"
            }
            Self::Roots(_) => {
                "give --ca-file a readable file of certificates in PEM or DER form; without it, the system's ca-certificates must be installed"
            }
            Self::Http { status, .. } => next_step_after_http(*status),
            Self::Tls(error) => {
                Diagnosis::inside(error).map_or(CHECK_THE_ADDRESS, |it| it.next_step)
            }
            Self::Handshake(cause) if cause == crate::wording::NOT_HTTP => {
                "check that the address and its port are the gateway's, and that any proxy in front of it has the gateway's scheme (proxy_pass in nginx)"
            }
            Self::Handshake(cause) if cause.starts_with(crate::wording::CLOSED_FOR_NOW) => {
                "the gateway cannot serve now, and its log says why; wait, or give --url the addresses of its cluster's other gateways too, with commas between"
            }
            Self::Handshake(_) => CHECK_THE_ADDRESS,
            Self::ProxySetting(diagnosis)
            | Self::Route(diagnosis)
            | Self::Certificate(diagnosis)
            | Self::Answer(diagnosis) => diagnosis.next_step,
            Self::Refused(_) => "see the gateway's log",
        }
    }
}

fn next_step_after_http(status: u16) -> &'static str {
    match status {
        300..=399 | 401 => {
            "a proxy in front of the gateway wants credentials: pass them with --header 'Authorization: ...', or set CF_ACCESS_CLIENT_ID and CF_ACCESS_CLIENT_SECRET"
        }
        403 => {
            "have the proxy in front of the gateway allow this machine's address, or pass the credentials that it wants with --header, or in CF_ACCESS_CLIENT_ID and CF_ACCESS_CLIENT_SECRET"
        }
        404 | 410 => {
            "give --url the path under which the reverse proxy serves the gateway; if it has that, make the proxy pass on the Upgrade and Connection headers"
        }
        429 => "wait, or raise the rate limit of the gateway or of the proxy in front of it",
        502 => {
            "check that the gateway behind the proxy runs, and that the proxy has its port and scheme (proxy_pass in nginx)"
        }
        504 => {
            "the proxy got no answer in time: check that the gateway is not stuck, and that no firewall lies between the two"
        }
        500.. => "check that the gateway behind the proxy runs, and see the proxy's log",
        _ => CHECK_THE_ADDRESS,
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
