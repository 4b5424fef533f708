//! Each service runs under a virtual account, which has no password and exists with the service.

use std::path::Path;

use chela_host::files::FileError;
use chela_host::home::NoHome;
use chela_host::windows::security::{self, Sid};

use super::Account;
use crate::Role;
use crate::error::{Error, Result};
use crate::undo::Undo;
use crate::places;

const ROLES: [Role; 2] = [Role::Node, Role::Gateway];
const NOBODY: &str = "S-1-0-0";
/// chela's own files lie far less deep.
const MAX_DEPTH: u32 = 8;

pub fn virtual_account(role: Role) -> String {
    format!(r"NT SERVICE\{}", role.name())
}

/// It follows from the service's name, as `sc showsid` shows. Windows looks it up only once the
/// service exists, and the home is filled before that.
fn id_of(role: Role) -> Sid {
    Sid::known(match role {
        Role::Node => "S-1-5-80-1765193179-2793319854-1471636114-392378357-616734401",
        Role::Gateway => "S-1-5-80-3792529079-395232725-417334515-3412706738-2525678913",
    })
}

impl Account {
    pub fn named(name: &str) -> Result<Option<Self>> {
        let role = ROLES.into_iter().find(|&role| virtual_account(role) == name);
        Ok(role.map(|role| Self { name: name.into(), uid: id_of(role), folder: places::work(role) }))
    }

    pub fn current() -> Result<Self> {
        let uid = Sid::current().map_err(|cause| Error::Lookup("that you are".into(), cause))?;
        Ok(Self { name: uid.to_string(), uid, folder: std::env::home_dir().ok_or(NoHome)? })
    }

    /// A service always runs a copy. Nobody but administrators can change that, and the original
    /// stays free for an upgrade, which Windows refuses while a program runs.
    pub fn can_run(&self, program: &Path) -> bool {
        ROLES.into_iter().any(|role| self.uid == id_of(role) && program == places::program_copy(role))
    }

    pub fn can_read(&self, file: &Path) -> bool {
        let grantees = security::grantees_of(file).unwrap_or_default();
        grantees.iter().any(|grantee| grantee.is_crowd() || *grantee == self.uid)
    }

    /// Administrators stay its owners, and keep their access.
    pub fn take_over(&self, folder: &Path, undo: &mut Undo) -> Result<()> {
        refuse_if_planted(folder)?;
        if owner_of(folder).as_ref() == Some(&self.uid) {
            return Ok(());
        }
        security::restrict(folder, &self.uid).map_err(FileError::on("hand over", folder))?;
        let again = folder.to_owned();
        undo.push(move || security::restrict(&again, &current_uid()));
        // Only now, when nobody else can add to it.
        refuse_planted_contents(folder, 0)
    }
}

/// A folder that an administrator has made in ProgramData lets every user add files, such as a
/// policy. Their owner can still change them after the folder has been restricted.
fn refuse_planted_contents(folder: &Path, depth: u32) -> Result<()> {
    for entry in folder.read_dir().map_err(FileError::on("list", folder))? {
        let entry = entry.map_err(FileError::on("list", folder))?;
        let path = entry.path();
        let owner = security::owner_of(&path).map_err(FileError::on("inspect", &path))?;
        if !ROLES.map(id_of).contains(&owner) {
            refuse_if_planted(&path)?;
        }
        // A link does not count as a folder here.
        if depth < MAX_DEPTH && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            refuse_planted_contents(&path, depth + 1)?;
        }
    }
    Ok(())
}

/// Any user can make a folder in ProgramData, before an administrator does.
pub fn refuse_if_planted(folder: &Path) -> Result<()> {
    let owner = security::owner_of(folder).map_err(FileError::on("inspect", folder))?;
    let is_trusted = owner.is_own_or_systems() || !security::is_administrator();
    if is_trusted { Ok(()) } else { Err(Error::Planted(folder.into())) }
}

pub fn current_uid() -> Sid {
    Sid::current().unwrap_or_else(|_| Sid::known(NOBODY))
}

pub fn group_exists(_: &str) -> bool {
    false
}

/// The service that it has been handed to, or else its owner. What an administrator makes belongs
/// to the whole group, and counts as the caller's.
pub fn owner_of(path: &Path) -> Option<Sid> {
    let grantees = security::grantees_of(path).ok()?;
    let service = ROLES.map(id_of).into_iter().find(|id| grantees.contains(id));
    let owner = service.or_else(|| security::owner_of(path).ok())?;
    Some(if owner.is_own_or_systems() { current_uid() } else { owner })
}

/// Windows lets no process become another user, so an administrator stays one.
pub fn become_owner_of(_: &Path, _: &[String]) -> Result<()> {
    Ok(())
}

/// See [`become_owner_of`].
pub fn as_owner_of<T>(_: &Path, work: impl FnOnce() -> T) -> Result<T> {
    Ok(work())
}
