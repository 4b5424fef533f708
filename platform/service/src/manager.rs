//! What chela asks of a service manager.

use std::path::{Path, PathBuf};

use chela_host::settings;
use serde::Serialize;

use crate::account::Account;
use crate::error::Result;
use crate::undo::Undo;
use crate::{Definition, Role, Service};

/// How a service is doing, as its manager sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct State {
    pub running: bool,
    /// In the manager's own words.
    pub state: String,
    pub pid: Option<u32>,
    /// The line that the service last reported.
    pub status: Option<String>,
    pub restarts: Option<u32>,
    pub starts_at_boot: bool,
    /// The command that makes it start at boot, where it could and does not.
    pub boot_fix: Option<String>,
}

pub(crate) type OnLine<'a> = &'a mut dyn FnMut(&str);

pub(crate) trait Manager {
    fn render(&self, definition: &Definition) -> Result<String>;
    /// The unit or plist that an install writes.
    fn file(&self, service: Service) -> Result<PathBuf>;
    /// Where a package's own definition shows once someone has enabled it.
    fn packaged_file(&self, service: Service) -> Option<PathBuf>;
    /// `None` means that the service is not installed.
    fn definition(&self, service: Service) -> Result<Option<Definition>> {
        // A sandbox, or a HOME that is another user's, can hide the file: it is then not ours.
        let seen = Some(self.file(service)?).filter(|file| file.exists());
        let Some(file) = seen.or_else(|| self.packaged_file(service)) else { return Ok(None) };
        settings::read_text(&file)?.map(|text| Definition::from_file(&file, &text)).transpose()
    }
    fn system_folder(&self, name: &str) -> PathBuf;
    fn dedicated_user(&self, role: Role) -> String;
    fn create_user(&self, name: &str, folder: &Path, undo: &mut Undo) -> Result<()>;

    /// Fails when the manager is not running.
    fn require(&self, service: Service) -> Result<()>;
    /// Readies the manager for an install.
    fn prepare(&self, service: Service, undo: &mut Undo) -> Result<()>;
    /// Makes the service's file take effect, now and at boot.
    fn enable(&self, service: Service, account: &Account, undo: &mut Undo) -> Result<()>;
    /// Stops the service, and keeps it from starting at boot.
    fn disable(&self, service: Service) -> Result<()>;
    /// Has the manager notice that the service's file has gone or changed.
    fn reload(&self, service: Service) -> Result<()>;
    /// Returns once the service is up.
    fn start(&self, service: Service) -> Result<()>;
    fn stop(&self, service: Service) -> Result<()>;
    /// In one request, so that it also works for a caller whom the stop ends.
    fn restart(&self, service: Service) -> Result<()>;
    /// Whether this process is one of the service's own.
    fn holds_caller(&self, service: Service) -> bool;
    fn state(&self, service: Service) -> Result<State>;
    fn read_log(&self, service: Service, lines: u32, follow: bool, on_line: OnLine) -> Result<()>;
}
