//! Decides what may run.

mod request;
mod verdict;

use chela_host::Home;
use chela_process::Job;
use chela_protocol::commands::system::{PrepareResult, RunPlan, command_text};
pub use request::Request;
use verdict::{Grant, excerpt};
pub use verdict::{Permit, Refusal, Verdict};

use super::machine::{Machine, real_folder};
use super::{ExecMode, environment};
use crate::CommandError;

pub struct Policy {
    mode: ExecMode,
    pub(super) machine: Machine,
}

impl Policy {
    pub fn new(mode: ExecMode, _: &Home) -> Self {
        Self { mode, machine: Machine::of_this_process() }
    }

    pub fn decide(&self, request: &Request, _: &[String]) -> Verdict {
        if self.mode != ExecMode::Full {
            let message = "approval required: the allowlist is empty";
            return Verdict::Refuse(Refusal::new(Refusal::APPROVAL_REQUIRED, "allowlist", message));
        }
        if let Some(name) = request.env.keys().find(|name| environment::is_reserved(name)) {
            let message = format!("environment override rejected: {}", excerpt(name));
            return Verdict::Refuse(Refusal::new("env-rejected", "env", message));
        }
        let Ok(cwd) = real_folder(request.cwd.as_deref().unwrap_or(".").as_ref()) else {
            return Verdict::Missing("cwd not found".into());
        };
        let Some(program) = self.machine.resolve(&request.argv[0], &cwd) else {
            return Verdict::Missing("program not found".into());
        };
        let env = self.machine.env.clone().into_iter().chain(request.env.clone()).collect();
        let job = Job {
            program: program.path,
            args: request.argv[1..].to_vec(),
            cwd,
            env,
            sandbox: None,
        };
        Verdict::Allow(Permit { job, rule: "exec=full".into(), grant: None })
    }

    pub(super) fn prepare(&self, request: &Request) -> Result<PrepareResult, CommandError> {
        let plan = RunPlan {
            argv: request.argv.clone(),
            cwd: request.cwd.clone(),
            command_text: command_text(&request.argv),
            agent_id: request.agent_id.clone(),
            session_key: request.session_key.clone(),
            ..RunPlan::default()
        };
        Ok(PrepareResult { plan, exec_policy: None, allow_always_coverage: None })
    }

    pub(super) fn remember(&self, _: Grant) -> Result<(), CommandError> {
        Err(CommandError::unavailable("there is no allowlist"))
    }
}
