//! Why a policy file cannot be read or changed.

use std::path::PathBuf;

use chela_host::files::FileError;
use chela_host::settings::SettingsError;

#[derive(Debug, thiserror::Error)]
pub enum PolicyError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{}: {problem}", path.display())]
    Invalid { path: PathBuf, problem: String },
    /// An edit that was not made, and why.
    #[error("{0}")]
    Rejected(String),
}
