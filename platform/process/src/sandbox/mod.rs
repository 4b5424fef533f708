//! Limits on what a job and its descendants can reach.

#[cfg(target_os = "linux")]
mod grants;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "linux")]
mod sockets;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// What a job may use, beside the system's programs and libraries.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sandbox {
    pub read: Vec<PathBuf>,
    pub write: Vec<PathBuf>,
    /// Out of reach even inside a path above.
    pub hidden: Vec<PathBuf>,
    pub tcp: bool,
    pub unix_sockets: bool,
}

#[cfg(not(target_os = "linux"))]
impl Sandbox {
    /// Fails, with the reason, where a sandbox cannot be enforced.
    pub fn check_support() -> std::io::Result<()> {
        Err(std::io::Error::other("it needs Landlock, which only Linux has"))
    }

    #[cfg(unix)]
    pub(crate) fn confine(&self, _: &mut std::process::Command) -> std::io::Result<()> {
        Self::check_support()
    }
}
