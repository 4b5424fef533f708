//! Whom to trust, and the TLS handshake.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use chela_protocol::setup_code::unquote;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsConnector, rustls};

use crate::ConnectError;

/// What a gateway's certificate must satisfy.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Trust {
    #[default]
    SystemRoots,
    /// Only the issuers in this PEM file.
    CaFile(PathBuf),
    /// Only this certificate, whatever its name, dates and issuer.
    Pinned(Pin),
}

/// The SHA-256 of a leaf certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pin([u8; 32]);

#[derive(Debug, thiserror::Error)]
#[error("a TLS fingerprint is 64 hex digits, with or without colons or a leading sha256:")]
pub struct PinError;

impl Pin {
    pub fn of(certificate: &[u8]) -> Self {
        Self(Sha256::digest(certificate).into())
    }
}

impl FromStr for Pin {
    type Err = PinError;

    fn from_str(pasted: &str) -> Result<Self, PinError> {
        let text = unquote(pasted).to_ascii_lowercase();
        // The second is what `openssl x509 -fingerprint -sha256` prints.
        let labels = ["sha256:", "sha256 fingerprint=", "sha-256:"];
        let digits = labels.iter().find_map(|label| text.strip_prefix(label)).unwrap_or(&text);
        let digits = digits.replace(|c: char| c == ':' || c.is_whitespace(), "");
        let mut digest = [0; 32];
        hex::decode_to_slice(digits, &mut digest).map_err(|_| PinError)?;
        Ok(Self(digest))
    }
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex::encode(self.0))
    }
}

pub(crate) async fn secure<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    host: String,
    trust: &Trust,
) -> Result<TlsStream<S>, ConnectError> {
    let name = ServerName::try_from(host).map_err(|e| ConnectError::Tls(io::Error::other(e)))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and is far smaller")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let algorithms = provider.signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| ConnectError::Tls(io::Error::other(error)))?;
    let mismatch = Arc::new(OnceLock::new());
    let builder = match trust {
        Trust::SystemRoots => builder.with_root_certificates(system_roots()?),
        Trust::CaFile(path) => builder.with_root_certificates(file_roots(path)?),
        &Trust::Pinned(pin) => {
            let verifier = PinVerifier { pin, algorithms, mismatch: mismatch.clone() };
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
    };
    let connector = TlsConnector::from(Arc::new(builder.with_no_client_auth()));
    connector.connect(name, stream).await.map_err(|error| {
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>());
        match (mismatch.get(), cause) {
            (Some(&found), _) => ConnectError::PinMismatch(found),
            (None, Some(rustls::Error::InvalidCertificate(why))) => {
                ConnectError::Untrusted(why.to_string())
            }
            _ => ConnectError::Tls(error),
        }
    })
}

/// Whether the peer presents a certificate. The handshake is abandoned there.
pub(crate) async fn is_spoken_on<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    host: String,
) -> bool {
    let no_certificate = Trust::Pinned(Pin([0; 32]));
    matches!(secure(stream, host, &no_certificate).await, Err(ConnectError::PinMismatch(_)))
}

fn system_roots() -> Result<RootCertStore, ConnectError> {
    roots(rustls_native_certs::load_native_certs().certs)
        .ok_or_else(|| ConnectError::Roots("this system has none".into()))
}

fn file_roots(path: &std::path::Path) -> Result<RootCertStore, ConnectError> {
    let text = chela_host::settings::read_text(path)
        .map_err(|error| ConnectError::Roots(error.to_string()))?
        .ok_or_else(|| ConnectError::Roots(format!("{} does not exist", path.display())))?;
    roots(CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect())
        .ok_or_else(|| ConnectError::Roots(format!("{} has no PEM certificate", path.display())))
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Option<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    (!store.is_empty()).then_some(store)
}

#[derive(Debug)]
struct PinVerifier {
    pin: Pin,
    algorithms: WebPkiSupportedAlgorithms,
    /// Receives the fingerprint that was presented in place of the pin.
    mismatch: Arc<OnceLock<Pin>>,
}

impl ServerCertVerifier for PinVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let found = Pin::of(leaf);
        if found == self.pin {
            return Ok(ServerCertVerified::assertion());
        }
        let _ = self.mismatch.set(found);
        Err(CertificateError::ApplicationVerificationFailure.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_is_read_in_each_usual_spelling() {
        let colons = ["AB"; 32].join(":");
        let plain = "ab".repeat(32);
        for text in
            [&plain, &colons, &format!("SHA256:{plain}\n"), &format!("sha256 Fingerprint={colons}")]
        {
            assert_eq!(text.parse::<Pin>().unwrap(), Pin([0xAB; 32]));
        }
        assert!(plain[1..].parse::<Pin>().is_err());
        assert!("".parse::<Pin>().is_err());
    }
}
