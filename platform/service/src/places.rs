//! Where a service's files are on Windows, and how its keeper is called.

use std::path::PathBuf;

use chela_host::home::NoHome;
use chela_host::windows::folders;

use crate::error::Result;
use crate::{Role, Scope, Service};

pub const KEEPER_FLAG: &str = "--keep-service";
/// The keeper sets it to the service's name, and commands inherit it.
pub const INSIDE: &str = "KEPT_BY_CHELA";
const FOLDER: &str = "chela-service";

pub fn keeper_arguments(Service { role, scope, .. }: Service) -> [&'static str; 3] {
    [KEEPER_FLAG, role.name(), if scope == Scope::System { "system" } else { "user" }]
}

/// For a system service, only administrators can write there.
pub fn installation(scope: Scope) -> Result<PathBuf> {
    Ok(if scope == Scope::System { folders::program_files() } else { own()? }.join(FOLDER))
}

pub fn definition(service: Service) -> Result<PathBuf> {
    Ok(installation(service.scope)?.join(service.role.name()).with_extension("txt"))
}

pub fn program_copy(role: Role) -> PathBuf {
    folders::program_files().join(FOLDER).join(role.name()).with_extension("exe")
}

pub fn task_program(role: Role) -> Result<PathBuf> {
    Ok(installation(Scope::User)?.join(format!("{}-keeper.exe", role.name())))
}

/// What the keeper writes: the log, and its report.
pub fn logs(Service { role, scope, .. }: Service) -> Result<PathBuf> {
    let base = if scope == Scope::System { folders::program_data() } else { own()? };
    Ok(base.join(format!("{}-log", role.name())))
}

pub fn system_folder(name: &str) -> PathBuf {
    folders::program_data().join(name)
}

/// The own folder of a system service's user.
pub fn work(role: Role) -> PathBuf {
    system_folder(if role == Role::Node { "chela-work" } else { role.name() })
}

fn own() -> Result<PathBuf> {
    Ok(folders::local_app_data().map_err(|_| NoHome)?)
}
