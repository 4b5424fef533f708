//! Whom to trust, and the TLS handshake.

mod certificate;
mod flaw;
mod home_made;
mod issuers;
mod verifier;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsConnector, rustls};

use self::issuers::Issuers;
use self::verifier::{Basis, Verifier};
use crate::{ConnectError, Diagnosis, Pin, wording};

/// What a gateway's certificate must satisfy.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Trust {
    #[default]
    SystemRoots,
    /// Only the certificates in this PEM or DER file, and those that they issued.
    CaFile(PathBuf),
    /// Only this certificate, whatever its name, dates and issuer.
    Pinned(Pin),
}

pub(crate) async fn secure<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    host: String,
    trust: &Trust,
) -> Result<TlsStream<S>, ConnectError> {
    let failed = |cause: &str| ConnectError::Tls(io::Error::other(cause));
    let name =
        ServerName::try_from(host).map_err(|_| failed("TLS does not allow such a host name"))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and is far smaller")]
    let mut provider = rustls::crypto::ring::default_provider();
    // The first is tried at once. P-384 is slow in ring, and chela's gateway does not take it.
    provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
    let provider = Arc::new(provider);
    let basis = match trust {
        Trust::SystemRoots => Basis::Issuers(Issuers::of_system()?),
        Trust::CaFile(path) => Basis::Issuers(Issuers::in_file(path)?),
        &Trust::Pinned(pin) => Basis::Pin(pin),
    };
    let verifier = Arc::new(Verifier::new(basis, provider.signature_verification_algorithms));
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|_| failed("this build has no TLS version to offer"))?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_no_client_auth();
    TlsConnector::from(Arc::new(config)).connect(name, stream).await.map_err(|error| {
        verifier.take_refusal().unwrap_or_else(|| match wording::tls(&error) {
            Some(diagnosis) => ConnectError::Tls(io::Error::other(diagnosis)),
            None => failed(&wording::stream(&error)),
        })
    })
}

/// Whether the handshake that ended in this `ConnectError::Tls` got an answer in TLS.
pub(crate) fn was_spoken(error: &io::Error) -> bool {
    Diagnosis::inside(error).is_some()
}

/// Whether the peer answers in TLS. The handshake is abandoned at its certificate.
pub(crate) async fn is_spoken_on<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    host: String,
) -> bool {
    let no_certificate = Trust::Pinned(Pin::of(&[]));
    match secure(stream, host, &no_certificate).await {
        Err(ConnectError::Tls(error)) => was_spoken(&error),
        _ => true,
    }
}
