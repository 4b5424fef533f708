//! The audit log: JSON Lines, each holding the hash of the one before.
//!
//! A small `head` file records where the chain starts and ends, so that lines removed from either
//! end show too. It is also the lock between the agent and the command line.

mod entry;
mod head;
mod read;
mod write;

use std::path::{Path, PathBuf};

use chela_host::Home;
use chela_host::files::FileError;
pub use entry::{Entry, Record, Verdict};
pub use read::{Flaw, Line, Verified, read, verify};
pub(crate) use write::AuditLog;

use crate::StoreError;

const VERSION: u32 = 1;
const CURRENT_FILE: &str = "audit.jsonl";

pub fn folder(home: &Home) -> PathBuf {
    home.state_dir().join("audit")
}

/// Records a change that the owner made on the node itself, such as a new rule.
pub fn record_local_change(home: &Home, what: impl Into<String>) -> Result<(), StoreError> {
    let record = Record {
        what: Some(what.into()),
        rule: Some("owner".into()),
        ..Record::new("policy".into(), Verdict::Allowed)
    };
    AuditLog::new(home).append(record).map(drop)
}

/// A retired file is named after its last line, so names sort by age.
fn retired_file(folder: &Path, last_seq: u64) -> PathBuf {
    folder.join(format!("audit-{last_seq:012}.jsonl"))
}

/// The last line's number of each retired file, oldest first.
fn retired_files(folder: &Path) -> Result<Vec<u64>, FileError> {
    let last_seq = |name: &str| name.strip_prefix("audit-")?.strip_suffix(".jsonl")?.parse().ok();
    let entries = folder.read_dir().map_err(FileError::on("list", folder))?;
    let mut ends: Vec<u64> =
        entries.filter_map(|entry| last_seq(entry.ok()?.file_name().to_str()?)).collect();
    ends.sort_unstable();
    Ok(ends)
}

#[cfg(test)]
mod tests;
