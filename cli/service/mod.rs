//! `chela service`: running the node or the gateway under systemd, launchd or Windows.

mod app;
mod control;
mod diagnose;
mod install;
mod print;

use std::process::ExitCode;

use chela_service::Role;
pub use diagnose::diagnose;
pub use install::{InstallArgs, install_node};

use crate::home::{HomeChoice, role_flag};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Install and control the node or the gateway as a service
    Service {
        /// Act on the gateway's service, not the node's
        #[arg(long, global = true)]
        gateway: bool,
        #[command(subcommand)]
        action: Action,
    },
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Save the settings, and start a service that comes back after a reboot
    ///
    /// As root or an administrator this installs a system service, and otherwise one of your own.
    /// On Windows your own is a task at logon, which camera, screen and mic need and get. Run it
    /// again to change a setting. If it fails, it leaves the machine as it was.
    Install(Box<install::Args>),
    /// Stop and remove the service; its identity stays, for a later install
    Uninstall {
        /// Also delete its identity, tokens, settings and audit log
        #[arg(long)]
        purge: bool,
    },
    /// Start the service, and wait until it is up
    Start,
    /// Stop the service, until the next start or reboot
    Stop,
    /// Stop the service and start it again
    Restart,
    /// Show how the service is doing; exits 0 if it runs, 3 if not, and 4 if it is not installed
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the service's log
    Logs(control::LogArgs),
    /// Print the unit or plist that an install would write
    Print(print::Args),
}

pub fn run(command: Command, home: &HomeChoice) -> anyhow::Result<ExitCode> {
    let (role, action) = match command {
        Command::Service { gateway: true, action } => (Role::Gateway, action),
        Command::Service { gateway: false, action } => (Role::Node, action),
    };
    match action {
        Action::Install(args) => install::run(&args, role, home)?,
        Action::Uninstall { purge } => control::uninstall(role, purge, home)?,
        Action::Start => control::start(role)?,
        Action::Stop => control::stop(role)?,
        Action::Restart => control::restart(role)?,
        Action::Status { json } => return control::status(role, json),
        Action::Logs(args) => control::logs(role, &args)?,
        Action::Print(args) => print::run(args, role, home)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// A `chela service` command as the reader has to type it.
fn command_line(service: chela_service::Service, action: &str) -> String {
    let sudo =
        if cfg!(unix) && service.scope == chela_service::Scope::System { "sudo " } else { "" };
    format!("{sudo}chela service {action}{}", role_flag(service.role))
}

fn shown(path: &std::path::Path) -> String {
    crate::output::printable(&path.to_string_lossy()).into_owned()
}
