//! Systems without services. Printing a unit or a plist is all that gets this far.

use std::path::Path;

use super::Account;
use crate::Role;
use crate::error::{Error, Result};
use crate::undo::Undo;

impl Account {
    pub fn named(_: &str) -> Result<Option<Self>> {
        Ok(None)
    }

    pub fn current() -> Result<Self> {
        Err(Error::Unsupported(Role::Node))
    }

    pub fn can_run(&self, _: &Path) -> bool {
        false
    }

    pub fn can_read(&self, _: &Path) -> bool {
        false
    }

    pub fn take_over(&self, _: &Path, _: &mut Undo) -> Result<()> {
        Err(Error::Unsupported(Role::Node))
    }
}

pub fn current_uid() -> u32 {
    u32::MAX
}

pub fn group_exists(_: &str) -> bool {
    false
}

pub fn owner_of(_: &Path) -> Option<u32> {
    None
}

pub fn become_owner_of(_: &Path, _: &[String]) -> Result<()> {
    Ok(())
}

pub fn as_owner_of<T>(_: &Path, work: impl FnOnce() -> T) -> Result<T> {
    Ok(work())
}
