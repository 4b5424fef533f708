//! One service of this machine: finding, controlling and removing it.

use std::fs;
use std::path::PathBuf;

use chela_host::Home;
use chela_host::home::NoHome;

use crate::account::{self, Account};
use crate::app::{self, Packed, SystemKeychain};
use crate::error::{Error, Result};
use crate::launchd::Launchd;
use crate::manager::Manager;
use crate::systemd::Systemd;
use crate::undo::{Undo, remove_if_there};
use crate::{Definition, Kind, Role, Scope, Service, State, contents};

impl Kind {
    /// The text of the unit or plist. It works on any system.
    pub fn render(self, definition: &Definition) -> Result<String> {
        self.manager().render(definition)
    }

    pub(crate) fn manager(self) -> &'static dyn Manager {
        match self {
            Self::Systemd => &Systemd,
            Self::Launchd => &Launchd,
            #[cfg(windows)]
            Self::Windows => &crate::windows::Windows,
        }
    }
}

impl Service {
    /// The service that the caller would install. It fails when no manager is running.
    pub fn of_caller(role: Role) -> Result<Self> {
        let kind = Kind::NATIVE.ok_or(Error::Unsupported(role))?;
        let service = Self { kind, role, scope: Scope::of_caller() };
        service.manager().require(service)?;
        // Unlike root, a Windows administrator is the same user with and without those rights.
        let own = Self { scope: Scope::User, ..service };
        if cfg!(windows) && own.file().is_ok_and(|file| file.exists()) {
            return Ok(own);
        }
        Ok(service)
    }

    /// The caller's own installed service, or else the system's. It runs no program, and opens
    /// three files at most.
    pub fn find(role: Role) -> Result<Option<(Self, Definition)>> {
        let Some(kind) = Kind::NATIVE else { return Ok(None) };
        let own = (cfg!(windows) || Scope::of_caller() == Scope::User).then_some(Scope::User);
        for scope in own.into_iter().chain([Scope::System]) {
            let service = Self { kind, role, scope };
            match service.definition() {
                Ok(Some(definition)) => return Ok(Some((service, definition))),
                Ok(None) | Err(Error::Foreign(_) | Error::NoHome(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// `None` means that it is not installed.
    pub fn definition(self) -> Result<Option<Definition>> {
        self.manager().definition(self)
    }

    /// The unit or plist, or on Windows the file that says what the service runs.
    pub fn file(self) -> Result<PathBuf> {
        self.manager().file(self)
    }

    /// Returns once the service is up.
    pub fn start(self) -> Result<()> {
        self.manager().start(self).map_err(|cause| self.did_not_start(&cause))
    }

    pub fn restart(self) -> Result<()> {
        self.manager().restart(self).map_err(|cause| self.did_not_start(&cause))
    }

    fn did_not_start(self, cause: &Error) -> Error {
        let mut log = Vec::new();
        // The cause is worth reporting even when the log cannot be read.
        let _ = self.read_log(10, false, &mut |line| log.push(line.to_owned()));
        Error::DidNotStart { cause: cause.to_string(), log: log.join("\n") }
    }

    pub(crate) fn refuse_from_inside(self) -> Result<()> {
        if self.manager().holds_caller(self) { Err(Error::FromInside) } else { Ok(()) }
    }

    pub fn stop(self) -> Result<()> {
        self.manager().stop(self)
    }

    pub fn state(self) -> Result<State> {
        self.manager().state(self)
    }

    /// Hands over the last `lines` of the log, and with `follow` each later one.
    pub fn read_log(self, lines: u32, follow: bool, on_line: &mut dyn FnMut(&str)) -> Result<()> {
        self.manager().read_log(self, lines, follow, on_line)
    }

    /// Stops and removes the service. Its home and its user stay.
    pub fn uninstall(self) -> Result<()> {
        self.refuse_from_inside()?;
        self.manager().disable(self)?;
        remove_if_there(&self.file()?)?;
        self.remove_app()?;
        if self.scope == Scope::System {
            let copy = self.program_copy();
            remove_if_there(&copy)?;
            // This fails while the other role's copy is there.
            let _ = copy.parent().map(fs::remove_dir);
        }
        self.manager().reload(self)
    }

    /// Deletes this role's identity, tokens, settings and logs from `home`, and the folder if
    /// nothing else is in it. Returns what is left, or `None` for a folder that this role has
    /// never run in, which is not touched.
    pub fn purge(self, home: &Home) -> Result<Option<Vec<PathBuf>>> {
        contents::has_run_in(home, self.role).then(|| contents::remove(home, self.role)).transpose()
    }

    /// Where a system service's program goes when its user cannot reach the original.
    pub(crate) fn program_copy(self) -> PathBuf {
        cfg_select! {
            windows => crate::places::program_copy(self.role),
            _ => PathBuf::from("/usr/local/lib/chela").join(self.role.name()),
        }
    }

    pub(crate) fn manager(self) -> &'static dyn Manager {
        self.kind.manager()
    }
}

// The app that a Mac's node runs from.
impl Service {
    /// Whether an install makes an app. A gateway needs no grant, and so gets none.
    pub fn has_app(self) -> bool {
        self.kind == Kind::Launchd && self.role == Role::Node
    }

    pub(crate) fn app_path(self) -> Result<PathBuf> {
        let folder = match self.scope {
            Scope::User => std::env::home_dir().ok_or(NoHome)?.join("Applications"),
            // Any admin can write to /Applications, without being root.
            Scope::System => self.manager().system_folder("chela-app"),
        };
        Ok(folder.join("chela.app"))
    }

    /// Copies an upgraded program into the app. Restart the service next: until then it can start
    /// no command. `None` means that there was nothing to do.
    pub fn renew_app(self) -> Result<Option<Packed>> {
        let Some(definition) = self.definition()? else { return Ok(None) };
        let is_outdated = definition.app_state()?.is_some_and(|app| app.is_outdated);
        let Some(app) = definition.app.as_ref().filter(|_| is_outdated) else { return Ok(None) };
        let mut undo = Undo::default();
        let packed = app::pack(&definition.program, app, None, &SystemKeychain, &mut undo)?;
        undo.keep();
        Ok(Some(packed))
    }

    pub(crate) fn remove_app(self) -> Result<()> {
        if !self.has_app() {
            return Ok(());
        }
        let path = self.app_path()?;
        app::remove(&path)?;
        if self.scope == Scope::System {
            let _ = path.parent().map(fs::remove_dir);
        }
        Ok(())
    }
}

impl Definition {
    /// Whether the caller is the user that the service runs as.
    pub fn runs_as_caller(&self) -> bool {
        let Some(user) = &self.user else { return true };
        matches!(Account::named(user), Ok(Some(account)) if account.uid == account::current_uid())
    }
}
