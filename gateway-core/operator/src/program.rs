//! What to run on a node.

use std::collections::BTreeMap;
use std::time::Duration;

use chela_protocol::commands::system::RunParams;

use crate::invoke::millis;

#[derive(Debug, Clone)]
pub struct Job {
    pub argv: Vec<String>,
    pub cwd: Option<String>,
    pub env: BTreeMap<String, String>,
    pub timeout: Duration,
    /// How long a request for approval stays open.
    pub approval_timeout: Duration,
}

impl Job {
    pub fn new(argv: Vec<String>) -> Self {
        Self {
            argv,
            cwd: None,
            env: BTreeMap::new(),
            timeout: Duration::from_secs(30 * 60),
            approval_timeout: Duration::from_secs(2 * 60),
        }
    }

    pub(crate) fn env_param(&self) -> Option<BTreeMap<String, String>> {
        (!self.env.is_empty()).then(|| self.env.clone())
    }

    pub(crate) fn params(&self) -> RunParams {
        RunParams {
            command: self.argv.clone(),
            cwd: self.cwd.clone(),
            env: self.env_param(),
            timeout_ms: Some(millis(self.timeout)),
            // OpenClaw would make up a new one for each retry.
            run_id: Some(uuid::Uuid::new_v4().to_string()),
            // The end of an operator's command is no reason to wake an agent.
            suppress_notify_on_exit: Some(true),
            ..RunParams::default()
        }
    }
}
