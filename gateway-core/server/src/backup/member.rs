//! The files that a backup may hold. A name that is none of these is never written.

pub use crate::file_names::{CERTIFICATE, DATABASE, TOKEN};

/// The `[gateway]` table of config.toml.
pub const SETTINGS: &str = "settings.toml";

/// The longest name that a plain tar header holds.
const MAX_NAME_BYTES: usize = 99;

pub fn is_database(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(is_plain)
        && [".sqlite", ".sqlite3", ".db"].iter().any(|ending| name.ends_with(ending))
}

pub fn is_member(name: &str) -> bool {
    is_database(name) || [TOKEN, CERTIFICATE, SETTINGS].contains(&name)
}

/// What a gateway makes again by itself.
pub fn is_transient(name: &str) -> bool {
    let endings = [".lock", "-wal", "-shm", "-journal"];
    ["lock", "address.json", "cluster"].contains(&name)
        || name.starts_with('.')
        || endings.iter().any(|ending| name.ends_with(ending))
}
