//! The flags that say which gateway to use, shared by the node and the operator's commands.

use std::path::PathBuf;

use chela_agent::Config;
pub use chela_agent::LoginError;
use chela_client::{Connection, Endpoint, Pin};
use chela_host::Home;
use chela_protocol::Secret;
use chela_protocol::access::Scope;
use chela_protocol::methods::TokenRotated;

#[derive(clap::Args, Debug, Clone, Default)]
#[command(next_help_heading = "Gateway")]
pub struct GatewayArgs {
    /// The gateway's address, or several with commas between [default: the gateway in this home, else ws://127.0.0.1:18789]
    #[arg(long, env = "CHELA_URL", hide_env_values = true)]
    url: Option<String>,
    /// The gateway's host, in place of the one in the address
    #[arg(long)]
    host: Option<String>,
    /// The gateway's port, in place of the one in the address
    #[arg(long)]
    port: Option<u16>,
    /// The path under which a reverse proxy serves the gateway
    #[arg(long, value_name = "PATH")]
    context_path: Option<String>,
    /// Connect with TLS
    #[arg(long, overrides_with = "no_tls")]
    tls: bool,
    /// Connect without TLS
    #[arg(long, overrides_with = "tls")]
    no_tls: bool,
    /// Trust only the certificate with this SHA-256
    #[arg(long, env = "CHELA_TLS_FINGERPRINT", value_name = "SHA256")]
    tls_fingerprint: Option<Pin>,
    /// Trust only the certificates in this PEM or DER file, and those that they issued
    #[arg(long, env = "CHELA_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Send this HTTP header when connecting; can be repeated
    #[arg(long, value_name = "NAME: VALUE")]
    header: Vec<Secret>,
    /// Allow plain ws to a public address, where anyone on the way can read the token
    #[arg(long)]
    allow_plaintext: bool,
    /// Read the gateway's token from this file [env: OPENCLAW_GATEWAY_TOKEN holds the token itself]
    #[arg(long, value_name = "FILE", conflicts_with = "token")]
    token_file: Option<PathBuf>,
    /// The gateway's token; other users can see it in the process list, so prefer --token-file
    #[arg(long)]
    token: Option<Secret>,
}

impl GatewayArgs {
    /// The flags and the environment, as a layer over `config.toml`.
    pub fn to_config(&self) -> Config {
        let args = self.clone();
        let mut config = Config::default();
        let mut urls = addresses(args.url.as_deref().unwrap_or_default()).into_iter();
        (config.url, config.urls) = (urls.next(), urls.collect());
        config.host = args.host;
        config.port = args.port;
        config.context_path = args.context_path;
        config.tls = (args.tls || args.no_tls).then_some(args.tls);
        config.tls_fingerprint = args.tls_fingerprint;
        config.ca_file = args.ca_file;
        config.header = args.header;
        config.allow_plaintext = args.allow_plaintext.then_some(true);
        config.token_file = args.token_file;
        config.token = args.token;
        config.with_secrets_from_environment()
    }
}

/// Splits a list at its commas. One within a path stays, unless a scheme follows it.
fn addresses(list: &str) -> Vec<String> {
    let has_path = |url: &str| url.split_once("://").map_or(url, |(_, rest)| rest).contains('/');
    let mut urls = Vec::<String>::new();
    for piece in list.split(',') {
        match urls.last_mut() {
            Some(last) if has_path(last) && !piece.contains("://") => last.extend([",", piece]),
            _ if piece.is_empty() => {}
            _ => urls.push(piece.into()),
        }
    }
    urls
}

/// An operator's way into the gateway that the flags, the environment or the home name.
pub struct Login(chela_agent::Login);

impl Login {
    pub fn open(home: &Home, args: &GatewayArgs) -> anyhow::Result<Self> {
        Self::with_flags(home, &args.to_config())
    }

    pub fn with_flags(home: &Home, flags: &Config) -> anyhow::Result<Self> {
        // Root must not read whatever file a service's own config names.
        let open = || chela_agent::Login::new(home, flags);
        Ok(Self(chela_service::as_owner_of(home.state_dir(), open)??))
    }

    /// Ignores the flags and the environment.
    pub fn of_home(home: &Home) -> anyhow::Result<Self> {
        Ok(Self(chela_agent::Login::new(home, &Config::default())?))
    }

    pub fn endpoint(&self) -> &Endpoint {
        self.0.endpoint()
    }

    pub async fn connect(&self, scopes: &[Scope], caps: &[&str]) -> Result<Connection, LoginError> {
        self.0.connect(scopes, caps).await
    }

    pub fn keep_rotated(&self, rotated: &TokenRotated) -> Result<bool, LoginError> {
        Ok(self.0.keep_rotated(rotated)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_parts_addresses_unless_it_is_in_a_path() {
        assert_eq!(addresses("a:1,b,"), ["a:1", "b"]);
        assert_eq!(addresses("wss://a/x,y,wss://b/x"), ["wss://a/x,y", "wss://b/x"]);
        assert!(addresses("").is_empty());
    }
}
