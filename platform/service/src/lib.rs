//! Installs and controls chela under systemd, launchd and Windows.

mod account;
mod app;
mod contents;
mod control;
mod definition;
mod error;
mod install;
mod launchd;
mod manager;
#[cfg(windows)]
mod places;
mod plan;
mod service;
mod systemd;
mod template;
mod tool;
mod undo;
#[cfg(any(windows, test))]
mod windows;

pub use account::{as_owner_of, become_owner_of, folder_of_user};
pub use app::{AppState, Certificate, Grants, Packed, Signer};
pub use definition::Definition;
pub use error::Error;
pub use install::Install;
pub use manager::State;
pub use plan::{Choices, Devices};
pub use service::{Kind, Role, Scope, Service};

/// Does the work of a Windows service or task. `None` means that this process is neither.
pub fn run_as_keeper() -> Option<std::process::ExitCode> {
    cfg_select! {
        windows => windows::keeper::run(),
        _ => None,
    }
}
