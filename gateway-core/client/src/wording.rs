//! Plain words for the errors of the HTTP, WebSocket and TLS libraries.

use std::io;

use tokio_rustls::rustls::{self, AlertDescription};
use tokio_tungstenite::tungstenite::{self, error::ProtocolError};

use crate::Diagnosis;

pub(crate) const HUNG_UP: &str = "the other side hung up";
pub(crate) const NOT_HTTP: &str = "the answer is not HTTP";
/// How the cause starts when a gateway has closed with "try again later".
pub(crate) const CLOSED_FOR_NOW: &str = "closed with 1013";
pub(crate) const UNSENDABLE: &str = "the address cannot be written in an HTTP request";

pub(crate) fn socket(error: &tungstenite::Error) -> String {
    use tungstenite::Error::*;
    match error {
        Io(error) => stream(error),
        ConnectionClosed
        | AlreadyClosed
        | Protocol(ProtocolError::ResetWithoutClosingHandshake) => HUNG_UP.into(),
        Capacity(_) | WriteBufferFull(_) => "a message is too large".into(),
        _ => "the other side sent a damaged WebSocket frame".into(),
    }
}

pub(crate) fn http(error: &hyper::Error) -> &'static str {
    if error.is_parse() { NOT_HTTP } else { HUNG_UP }
}

/// An error from reading or writing, with or without TLS.
pub(crate) fn stream(error: &io::Error) -> String {
    use io::ErrorKind::*;
    match (tls(error), error.kind()) {
        (Some(diagnosis), _) => diagnosis.cause,
        (None, InvalidData) => "the answer is not TLS".into(),
        (None, UnexpectedEof | ConnectionReset | ConnectionAborted | BrokenPipe) => HUNG_UP.into(),
        (None, _) => error.to_string(),
    }
}

/// What went wrong in a TLS exchange. `None` when nothing shows that the peer speaks TLS.
pub(crate) fn tls(error: &io::Error) -> Option<Diagnosis> {
    use AlertDescription::*;
    use rustls::Error::*;
    let (cause, next_step) = match error.get_ref()?.downcast_ref()? {
        error if is_not_tls(error) => return None,
        AlertReceived(ProtocolVersion)
        | PeerIncompatible(rustls::PeerIncompatible::ServerDoesNotSupportTls12Or13) => (
            "the server offers neither TLS 1.2 nor TLS 1.3",
            "turn on TLS 1.2 or 1.3 at the server (ssl_protocols in nginx)",
        ),
        AlertReceived(CertificateRequired | BadCertificate) => {
            (WANTS_CLIENT_CERTIFICATE, DROP_CLIENT_CERTIFICATES)
        }
        AlertReceived(UnrecognisedName) => (
            "the server has no certificate for this host name",
            "put the name that the server is set up for in --url (server_name in nginx)",
        ),
        AlertReceived(HandshakeFailure | InsufficientSecurity) | PeerIncompatible(_) => (
            "the server shares no cipher or kind of key with chela, or it wants a client certificate",
            "give the server an RSA, P-256, P-384 or Ed25519 key, allow ECDHE with AES-GCM or ChaCha20, and have it ask for no client certificate",
        ),
        AlertReceived(_) => (
            "the server broke off the TLS exchange",
            "check that the server has a certificate for the host name in --url, and see its log",
        ),
        _ => (
            "the TLS data is damaged or out of order",
            "check any firewall or proxy on the way that inspects TLS",
        ),
    };
    Some(Diagnosis::new(cause, next_step))
}

pub(crate) const WANTS_CLIENT_CERTIFICATE: &str =
    "the server wants a client certificate, and chela has none";
pub(crate) const DROP_CLIENT_CERTIFICATES: &str =
    "have the server ask for none at the gateway's address (ssl_verify_client in nginx)";

/// Whether the peer's bytes were not even framed as TLS.
fn is_not_tls(error: &rustls::Error) -> bool {
    use rustls::InvalidMessage::*;
    matches!(error, rustls::Error::InvalidMessage(InvalidContentType | UnknownProtocolVersion))
}
