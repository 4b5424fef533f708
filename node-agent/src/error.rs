//! Why a node cannot start, pair or go on.

use std::io;
use std::path::PathBuf;

use chela_host::files::FileError;

use crate::{ConfigError, StoreError};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("another node already runs in {}; see `chela status`, or give this one its own --home", .0.display())]
    HomeInUse(PathBuf),
    #[error("cannot watch for the machine's waking: {0}")]
    WakeWatch(io::Error),
    #[error("{0}")]
    NotPaired(String),
}
