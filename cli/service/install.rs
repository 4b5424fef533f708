use std::path::Path;

use anyhow::{Context, bail, ensure};
use chela_agent::{Config, identity};
use chela_capabilities::devices::Device;
use chela_host::{Home, files, local_gateway, settings};
use chela_protocol::Secret;
use chela_service::{Choices, Definition, Devices, Install, Role, Scope, Service};
use clap::Parser;

use super::{command_line, shown};
use crate::home::HomeChoice;
use crate::node_flags::NodeArgs;
use crate::output::printable;

/// These can hold a password, so they are not written into a service's file.
const NOT_PASSED_ON: [&str; 9] = [
    "HTTPS_PROXY",
    "https_proxy",
    "ALL_PROXY",
    "all_proxy",
    "WS_PROXY",
    "ws_proxy",
    "WSS_PROXY",
    "wss_proxy",
    "OPENCLAW_PROXY_URL",
];

#[derive(clap::Args, Debug, Clone, Default)]
pub struct InstallArgs {
    /// Run the system service as this user [default: a dedicated one, made if need be]
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// On a Mac: sign chela.app with this identity, or - for none [default: the last, else the best]
    #[arg(long, value_name = "IDENTITY")]
    pub sign: Option<String>,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    service: InstallArgs,
    /// With --gateway: the options for `chela gateway`
    #[arg(last = true, value_name = "GATEWAY OPTIONS")]
    gateway_options: Vec<String>,
    #[command(flatten)]
    settings: NodeArgs,
}

pub fn run(args: &Args, role: Role, home: &HomeChoice) -> anyhow::Result<()> {
    let mut flags = args.settings.to_config();
    if role == Role::Gateway {
        return install_gateway(args, flags, home);
    }
    ensure!(args.gateway_options.is_empty(), "options after `--` are the gateway's; add --gateway");
    // A system service gets the token itself, since such a file is seldom its user's to read.
    if Scope::of_caller() == Scope::System {
        read_token_file(&mut flags)?;
    }
    install_node(&args.service, flags.enable.as_deref(), home, |home| Ok(flags.save(home)?))
}

/// Installs and starts the node's service, after `prepare` has filled its home, with the rights of
/// the service's user. When any step fails, `prepare` too, all of them are taken back.
pub fn install_node(
    args: &InstallArgs,
    enable: Option<&[Device]>,
    home: &HomeChoice,
    prepare: impl FnOnce(&Home) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut install = begin(Role::Node, args, home, Vec::new(), wanted_devices(enable, home))?;
    let app = install.pack_app(args.sign.as_deref())?;
    if let Some(home) = install.home_of_caller() {
        free_key(home)?;
    }
    let config = install.fill(|home| {
        identity::load_or_create(home, identity::KeyStoreChoice::File)?;
        free_key(home)?;
        prepare(home)?;
        anyhow::Ok(Config::load(home)?)
    })??;
    let devices = devices(config.enable.as_deref());
    let reads: Vec<&Path> = config.token_file.iter().chain(&config.ca_file).map(|p| &**p).collect();
    let (service, definition) = install.finish(devices, &reads)?;
    report(service, &definition)?;
    app.iter().for_each(super::app::report);
    if config.enable.iter().flatten().any(|device| *device == Device::Input) {
        note!("warning: input is on: {}", chela_capabilities::devices::INPUT_WARNING);
    }
    if cfg!(windows) && devices.any() && service.scope == Scope::System {
        note!(
            "warning: a Windows service cannot use camera, screen or mic; uninstall it, and pair again with --service and --enable, for a task at logon"
        );
    } else if devices.screen && service.scope == Scope::System {
        note!(
            "warning: a system service cannot see a desktop; for the screen, install without sudo"
        );
    }
    if let Some(name) = NOT_PASSED_ON.iter().find(|name| std::env::var_os(name).is_some()) {
        note!(
            "warning: {name} is not passed on; set it in the service's environment if it is needed"
        );
    }
    Ok(())
}

