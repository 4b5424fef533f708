use std::path::PathBuf;

use anyhow::ensure;
use chela_agent::Config;
use chela_capabilities::devices::Device;
use chela_service::{Choices, Definition, Kind, Role, Scope};

use super::install::{InstallArgs, check_gateway_options, devices};
use crate::home::HomeChoice;
use crate::node_flags::named;

#[derive(clap::Args)]
pub struct Args {
    manager: Manager,
    /// Whose service it is: user or system [default: system for root, and with --user]
    #[arg(long, value_parser = named::<Scope>, conflicts_with = "user")]
    scope: Option<Scope>,
    #[command(flatten)]
    service: InstallArgs,
    /// Where the program will be [default: where this one is]
    #[arg(long, value_name = "PATH")]
    program: Option<PathBuf>,
    /// The devices to allow for [default: those that config.toml enables]
    #[arg(long, value_name = "LIST", value_delimiter = ',', num_args = 0..=1, value_parser = named::<Device>)]
    enable: Option<Vec<Device>>,
    /// With --gateway: the options for `chela gateway`
    #[arg(last = true, value_name = "GATEWAY OPTIONS")]
    gateway_options: Vec<String>,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum Manager {
    Systemd,
    Launchd,
}

pub fn run(args: Args, role: Role, home: &HomeChoice) -> anyhow::Result<()> {
    let kind = match args.manager {
        Manager::Systemd => Kind::Systemd,
        Manager::Launchd => Kind::Launchd,
    };
    let options = args.gateway_options;
    let allowed = role == Role::Gateway || options.is_empty();
    ensure!(allowed, "options after `--` are the gateway's; add --gateway");
    check_gateway_options(&options)?;

    ensure!(args.service.sign.is_none(), "only an install makes an app to sign; leave out --sign");
    let user = args.service.user;
    let scope =
        args.scope.or(user.as_ref().map(|_| Scope::System)).unwrap_or_else(Scope::of_caller);
    let choices = Choices { home: home.named.clone(), user, args: options };
    let mut definition = Definition::plan(kind, role, scope, choices, None)?;
    if let Some(program) = args.program {
        definition.program = std::path::absolute(program)?;
    }
    if role == Role::Node {
        let enabled = match args.enable {
            None => Config::load(&definition.home()?)?.enable,
            named => named,
        };
        definition.allow(devices(enabled.as_deref()));
    }
    say!("{}", kind.render(&definition)?.trim_end());
    Ok(())
}
