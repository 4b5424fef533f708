//! Which home a command works in.

use std::path::PathBuf;

use anyhow::bail;
use chela_host::{Home, facts};
pub use chela_service::Role;
use chela_service::{Definition, Service};

use crate::output::printable;

/// What gives the rights to a system service.
pub const SUDO: &str = if cfg!(windows) { "an administrator's terminal" } else { "sudo" };

#[derive(clap::Args)]
pub struct HomeChoice {
    /// Keep config and state in this folder [default: an installed service's, else your own]
    #[arg(long = "home", env = "CHELA_HOME", global = true, value_name = "DIR")]
    pub named: Option<PathBuf>,
}

impl HomeChoice {
    /// The node's home: the one named, else the installed service's, else the user's own.
    /// In another user's home, root becomes that user, whose settings it is about to obey.
    pub fn resolve(&self) -> anyhow::Result<Home> {
        let service = self.installed(Role::Node)?;
        let groups = service.as_ref().map(|service| service.groups.clone()).unwrap_or_default();
        as_its_owner(self.or_of(service)?, &groups)
    }

    /// The home for an operator's commands: that of a gateway on this machine, if there is one.
    /// Root stays root, to save photos where it likes, so read the settings under `as_owner_of`.
    pub fn resolve_for_operator(&self) -> anyhow::Result<Home> {
        // Only one's own node can hold the gateway: the commands of any other could fake one.
        let holds_gateway = |node: &Definition| {
            node.runs_as_caller() && node.home().is_ok_and(|home| home.gateway_dir().exists())
        };
        match self.installed(Role::Gateway)? {
            None => self.or_of(self.installed(Role::Node)?.filter(holds_gateway)),
            gateway => self.or_of(gateway),
        }
    }

    /// The home for `chela run` or `chela gateway`. Root must name a service's home to run in it.
    pub fn resolve_to_run(&self, role: Role) -> anyhow::Result<Home> {
        match self.installed(role)? {
            Some(service) if facts::is_administrator() && !service.runs_as_caller() => bail!(
                "this machine has that as a service already; start it with `chela service start{}`, \
                 or give another one its own folder with --home",
                role_flag(role)
            ),
            service => as_its_owner(self.or_of(service.filter(Definition::runs_as_caller))?, &[]),
        }
    }

    /// The home of this machine's gateway service, unless a home is named.
    pub fn of_gateway_service(&self) -> Option<Home> {
        self.installed(Role::Gateway).ok()??.home().ok()
    }

    fn installed(&self, role: Role) -> anyhow::Result<Option<Definition>> {
        let found = if self.named.is_some() { None } else { Service::find(role)? };
        Ok(found.map(|(_, definition)| definition))
    }

    fn or_of(&self, service: Option<Definition>) -> anyhow::Result<Home> {
        if let Some(service) = service {
            let home = service.home()?;
            if facts::is_administrator() || service.runs_as_caller() {
                return Ok(home);
            }
            let folder = home.state_dir().to_string_lossy();
            note!(
                "note: using your own home; for the service's, {}, use {SUDO}",
                printable(&folder)
            );
        }
        if let Some(folder) = &self.named {
            return Ok(Home::at(folder));
        }
        let home = Home::of_user()?;
        note_needless_sudo(&home);
        Ok(home)
    }
}

fn note_needless_sudo(roots: &Home) {
    let Some(user) = std::env::var("SUDO_USER").ok().filter(|_| facts::is_root()) else { return };
    let is_used =
        |home: &Home| chela_agent::identity::file(home).exists() || home.gateway_dir().exists();
    let theirs = chela_service::folder_of_user(&user).map(|folder| Home::under(&folder));
    if !is_used(roots) && theirs.as_ref().is_some_and(is_used) {
        note!(
            "note: using root's home, which is empty; for that of {}, leave sudo out",
            printable(&user)
        );
    }
}

fn as_its_owner(home: Home, groups: &[String]) -> anyhow::Result<Home> {
    chela_service::become_owner_of(home.state_dir(), groups)?;
    Ok(home)
}

/// What to add to a `chela service` command for it to act on `role`.
pub fn role_flag(role: Role) -> &'static str {
    match role {
        Role::Node => "",
        Role::Gateway => " --gateway",
    }
}
