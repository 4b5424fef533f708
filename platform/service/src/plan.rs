//! Working out the definition that an install would write.

use std::env;
use std::path::{Path, PathBuf};

use chela_host::Home;
use chela_host::files::FileError;

use crate::definition::VERSION;
use crate::error::Result;
use crate::{Definition, Kind, Role, Scope, account};

/// The only variables that go into a service file. None of them can hold a secret.
const KEPT: [&str; 4] = ["PATH", "LANG", "SSL_CERT_FILE", "SSL_CERT_DIR"];
const KEPT_FOR_HOME: [&str; 2] = ["XDG_CONFIG_HOME", "XDG_STATE_HOME"];
const KEPT_FOR_SCREEN: [&str; 4] =
    ["DISPLAY", "WAYLAND_DISPLAY", "XDG_CURRENT_DESKTOP", "XDG_SESSION_TYPE"];

/// The enabled devices that need something of the service.
#[derive(Debug, Clone, Copy, Default)]
pub struct Devices {
    pub camera: bool,
    pub microphone: bool,
    pub screen: bool,
}

impl Devices {
    pub fn any(self) -> bool {
        self.camera || self.microphone || self.screen
    }

    /// The groups that open these devices, of those that this machine has.
    pub fn groups(self) -> Vec<String> {
        let wanted = [(self.camera, "video"), (self.microphone, "audio")];
        let wanted = wanted.into_iter().filter(|&(on, group)| on && account::group_exists(group));
        wanted.map(|(_, group)| group.to_owned()).collect()
    }
}

/// What the installer asked for. What is left open stays as in the installed service, if any.
#[derive(Debug, Clone, Default)]
pub struct Choices {
    pub home: Option<PathBuf>,
    pub user: Option<String>,
    pub args: Vec<String>,
}

impl Definition {
    /// The service that this program would install, with this process's PATH.
    pub fn plan(
        kind: Kind,
        role: Role,
        scope: Scope,
        choices: Choices,
        installed: Option<Self>,
    ) -> Result<Self> {
        let (old_home, old_user, old_args) =
            installed.map(|old| (old.home, old.user, old.args)).unwrap_or_default();
        let mut home = choices.home.map(|named| Home::at(named).state_dir().into()).or(old_home);
        let mut user = choices.user.or(old_user);
        if scope == Scope::System {
            home.get_or_insert_with(|| kind.manager().system_folder(role.name()));
            user.get_or_insert_with(|| kind.manager().dedicated_user(role));
        }
        let program = chela_host::program::lasting_path()
            .map_err(FileError::on("find", Path::new("chela")))?;
        let args = if choices.args.is_empty() { old_args } else { choices.args };
        let (app, groups, environment) = Default::default();
        let mut definition = Self {
            version: VERSION,
            role,
            scope,
            program,
            app,
            home,
            args,
            user,
            groups,
            environment,
        };
        definition.keep_variables(&KEPT);
        if definition.home.is_none() {
            definition.keep_variables(&KEPT_FOR_HOME);
        }
        Ok(definition)
    }

    /// Adds what the service needs to reach `devices`.
    pub fn allow(&mut self, devices: Devices) {
        match self.scope {
            Scope::System => self.groups = devices.groups(),
            Scope::User if devices.screen => self.keep_variables(&KEPT_FOR_SCREEN),
            Scope::User => {}
        }
    }

    fn keep_variables(&mut self, names: &[&'static str]) {
        let set = names.iter().filter_map(|&name| Some((name, env::var(name).ok()?)));
        self.environment.extend(set.filter(|(_, value)| !value.is_empty()));
    }
}
