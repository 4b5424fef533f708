//! The format version that both policy files carry.

use std::path::Path;

use serde::Deserialize;

use super::error::PolicyError;

pub(super) const VERSION: u32 = 1;

/// Read ahead of the rest, since a newer file may have keys that this release does not know.
#[derive(Deserialize)]
pub(super) struct Versioned {
    version: Option<u32>,
}

pub(super) fn check_version(path: &Path, file: Versioned) -> Result<(), PolicyError> {
    let Some(version) = file.version.filter(|&version| version != VERSION) else { return Ok(()) };
    let problem =
        format!("it has version {version}, and this release reads {VERSION}; upgrade chela");
    Err(PolicyError::Invalid { path: path.into(), problem })
}
