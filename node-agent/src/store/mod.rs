//! What a node keeps between runs: its key and its tokens.

pub(crate) mod credentials;
pub mod identity;
pub(crate) mod shared_secret;

use std::path::{Path, PathBuf};
use std::time::Duration;

use chela_host::files::{self, FileError, FileLock};
use chela_host::keyring::KeyringError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

const MAX_FILE_BYTES: u64 = 1024 * 1024;
/// The holder may be waiting for a keyring.
const LOCK_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{} is damaged ({problem}), and was left as it is; restore it from a backup, or move it away and pair again", path.display())]
    Damaged { path: PathBuf, problem: String },
    #[error("{} has format version {found}, and this chela reads up to {known}; upgrade chela", path.display())]
    Newer { path: PathBuf, found: u32, known: u32 },
    #[error("the node's key is in the system's keyring, but {cause}; no new key was made. Log in or unlock the keyring and try again. `chela identity move file` then frees the node from it. To start over as a new device, move {} away", path.display())]
    KeyOutOfReach { path: PathBuf, cause: KeyringError },
    #[error("cannot put the key into the keyring: {0}; unlock it, or use `--key-store file`")]
    KeyringRefused(KeyringError),
}

pub(crate) fn check_version(path: &Path, found: u32, known: u32) -> Result<(), StoreError> {
    if found > known { Err(StoreError::Newer { path: path.into(), found, known }) } else { Ok(()) }
}

/// Reads a JSON file with a `version`. Errors give a position, never content, which is secret.
fn read<T: DeserializeOwned>(path: &Path, known: u32) -> Result<Option<T>, StoreError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Some(bytes) = files::read_bounded(path, MAX_FILE_BYTES)?.map(Zeroizing::new) else {
        return Ok(None);
    };
    let damaged = |error: serde_json::Error| StoreError::Damaged {
        path: path.into(),
        problem: format!("at line {}, column {}", error.line(), error.column()),
    };
    check_version(
        path,
        serde_json::from_slice::<Versioned>(&bytes).map_err(damaged)?.version,
        known,
    )?;
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

fn write(path: &Path, content: &impl Serialize) -> Result<(), StoreError> {
    let json =
        serde_json::to_vec_pretty(content).map_err(|e| FileError::on("write", path)(e.into()))?;
    Ok(files::write_private(path, &Zeroizing::new(json))?)
}

/// Guards reading, changing and writing back the file at `path`.
fn lock(path: &Path) -> Result<FileLock, StoreError> {
    Ok(FileLock::take(&path.with_extension("lock"), LOCK_PATIENCE)?)
}
