//! The connection to NATS.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{
    Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, ReconnectToServer, ServerAddr,
};
use chela_host::settings::read_text;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::error::{ClusterError, Patience};
use super::settings::NatsSettings;

/// What a server must take in one message. Its default is twice this.
pub const MESSAGE_BYTES: usize = 512 * 1024;
/// A frozen server accepts the connection, and then says nothing.
const GREETING_PATIENCE: Duration = Duration::from_secs(2);
/// Messages that wait for one subscriber. Pipes' windows and the log's one writer bound their bytes.
const UNREAD_MESSAGES: usize = 16_384;

#[derive(Clone)]
pub struct Nats {
    pub client: Client,
    pub settings: NatsSettings,
}

impl Nats {
    pub async fn connect(
        settings: &NatsSettings,
        patience: &mut Patience,
    ) -> Result<Self, ClusterError> {
        let servers = settings.servers().map_err(ClusterError::Lasting)?;
        // Gateways spread over the servers, and each goes round them in turn.
        let mut turn = usize::from(uuid::Uuid::new_v4().as_bytes()[0]);
        let attempt = || {
            turn += 1;
            let (servers, turn) = (servers.clone(), turn);
            async move {
                let first = servers.get(turn % servers.len().max(1)).cloned();
                let connected = options(settings, turn)?.connect(servers).await;
                connected.map_err(|error| explain(&error, first))
            }
        };
        let client = patience.persist(attempt).await?;
        let info = client.server_info();
        if info.max_payload < MESSAGE_BYTES {
            return Err(ClusterError::lasting(format_args!(
                "NATS takes messages of {} bytes at most; set its max_payload to 1MB",
                info.max_payload
            )));
        }
        if !client.is_server_compatible(2, 10, 0) {
            tracing::warn!(
                "NATS {} cannot sync each write, so a power cut may undo a revocation; use 2.10 or later",
                info.version
            );
        }
        Ok(Self { client, settings: settings.clone() })
    }

    pub fn subject(&self, rest: impl std::fmt::Display) -> String {
        format!("{}.{rest}", self.settings.name)
    }
}

fn options(settings: &NatsSettings, first_turn: usize) -> Result<ConnectOptions, ClusterError> {
    let turn = AtomicUsize::new(first_turn);
    let mut options = ConnectOptions::new()
        .name("chela gateway")
        .require_tls(settings.uses_tls())
        .connection_timeout(GREETING_PATIENCE)
        .subscription_capacity(UNREAD_MESSAGES)
        // They have not been checked for plain text, and may not be reachable from here.
        .ignore_discovered_servers()
        .retain_servers_order()
        .reconnect_delay_callback(|tries| Duration::from_millis(if tries > 3 { 250 } else { 0 }))
        .reconnect_to_server_callback(move |servers, _| {
            let next = servers.get(turn.fetch_add(1, Relaxed) % servers.len().max(1));
            std::future::ready(
                next.map(|it| ReconnectToServer { addr: it.addr.clone(), delay: None }),
            )
        })
        .event_callback(|event| {
            match event {
                Event::ServerError(error) => tracing::warn!("NATS says: {error}"),
                other => tracing::debug!("NATS: {other}"),
            }
            std::future::ready(())
        });
    if let Some(ca) = &settings.ca {
        options = options.tls_client_config(tls(ca, settings)?);
    } else if let Some((certificate, key)) = &settings.identity {
        read(certificate, "--nats-cert").and(read(key, "--nats-key"))?;
        options = options.add_client_certificate(certificate.clone(), key.clone());
    }
    let Some(path) = &settings.credentials else { return Ok(options) };
    with_credentials(options, read(path, "--nats-credentials")?.trim()).ok_or_else(|| {
        ClusterError::lasting(format_args!(
            "{} must be a NATS .creds file, or one line with an nkey seed, USER:PASSWORD or a token",
            path.display()
        ))
    })
}

/// async-nats would read the files itself, and pass over a certificate behind a byte order mark.
fn tls(ca: &Path, settings: &NatsSettings) -> Result<ClientConfig, ClusterError> {
    let unusable = |path: &Path, what| {
        ClusterError::Lasting(format!("{} has no usable PEM {what}", path.display()))
    };
    let certificates = |path, flag| {
        let all: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(read(path, flag)?.as_bytes()).collect();
        all.ok().filter(|all| !all.is_empty()).ok_or_else(|| unusable(path, "certificate"))
    };
    let mut issuers = RootCertStore::empty();
    issuers.add_parsable_certificates(certificates(ca, "--nats-ca")?);
    let builder = ClientConfig::builder_with_provider(crate::net::tls_provider())
        .with_safe_default_protocol_versions();
    let builder = builder.map_err(ClusterError::lasting)?.with_root_certificates(issuers);
    let Some((certificate, key)) = &settings.identity else {
        return Ok(builder.with_no_client_auth());
    };
    let private_key = PrivateKeyDer::from_pem_slice(read(key, "--nats-key")?.as_bytes())
        .map_err(|_| unusable(key, "private key"))?;
    let config =
        builder.with_client_auth_cert(certificates(certificate, "--nats-cert")?, private_key);
    config.map_err(|_| unusable(key, "private key for --nats-cert"))
}

fn read(path: &Path, flag: &str) -> Result<String, ClusterError> {
    let missing =
        || ClusterError::lasting(format_args!("{} does not exist; check {flag}", path.display()));
    read_text(path).map_err(ClusterError::lasting)?.ok_or_else(missing)
}

fn with_credentials(options: ConnectOptions, text: &str) -> Option<ConnectOptions> {
    const SEED_CHARS: usize = 58;
    if text.contains("BEGIN NATS USER JWT") {
        return options.credentials(text).ok();
    }
    let mut lines = text.lines().map(str::trim);
    let (line, has_more) = (lines.next()?, lines.next().is_some());
    // `nk -gen user -pubout` puts the public key under the seed.
    if line.starts_with("SU") && line.len() == SEED_CHARS {
        return Some(options.nkey(line.into()));
    }
    (!has_more).then(|| match line.split_once(':') {
        Some((user, password)) => options.user_and_password(user.into(), password.into()),
        None => options.token(line.into()),
    })
}

fn explain(error: &ConnectError, server: Option<ServerAddr>) -> ClusterError {
    let at = server.map_or("NATS".into(), |it| format!("NATS at {}:{}", it.host(), it.port()));
    let cause = error.to_string();
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            ClusterError::Lasting(format!(
                "{at} refuses this gateway ({cause}); check --nats-credentials"
            ))
        }
        // One server's certificate may be bad while the next one's is good.
        ConnectErrorKind::Tls => ClusterError::Passing(format!("{at}: {cause}; {TLS_ADVICE}")),
        _ if cause.contains("certificate")
            || cause.contains("alert")
            || cause.contains("corrupt") =>
        {
            ClusterError::Passing(format!("{at}: {cause}; {TLS_ADVICE}"))
        }
        _ => ClusterError::Passing(format!("{at}: {cause}")),
    }
}

const TLS_ADVICE: &str =
    "check that it speaks TLS, that --nats-ca names its issuer, and whether it wants --nats-cert";
