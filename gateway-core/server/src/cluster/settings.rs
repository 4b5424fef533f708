//! The `nats` keys of the `[gateway]` table, checked.

use std::net::IpAddr;
use std::path::PathBuf;

use async_nats::ServerAddr;
use serde::{Deserialize, Serialize};

use crate::Settings;

const DEFAULT_NAME: &str = "chela";
const NAME_BYTES: usize = 32;

/// Where a cluster is. It holds no secret, only the paths of files that do.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NatsSettings {
    pub urls: Vec<String>,
    pub name: String,
    pub credentials: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub identity: Option<(PathBuf, PathBuf)>,
    pub replicas: Option<usize>,
}

impl NatsSettings {
    /// `None` for a single gateway.
    pub fn of(settings: &Settings) -> Result<Option<Self>, String> {
        let files = [
            &settings.nats_credentials,
            &settings.nats_ca,
            &settings.nats_cert,
            &settings.nats_key,
        ];
        if settings.nats.is_empty() {
            let has_more = files.iter().any(|it| it.is_some()) || settings.nats_name.is_some();
            let lacking = "the other NATS settings need the servers too; add --nats URL[,URL]";
            return if has_more { Err(lacking.into()) } else { Ok(None) };
        }
        let [credentials, ca, cert, key] = files
            .map(|it| it.as_ref().map(|path| std::path::absolute(path).unwrap_or(path.clone())));
        if cert.is_some() != key.is_some() {
            return Err("--nats-cert and --nats-key go together; give both".into());
        }
        let name = settings.nats_name.clone().unwrap_or_else(|| DEFAULT_NAME.into());
        let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        if !(1..=NAME_BYTES).contains(&name.len()) || !name.bytes().all(fits) {
            return Err(format!("--nats-name must be 1 to {NAME_BYTES} letters, digits, _ and -"));
        }
        let replicas = settings.nats_replicas;
        if replicas.is_some_and(|count| !(1..=5).contains(&count)) {
            return Err("--nats-replicas must be 1 to 5".into());
        }
        let urls = settings.nats.iter().map(|url| url.trim().to_owned()).collect();
        let nats = Self { urls, name, credentials, ca, identity: cert.zip(key), replicas };
        let is_local = |host: &str| {
            let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
            host == "localhost" || address.is_ok_and(|it| it.is_loopback())
        };
        let outside = nats.servers()?.into_iter().find(|server| !is_local(server.host()));
        match outside.filter(|_| !nats.uses_tls() && !settings.allow_plaintext) {
            Some(server) => Err(format!(
                "commands and results would reach NATS at {} unencrypted; start its URL with tls://, \
                 or add --allow-plaintext if a VPN already encrypts them",
                server.host()
            )),
            None => Ok(Some(nats)),
        }
    }

    /// One sign of TLS asks it of every server.
    pub fn uses_tls(&self) -> bool {
        let is_tls = |url: &String| url.to_ascii_lowercase().starts_with("tls://");
        self.ca.is_some() || self.identity.is_some() || self.urls.iter().any(is_tls)
    }

    /// An error never quotes a URL that may hold a secret.
    pub fn servers(&self) -> Result<Vec<ServerAddr>, String> {
        let parse = |url: &String| {
            if url.contains('@') {
                return Err(
                    "a NATS URL must hold no user, password or token; put them into a file, \
                            and name that with --nats-credentials"
                        .to_owned(),
                );
            }
            let server = url.parse::<ServerAddr>().ok();
            let is_usable = |it: &ServerAddr| {
                let url = it.clone().into_inner();
                ["nats", "tls"].contains(&url.scheme())
                    && url.host_str().is_some_and(|it| !it.is_empty())
            };
            server.filter(is_usable).ok_or_else(|| {
                format!("{url:?} is no NATS URL; write it as nats://HOST:4222 or tls://HOST:4222")
            })
        };
        self.urls.iter().map(parse).collect()
    }
}
