//! `system.run` and its companions.

use chela_host::Home;
use serde::{Deserialize, Serialize};

use crate::{Finding, Registry};

/// How much the owner lets a gateway run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ExecMode {
    Off,
    Locked,
    #[default]
    Ask,
    Full,
}

/// Adds the commands that `mode` declares.
pub fn register(_registry: &mut Registry, _mode: ExecMode, _home: &Home) {}

/// Checks the policy files and the sandbox.
pub fn diagnose(_mode: ExecMode, _home: &Home) -> Vec<Finding> {
    Vec::new()
}

pub(crate) fn run_as_helper() -> Option<std::process::ExitCode> {
    None
}
