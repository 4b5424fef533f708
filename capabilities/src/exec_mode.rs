use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// How much the owner lets a gateway run. Stricter modes compare lower.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ExecMode {
    /// Nothing.
    Off,
    /// The local allowlist. Approvals count for nothing.
    Locked,
    /// The allowlist, and what an operator approves.
    #[default]
    Ask,
    /// Anything, unless the approvals document is stricter.
    Full,
}

#[derive(Debug, thiserror::Error)]
#[error("the exec mode must be off, locked, ask or full")]
pub struct UnknownExecMode;

impl FromStr for ExecMode {
    type Err = UnknownExecMode;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let modes = [Self::Off, Self::Locked, Self::Ask, Self::Full];
        modes.into_iter().find(|mode| mode.to_string() == text).ok_or(UnknownExecMode)
    }
}

impl fmt::Display for ExecMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Off => "off",
            Self::Locked => "locked",
            Self::Ask => "ask",
            Self::Full => "full",
        })
    }
}
