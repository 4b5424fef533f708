//! What the owner chooses: the `[gateway]` table of config.toml, and the shared secret.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use chela_host::{Home, files, local_gateway, random, settings};
use chela_protocol::connect::LinkPolicy;
use chela_protocol::{DEFAULT_MAX_PAYLOAD, Secret};
use serde::Deserialize;
use tokio_tungstenite::tungstenite::http::Uri;

use crate::StartError;
use crate::program::Program;

/// All that a gateway starts from.
#[derive(Debug, Clone)]
pub struct Config {
    pub settings: Settings,
    pub auth: Auth,
    /// Whether local nodes wait for approval even where local operators do not.
    pub hold_local_nodes: bool,
    /// A device that passes both stages of pairing by itself, as a local node.
    pub trusted_node: Option<String>,
}

/// The `[gateway]` table. docs/reference/gateway.md describes each key.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    pub port: Option<u16>,
    pub health_port: Option<u16>,
    pub load_balancers: Vec<IpAddr>,
    pub bind: Bind,
    pub public_url: Option<String>,
    pub tls: bool,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub pin_certificate: bool,
    pub allow_plaintext: bool,
    pub auth: AuthMode,
    pub token_file: Option<PathBuf>,
    pub metrics_token_file: Option<PathBuf>,
    pub auto_approve_local: bool,
    pub allow_commands: Vec<String>,
    pub deny_commands: Vec<String>,
    pub allow_origins: Vec<String>,
    pub console: bool,
    /// The servers of a cluster's NATS. With none, the gateway stands alone.
    #[serde(deserialize_with = "one_or_more")]
    pub nats: Vec<String>,
    pub nats_credentials: Option<PathBuf>,
    pub nats_ca: Option<PathBuf>,
    pub nats_cert: Option<PathBuf>,
    pub nats_key: Option<PathBuf>,
    pub nats_name: Option<String>,
    pub nats_replicas: Option<usize>,
    pub(crate) on_pending: Option<Program>,
    pub skill_bins: Vec<String>,
    pub tick_interval_ms: u64,
    pub pairing_expiry_ms: u64,
    pub connect_timeout_ms: u64,
    pub frame_stall_ms: u64,
    pub history_rows: u32,
    pub history_mib: u32,
    pub history_days: u32,
    pub max_payload: usize,
    pub max_buffered_bytes: Option<usize>,
    pub max_connections: usize,
    pub max_unauthenticated: usize,
    pub max_pending_requests: usize,
}

/// A list, or one text as the flag takes it.
fn one_or_more<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a URL, or a list of URLs")]
    enum Written {
        One(String),
        More(Vec<String>),
    }
    Ok(match Written::deserialize(input)? {
        Written::One(text) => text.split(',').map(str::to_owned).collect(),
        Written::More(urls) => urls,
    })
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            port: None,
            health_port: None,
            load_balancers: Vec::new(),
            bind: Bind::LOOPBACK,
            public_url: None,
            tls: false,
            tls_cert: None,
            tls_key: None,
            pin_certificate: true,
            allow_plaintext: false,
            auth: AuthMode::Secret,
            token_file: None,
            metrics_token_file: None,
            auto_approve_local: true,
            allow_commands: Vec::new(),
            deny_commands: Vec::new(),
            allow_origins: Vec::new(),
            console: true,
            nats: Vec::new(),
            nats_credentials: None,
            nats_ca: None,
            nats_cert: None,
            nats_key: None,
            nats_name: None,
            nats_replicas: None,
            on_pending: None,
            skill_bins: Vec::new(),
            tick_interval_ms: 30_000,
            pairing_expiry_ms: 5 * 60 * 1000,
            connect_timeout_ms: 10_000,
            frame_stall_ms: 30_000,
            history_rows: 100_000,
            history_mib: 64,
            history_days: 90,
            max_payload: DEFAULT_MAX_PAYLOAD,
            max_buffered_bytes: None,
            max_connections: 20_000,
            max_unauthenticated: 512,
            max_pending_requests: 16_384,
        }
    }
}

impl Settings {
    /// Reads the `[gateway]` table of the home's config.toml. Its paths start at that file's folder.
    pub fn load(home: &Home) -> Result<Self, StartError> {
        #[derive(Deserialize)]
        struct File {
            #[serde(default)]
            gateway: Settings,
        }
        let file = settings::SettingsFile::config(home);
        let parse = |text: Option<&str>| {
            settings::parse_toml::<File>(file.path(), text.unwrap_or_default())
        };
        let mut table = file.read(parse)?.gateway;
        let paths = [&mut table.tls_cert, &mut table.tls_key, &mut table.token_file];
        let nats = [
            &mut table.nats_credentials,
            &mut table.nats_ca,
            &mut table.nats_cert,
            &mut table.nats_key,
        ];
        for path in paths.into_iter().chain(nats).chain([&mut table.metrics_token_file]).flatten() {
            *path = home.config_dir().join(&path);
        }
        if let Some(program) = &mut table.on_pending {
            program.start_at(home.config_dir());
        }
        Ok(table)
    }

    pub(crate) fn uses_tls(&self) -> bool {
        self.tls || self.tls_cert.is_some()
    }

    pub(crate) fn tick(&self) -> Duration {
        Duration::from_millis(self.tick_interval_ms)
    }

    pub(crate) fn frame_stall(&self) -> Duration {
        Duration::from_millis(self.frame_stall_ms)
    }

