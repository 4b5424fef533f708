//! A gateway's state as one file: taken while the gateway runs, and put back into an empty home.
//!
//! The file is a gzipped tar. `manifest.json` comes first, with the format's version and the size
//! and hash of each file that follows.

mod archive;
mod database;
mod error;
mod member;
mod restore;
mod settings;
mod take;

pub use archive::is_backup;
pub use error::BackupError;
pub use restore::{Restored, restore, restore_with};
pub use take::{Taken, take, take_with};
