//! `chela gateway`, and the gateway inside `chela run --local` and `chela demo`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};
use chela_host::{Home, local_gateway, settings, signals, supervisor};
use chela_protocol::Secret;
use chela_server::{Auth, AuthMode, Bind, Config, Server, Settings};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

const TOKEN_VARIABLES: [&str; 2] = ["OPENCLAW_GATEWAY_TOKEN", "ZERO_GATEWAY_TOKEN"];
const PASSWORD_VARIABLE: &str = "OPENCLAW_GATEWAY_PASSWORD";

#[derive(clap::Args)]
#[command(after_help = "Each flag is also a key under [gateway] in config.toml.")]
pub struct Args {
    #[command(subcommand)]
    upkeep: Option<crate::backup::Command>,
    /// The port to listen on; 0 takes a free one [default: 18789]
    #[arg(long, value_name = "N", env = "CHELA_GATEWAY_PORT")]
    port: Option<u16>,
    /// An IP address, `loopback`, or `lan` for every address [default: loopback]
    #[arg(long, value_name = "ADDR", env = "CHELA_GATEWAY_BIND")]
    bind: Option<Bind>,
    /// Speak TLS, with a self-signed certificate unless --tls-cert names one
    #[arg(long)]
    tls: bool,
    /// A PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Listen, or reach NATS, beyond loopback without TLS, where a VPN or a proxy encrypts
    #[arg(long, global = true)]
    allow_plaintext: bool,
    /// The address that setup codes give to new devices
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// Node commands to allow besides the usual ones, such as camera.snap,screen.record
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allow_commands: Option<Vec<String>>,
    /// Node commands to block
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    deny_commands: Option<Vec<String>>,
    /// Web pages that may connect, such as https://console.example
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allow_origins: Option<Vec<String>>,
    /// Make devices on this machine wait for approval, like any other
    #[arg(long)]
    no_auto_approve_local: bool,
    /// `secret`, or `none` to ask for no token, on loopback alone [default: secret]
    #[arg(long, value_name = "MODE")]
    auth: Option<AuthMode>,
    /// A file that holds the shared token
    #[arg(long, value_name = "FILE", conflicts_with = "token")]
    token_file: Option<PathBuf>,
    /// The shared token. Other users can see it here: prefer --token-file or OPENCLAW_GATEWAY_TOKEN
    #[arg(long)]
    token: Option<Secret>,
    #[command(flatten)]
    nats: crate::nats::Args,
}

impl Args {
    /// Whether it is a backup or a restore, and starts no gateway.
    pub fn is_upkeep(&self) -> bool {
        self.upkeep.is_some()
    }

    fn into_config(self, home: &Home) -> anyhow::Result<Config> {
        let mut settings = self.nats.over(Settings::load(home)?);
        settings.port = self.port.or(settings.port);
        settings.bind = self.bind.unwrap_or(settings.bind);
        settings.tls |= self.tls;
        settings.tls_cert = self.tls_cert.or(settings.tls_cert);
        settings.tls_key = self.tls_key.or(settings.tls_key);
        settings.allow_plaintext |= self.allow_plaintext;
        settings.public_url = self.public_url.or(settings.public_url);
        settings.allow_commands = self.allow_commands.map_or(settings.allow_commands, tidy);
        settings.deny_commands = self.deny_commands.map_or(settings.deny_commands, tidy);
        settings.allow_origins = self.allow_origins.map_or(settings.allow_origins, tidy);
        settings.auto_approve_local &= !self.no_auto_approve_local;
        if self.auth.unwrap_or(settings.auth) == AuthMode::None {
            return Ok(Config::new(settings, Auth::None));
        }

        let token = match (self.token, self.token_file, token_from_environment()) {
            (Some(token), ..) if token.expose().trim().is_empty() => bail!("--token is empty"),
            (Some(token), ..) | (None, None, Some(token)) => Some(token),
            (None, Some(path), _) => Some(read_token(&path)?),
            (None, None, None) => settings.token_file.as_deref().map(read_token).transpose()?,
        };
        let password = secret_variable(PASSWORD_VARIABLE);
        let mut tokens = Vec::from_iter(token);
        if tokens.is_empty() && password.is_none() {
            tokens.push(chela_server::own_token(home)?);
            tracing::info!("the shared token is in {}", local_gateway::token_file(home).display());
        }
        Ok(Config::new(settings, Auth::Secrets { tokens, password }))
    }
}

