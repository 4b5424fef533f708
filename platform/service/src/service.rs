//! Which service is meant: its manager, its role and whose it is.

use chela_host::facts;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Service {
    pub kind: Kind,
    pub role: Role,
    pub scope: Scope,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Systemd,
    Launchd,
    /// A Windows service or, for one user, a task at logon.
    #[cfg(windows)]
    Windows,
}

impl Kind {
    /// This system's manager, if chela supports it.
    pub const NATIVE: Option<Self> = cfg_select! {
        target_os = "linux" => Some(Self::Systemd),
        target_os = "macos" => Some(Self::Launchd),
        windows => Some(Self::Windows),
        _ => None,
    };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Node,
    Gateway,
}

impl Role {
    /// The chela command that the service runs.
    pub fn command(self) -> &'static str {
        match self {
            Self::Node => "run",
            Self::Gateway => "gateway",
        }
    }

    /// Names the unit, the dedicated user and the system folder. The two roles share none of
    /// them, so a command that a node runs cannot read the gateway's token.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Node => "chela",
            Self::Gateway => "chela-gateway",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    User,
    System,
}

impl Scope {
    /// Root or an administrator installs system services, and anyone else their own.
    pub fn of_caller() -> Self {
        if facts::is_administrator() { Self::System } else { Self::User }
    }
}