    pub(crate) fn link_policy(&self) -> LinkPolicy {
        let usual = 2 * self.max_payload.max(DEFAULT_MAX_PAYLOAD);
        LinkPolicy {
            max_payload: self.max_payload,
            max_buffered_bytes: self.max_buffered_bytes.unwrap_or(usual),
            tick_interval_ms: self.tick_interval_ms,
        }
    }

    fn check_ranges(&self) -> Result<(), String> {
        const HOUR_MS: u64 = 60 * 60 * 1000;
        let within = |key: &str, value: u64, least: u64, most: u64| {
            (least..=most).contains(&value).then_some(()).ok_or_else(|| {
                format!("[gateway] {key} is {value}; set it to between {least} and {most}")
            })
        };
        within("tick_interval_ms", self.tick_interval_ms, 10, HOUR_MS)?;
        within("pairing_expiry_ms", self.pairing_expiry_ms, 10, 7 * 24 * HOUR_MS)?;
        within("connect_timeout_ms", self.connect_timeout_ms, 10, HOUR_MS)?;
        within("frame_stall_ms", self.frame_stall_ms, 10, HOUR_MS)?;
        within("history_rows", self.history_rows.into(), 1, 10_000_000)?;
        within("history_mib", self.history_mib.into(), 1, 16_384)?;
        within("history_days", self.history_days.into(), 1, 3650)?;
        within("max_payload", self.max_payload as u64, 4096, 128 << 20)?;
        let buffered = self.link_policy().max_buffered_bytes as u64;
        within("max_buffered_bytes", buffered, self.max_payload as u64, 1 << 30)?;
        within("max_connections", self.max_connections as u64, 1, 1 << 20)?;
        within("max_unauthenticated", self.max_unauthenticated as u64, 1, 1 << 16)?;
        within("max_pending_requests", self.max_pending_requests as u64, 1, 1 << 20)
    }
}

impl Config {
    pub fn new(settings: Settings, auth: Auth) -> Self {
        Self { settings, auth, hold_local_nodes: false, trusted_node: None }
    }

    /// Refuses settings that are out of range, or unsafe together.
    pub(crate) fn check(&self) -> Result<(), String> {
        let settings = &self.settings;
        settings.check_ranges()?;
        let Bind(address) = settings.bind;
        if !address.is_loopback() && matches!(self.auth, Auth::None) {
            return Err(format!(
                "--auth none is for loopback alone, not {address}; drop --auth none, or --bind"
            ));
        }
        if !address.is_loopback() && !settings.uses_tls() && !settings.allow_plaintext {
            return Err(format!(
                "on {address}, tokens and commands would cross the network unencrypted; add --tls, \
                 or --allow-plaintext if a VPN or a proxy already encrypts them"
            ));
        }
        if settings.tls_cert.is_some() != settings.tls_key.is_some() {
            return Err("--tls-cert and --tls-key go together; give both".into());
        }
        let commands = settings.allow_commands.iter().chain(&settings.deny_commands);
        let is_name = |name: &&String| {
            let fits = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
            !name.is_empty() && name.chars().all(fits)
        };
        if let Some(odd) = commands.into_iter().find(|name| !is_name(name)) {
            return Err(format!(
                "{odd:?} is not a command; list whole names, as in camera.snap,screen.record"
            ));
        }
        settings.public_url.as_deref().map_or(Ok(()), check_public_url)
    }
}

/// The address to listen on: an IP address, `loopback` or `lan`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Bind(pub(crate) IpAddr);

impl Bind {
    pub const LOOPBACK: Self = Self(IpAddr::V4(Ipv4Addr::LOCALHOST));
}

impl FromStr for Bind {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "loopback" | "localhost" => Ok(Self::LOOPBACK),
            "lan" => Ok(Self(Ipv4Addr::UNSPECIFIED.into())),
            address => (address.trim_start_matches('[').trim_end_matches(']').parse().map(Self))
                .map_err(|_| "expected an IP address without a port, loopback or lan"),
        }
    }
}

impl TryFrom<String> for Bind {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AuthMode {
    #[serde(alias = "token", alias = "password")]
    Secret,
    None,
}

impl FromStr for AuthMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "secret" | "token" | "password" => Ok(Self::Secret),
            "none" => Ok(Self::None),
            _ => Err("expected secret or none"),
        }
    }
}

/// What a client must know, unless it holds a device token or a setup code.
#[derive(Debug, Clone)]
pub enum Auth {
    None,
    /// Any one of these will do.
    Secrets {
        tokens: Vec<Secret>,
        password: Option<Secret>,
    },
}

/// The token that the gateway of `home` keeps for itself. The first call makes it.
pub fn own_token(home: &Home) -> Result<Secret, StartError> {
    let path = local_gateway::token_file(home);
    // Two gateways that start at once must not end up with different tokens.
    let _lock = files::FileLock::take(&path.with_extension("lock"), Duration::from_secs(5))?;
    if let Some(text) = settings::read_text(&path)?.filter(|text| !text.trim().is_empty()) {
        return Ok(Secret::new(text.trim()));
    }
    let token = Secret::new(random::token().map_err(StartError::Random)?);
    files::write_private(&path, format!("{}\n", token.expose()).as_bytes())?;
    Ok(token)
}

pub(crate) fn check_public_url(url: &str) -> Result<(), String> {
    let is_usable = |uri: Uri| {
        matches!(uri.scheme_str(), Some("ws" | "wss"))
            && uri.authority().is_some_and(|it| !it.host().is_empty() && !it.as_str().contains('@'))
    };
    if url.len() <= 2048 && url.parse().is_ok_and(is_usable) {
        return Ok(());
    }
    Err("the public URL must look like wss://host:port, with no user or password".into())
}
