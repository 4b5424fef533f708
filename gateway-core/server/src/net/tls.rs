//! The gateway's certificate: the owner's, or one that it makes once and keeps.

use std::path::Path;
use std::sync::Arc;

use chela_host::{files, settings};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sha2::{Digest, Sha256};
use tokio_rustls::{TlsAcceptor, rustls};

use crate::file_names::CERTIFICATE;
use crate::{Settings, StartError};

pub struct Tls {
    pub acceptor: TlsAcceptor,
    pub fingerprint: String,
}

impl Tls {
    /// `None` when the settings do not ask for TLS.
    pub fn load(settings: &Settings, folder: &Path) -> Result<Option<Self>, StartError> {
        if let (Some(certificate), Some(key)) = (&settings.tls_cert, &settings.tls_key) {
            return Self::from_files(certificate, key).map(Some);
        }
        if !settings.tls {
            return Ok(None);
        }
        // One file, so that a crash cannot leave a certificate without its key.
        let own = folder.join(CERTIFICATE);
        if files::read_bounded(&own, 1 << 20)?.is_none() {
            files::write_private(&own, self_signed()?.as_bytes())?;
        }
        Self::from_files(&own, &own).map(Some)
    }

    pub fn from_files(certificate: &Path, key: &Path) -> Result<Self, StartError> {
        let problem =
            |path: &Path, what: &str| StartError::Tls(format!("{} {what}", path.display()));
        let read = |path| settings::read_text(path)?.ok_or_else(|| problem(path, "does not exist"));

        let chain: Vec<_> = CertificateDer::pem_slice_iter(read(certificate)?.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| problem(certificate, "has a damaged PEM certificate"))?;
        let leaf = chain.first().ok_or_else(|| problem(certificate, "has no PEM certificate"))?;
        let fingerprint = hex::encode(Sha256::digest(leaf));
        let private_key = PrivateKeyDer::from_pem_slice(read(key)?.as_bytes())
            .map_err(|_| problem(key, "has no PEM private key, or one with a passphrase"))?;

        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_no_client_auth().with_single_cert(chain, private_key))
            .map_err(|error| {
                problem(key, &format!("is not a usable key for {}: {error}", certificate.display()))
            })?;
        // No node resumes a session.
        config.send_tls13_tickets = 0;
        Ok(Self { acceptor: Arc::new(config).into(), fingerprint })
    }
}

pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let mut provider = rustls::crypto::ring::default_provider();
    // rustls takes P-384 whenever it may, and ring holds the event loop for over 1 ms with it.
    provider.kx_groups.retain(|group| group.name() != rustls::NamedGroup::secp384r1);
    provider.into()
}

fn self_signed() -> Result<String, StartError> {
    let mut names = vec!["localhost".to_owned(), "127.0.0.1".to_owned(), "::1".to_owned()];
    names.extend(chela_host::facts::host_name().filter(|name| name.is_ascii()));
    let make = || {
        // ring has assembly for this curve alone, and each handshake signs with it.
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        let certificate = rcgen::CertificateParams::new(names)?.self_signed(&key)?;
        Ok(certificate.pem() + &key.serialize_pem())
    };
    make().map_err(|error: rcgen::Error| StartError::Tls(error.to_string()))
}