fn tidy(list: Vec<String>) -> Vec<String> {
    list.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
}

fn secret_variable(name: &str) -> Option<Secret> {
    let value = std::env::var(name).ok()?;
    Some(value.trim()).filter(|text| !text.is_empty()).map(Secret::new)
}

fn token_from_environment() -> Option<Secret> {
    TOKEN_VARIABLES.into_iter().find_map(secret_variable)
}

fn read_token(path: &Path) -> anyhow::Result<Secret> {
    let text = settings::read_text(path)?
        .with_context(|| format!("the token file {} does not exist", path.display()))?;
    match text.trim() {
        token if token.is_empty() || token.contains('\n') => {
            bail!("{} must hold the token as its only line", path.display())
        }
        token => Ok(Secret::new(token)),
    }
}

pub fn run(mut args: Args, home: &Home) -> anyhow::Result<ExitCode> {
    if let Some(command) = args.upkeep.take() {
        let mut settings = args.nats.over(Settings::load(home)?);
        settings.allow_plaintext |= args.allow_plaintext;
        return crate::backup::run(command, home, &settings);
    }
    let config = args.into_config(home)?;
    if let Err(error) = chela_server::raise_descriptor_limit() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    if matches!(config.auth, Auth::None) {
        tracing::warn!("--auth none: every user of this machine has full control of the nodes");
    }
    crate::runtime::block_on(async {
        let mut stop = Box::pin(signals::stop_requested()?);
        let server = tokio::select! {
            server = Server::start(home, config) => server?.reporting_status(),
            _ = &mut stop => return Ok(ExitCode::SUCCESS),
        };
        if let Some(fingerprint) = server.local_address().tls_fingerprint {
            tracing::info!("TLS fingerprint (SHA-256): {fingerprint}");
        }
        let listening = format!("listening on {}", server.url());
        tracing::info!("{listening}");
        supervisor::status(&listening);
        supervisor::ready();
        chela_host::tuning::give_back_start_up();
        let stop = async {
            stop.await;
            supervisor::stopping();
        };
        // As a task, it takes turns with the connections; the watchdog shares its thread.
        tokio::select! {
            served = tokio::spawn(server.serve(stop)) => served?,
            never = supervisor::feed_watchdog() => match never {},
        }
        tracing::info!("stopped");
        Ok(ExitCode::SUCCESS)
    })
}

/// A gateway on the caller's runtime. Dropping it stops it too, without waiting.
pub struct Embedded {
    /// Where it listens, which the address file also says.
    pub url: String,
    /// Its shared token, which the token file also holds.
    pub token: Secret,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

/// Starts a loopback gateway that allows the commands of every device. Without a `port`, here or
/// in config.toml, it takes a free one. No node but `trusted_node` is paired by itself.
pub async fn start_embedded(
    home: &Home,
    port: Option<u16>,
    trusted_node: Option<&str>,
) -> anyhow::Result<Embedded> {
    let mut settings = Settings::load(home)?;
    settings.port = port.or(settings.port).or(Some(0));
    (settings.bind, settings.public_url) = (Bind::LOOPBACK, None);
    (settings.tls, settings.tls_cert, settings.tls_key) = (false, None, None);
    if !settings.nats.is_empty() {
        bail!(
            "config.toml makes this home's gateway one of a cluster; run `chela gateway`, or use another --home"
        );
    }
    let media = ["camera.snap", "camera.clip", "screen.record", "computer.act"];
    settings.allow_commands.extend(media.map(String::from));

    let token = chela_server::own_token(home)?;
    // Operator commands prefer a secret in the environment to the token file.
    let tokens = token_from_environment().into_iter().chain([token.clone()]).collect();
    let auth = Auth::Secrets { tokens, password: secret_variable(PASSWORD_VARIABLE) };
    let trusted_node = trusted_node.map(str::to_owned);
    let server =
        Server::bind(home, Config { settings, auth, hold_local_nodes: true, trusted_node })?;

    let url = server.url();
    tracing::info!("gateway listening on {url}");
    let (stop, stopped) = oneshot::channel();
    let task = tokio::spawn(server.serve(async { drop(stopped.await) }));
    Ok(Embedded { url, token, stop, task })
}

impl Embedded {
    /// Tells the clients, closes their connections and frees the port.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}