fn install_gateway(args: &Args, mut flags: Config, home: &HomeChoice) -> anyhow::Result<()> {
    let names = flags.host.is_some() || flags.display_name.is_some() || flags.node_id.is_some();
    let for_a_node =
        names || flags.exec.is_some() || flags.enable.is_some() || flags.commands.is_some();
    ensure!(!for_a_node, "that is a node's setting; put the options of `chela gateway` after `--`");
    ensure!(
        flags.tls != Some(false),
        "to turn TLS off, give the gateway's other options again after `--`"
    );
    let port = flags.port.map(|port| format!("--port={port}"));
    let tls = (flags.tls == Some(true)).then(|| "--tls".to_owned());
    let options: Vec<_> = port.into_iter().chain(tls).chain(args.gateway_options.clone()).collect();
    check_gateway_options(&options)?;
    read_token_file(&mut flags)?;

    let earlier = Service::of_caller(Role::Gateway)?.definition()?.map(|old| old.args);
    let mut install = begin(Role::Gateway, &args.service, home, options, Devices::default())?;
    if let Some(token) = &flags.token {
        let line = format!("{}\n", token.expose().trim());
        install.fill(|home| {
            files::write_private(&local_gateway::token_file(home), line.as_bytes())
        })??;
    }
    let (service, definition) = install.finish(Devices::default(), &[])?;
    report(service, &definition)?;
    if let Some(earlier) = earlier.filter(|old| !old.is_empty() && *old != definition.args) {
        note!("warning: the new options replace all of these: {}", printable(&earlier.join(" ")));
    }
    if flags.password.is_some() {
        note!("warning: OPENCLAW_GATEWAY_PASSWORD is not passed on; the service uses a token");
    }
    Ok(())
}

#[derive(Parser)]
struct GatewayOptions {
    #[command(flatten)]
    args: crate::gateway::Args,
}

/// These go into the service's file and its argv, which every user can read.
pub fn check_gateway_options(options: &[String]) -> anyhow::Result<()> {
    for option in options {
        if let Some(name @ ("--token" | "--password" | "--home")) = option.split('=').next() {
            bail!("{name} cannot stand after `--`; give --token-file or --home before it");
        }
    }
    let words = std::iter::once("gateway").chain(options.iter().map(String::as_str));
    let parsed = GatewayOptions::try_parse_from(words).map_err(|error| {
        let text = error.to_string();
        let problem = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
        anyhow::anyhow!("{problem}; see `chela gateway --help`")
    })?;
    if parsed.args.is_upkeep() {
        bail!("a service runs the gateway; leave `backup` and `restore` out of its options");
    }
    Ok(())
}

fn read_token_file(flags: &mut Config) -> anyhow::Result<()> {
    let Some(file) = flags.token_file.take() else { return Ok(()) };
    let token = settings::read_text(&file)?.filter(|text| !text.trim().is_empty());
    let lacking = || format!("the token file {} is missing or empty", file.display());
    flags.token = Some(Secret::new(token.with_context(lacking)?));
    Ok(())
}

fn begin(
    role: Role,
    InstallArgs { user, sign }: &InstallArgs,
    home: &HomeChoice,
    args: Vec<String>,
    devices: Devices,
) -> anyhow::Result<Install> {
    super::app::check_signer(sign.as_deref(), role)?;
    let choices = Choices { home: home.named.clone(), user: user.clone(), args };
    let mut install = Install::begin_with(role, choices, devices)?;
    if let Some(earlier) = install.earlier_home() {
        note!("moving the settings and keys in {} to the service", shown(earlier.state_dir()));
        if role == Role::Node {
            free_key(&earlier)?;
        }
        install.adopt(earlier)?;
    }
    Ok(install)
}

/// A service starts before any login has unlocked a keyring.
fn free_key(home: &Home) -> anyhow::Result<()> {
    if identity::file(home).exists() {
        identity::move_key_to_file(home)?;
    }
    Ok(())
}

/// As the flags say, or else the caller's saved settings. Only Windows needs to know in advance.
fn wanted_devices(enable: Option<&[Device]>, home: &HomeChoice) -> Devices {
    let own = home.named.as_ref().map(Home::at).or_else(|| Home::of_user().ok());
    let saved = own.filter(|_| cfg!(windows)).and_then(|home| Config::load(&home).ok()?.enable);
    devices(enable.or(saved.as_deref()))
}

pub fn devices(enabled: Option<&[Device]>) -> Devices {
    let on = |device| enabled.unwrap_or_default().contains(&device);
    Devices { camera: on(Device::Camera), microphone: on(Device::Mic), screen: on(Device::Screen) }
}

fn report(service: Service, definition: &Definition) -> anyhow::Result<()> {
    let user = definition.user.as_deref().map(|user| format!(" as {}", printable(user)));
    note!("installed {} and started it{}", shown(&service.file()?), user.unwrap_or_default());
    note!("its home is {}", shown(definition.home()?.state_dir()));
    if chela_host::program::lasting_path().is_ok_and(|original| original != definition.program) {
        note!(
            "that user cannot reach this program, so it runs the copy {}; install again after an upgrade",
            shown(&definition.program)
        );
    }
    if let Some(fix) = service.state()?.boot_fix {
        note!("warning: it runs only while you are logged in; to start it at boot, run: {fix}");
    }
    note!("see how it is doing with: {}", command_line(service, "status"));
    Ok(())
}
