//! Reads the user's consent from the system.

use crate::job::ReadConsent;
use crate::{Consent, Permission};

/// As this process knows it.
pub(crate) fn of(permission: Permission) -> Consent {
    read(&ReadConsent { permission, may_ask: false })
}

pub(crate) fn read(_job: &ReadConsent) -> Consent {
    cfg_select! {
        target_os = "macos" => crate::os::read_consent(_job),
        _ => Consent::Given,
    }
}
