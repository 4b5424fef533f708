//! What the policy is asked about.

use std::collections::BTreeMap;

use chela_protocol::commands::system::{
    ApprovalDecision, ApprovalSource, PrepareParams, RunParams, RunPlan,
};

use crate::CommandError;
use crate::system::environment;

/// Systems refuse a longer command line anyway.
const MAX_COMMAND_BYTES: usize = 2 * 1024 * 1024;
const MAX_NAME_BYTES: usize = 4096;

/// A command to judge. `rawCommand` is left behind: only what would run counts.
#[derive(Debug, Clone)]
pub struct Request {
    pub(super) argv: Vec<String>,
    pub(super) cwd: Option<String>,
    pub(super) env: BTreeMap<String, String>,
    pub(super) agent_id: Option<String>,
    pub(super) session_key: Option<String>,
    pub(super) answer: Answer,
    pub(super) plan: Option<RunPlan>,
    pub(super) needs_screen_recording: bool,
    pub(super) protocol: u32,
}

/// What the gateway says came of asking an operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    NotAsked,
    Unanswered,
    Denied,
    AllowOnce,
    AllowAlways,
}

impl Request {
    pub fn to_run(params: RunParams, protocol: u32) -> Result<Self, CommandError> {
        let answer = match (params.approval_decision, &params.approval_source) {
            (Some(ApprovalDecision::Deny), _) => Answer::Denied,
            (_, Some(ApprovalSource::AskFallback)) => Answer::Unanswered,
            (_, Some(ApprovalSource::AutoReview)) => Answer::AllowOnce,
            (_, Some(_)) => Answer::NotAsked,
            _ if params.approved == Some(false) => Answer::NotAsked,
            (Some(ApprovalDecision::AllowAlways), None) => Answer::AllowAlways,
            (Some(ApprovalDecision::AllowOnce), None) => Answer::AllowOnce,
            (None, None) if params.approved == Some(true) => Answer::AllowOnce,
            (None, None) => Answer::NotAsked,
        };
        let request = Self {
            argv: params.command,
            cwd: params.cwd.filter(|cwd| !cwd.is_empty()),
            env: params.env.unwrap_or_default(),
            agent_id: params.agent_id,
            session_key: params.session_key,
            answer,
            plan: params.system_run_plan,
            needs_screen_recording: params.needs_screen_recording == Some(true),
            protocol,
        };
        match request.flaw().or_else(|| too_long("runId", &params.run_id)) {
            Some(flaw) => Err(CommandError::invalid_request(flaw)),
            None => Ok(request),
        }
    }

    pub(crate) fn to_prepare(params: PrepareParams, protocol: u32) -> Result<Self, CommandError> {
        let PrepareParams { command, cwd, env, agent_id, session_key, .. } = params;
        let params = RunParams { command, cwd, env, agent_id, session_key, ..RunParams::default() };
        Self::to_run(params, protocol)
    }

    fn flaw(&self) -> Option<String> {
        let texts = || self.argv.iter().chain(self.env.keys()).chain(self.env.values());
        let flaw = match self.argv.first() {
            None => "`command` is empty; give the program and its arguments",
            Some(program) if program.is_empty() => "`command` starts with an empty program name",
            Some(program) if program.len() > MAX_NAME_BYTES => {
                "`command` starts with a program name that is too long"
            }
            _ if texts().map(|text| text.len() + 8).sum::<usize>() > MAX_COMMAND_BYTES => {
                "`command` and `env` are over 2 MiB; put the data in a file"
            }
            _ if texts().chain(&self.cwd).any(|text| text.contains('\0')) => {
                "`command`, `cwd` and `env` cannot hold a NUL character"
            }
            _ if !self.env.keys().all(|name| environment::is_valid_name(name)) => {
                "`env` has a name that is not letters, digits and underscores"
            }
            _ => {
                return too_long("cwd", &self.cwd)
                    .or_else(|| too_long("agentId", &self.agent_id))
                    .or_else(|| too_long("sessionKey", &self.session_key));
            }
        };
        Some(flaw.into())
    }
}

fn too_long(field: &str, value: &Option<String>) -> Option<String> {
    let is_too_long = value.as_ref().is_some_and(|value| value.len() > MAX_NAME_BYTES);
    is_too_long.then(|| format!("`{field}` is longer than {MAX_NAME_BYTES} bytes"))
}
