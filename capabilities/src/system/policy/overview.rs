//! The policy as its owner wants to see it.

use std::path::PathBuf;

use chela_protocol::commands::approvals::{AllowlistEntry, ResolvedDefaults};
use serde::Serialize;

use super::local::{DenyRule, LocalPolicy, args_flaw, program_flaw};
use super::terms::is_remembered;
use super::terms::{EVERY_AGENT, Terms, agent_key};
use super::{Policy, PolicyError, reach, sandbox};
use crate::Finding;
use crate::system::ExecMode;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    pub mode: ExecMode,
    pub approvals_file: PathBuf,
    pub policy_file: PathBuf,
    /// The section for every agent comes first.
    pub agents: Vec<AgentOverview>,
    #[serde(flatten)]
    pub local: LocalPolicy,
    /// Rules and keys that do not do what they seem to.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct AgentOverview {
    pub agent: String,
    /// What holds under the mode, which may be stricter than what the document says.
    #[serde(flatten)]
    pub terms: ResolvedDefaults,
    pub allowlist: Vec<AllowlistEntry>,
    /// The entries that allow-always has made.
    pub remembered: Vec<AllowlistEntry>,
}

impl Policy {
    pub fn overview(&self) -> Result<Overview, PolicyError> {
        let local = self.files.read_local()?;
        let approvals = self.files.read_approvals()?.into_approvals();
        let document = &approvals.document;
        let named = document
            .agents
            .iter()
            .flatten()
            .map(|(id, _)| id.as_str())
            .filter(|&id| id != EVERY_AGENT);
        let section = |agent: &str| {
            let own =
                document.agents.as_ref().and_then(|agents| agents.get(agent)?.allowlist.clone());
            let (remembered, allowlist) = own.into_iter().flatten().partition(is_remembered);
            let terms = Terms::of(self.mode, document, agent_key(Some(agent))).defaults();
            AgentOverview { agent: agent.into(), terms, allowlist, remembered }
        };
        let agents = Vec::from_iter([EVERY_AGENT].into_iter().chain(named).map(section));
        let never_matches = |entry: &AllowlistEntry| {
            let flaw = program_flaw(entry.pattern.trim())
                .or_else(|| args_flaw(entry.arg_pattern.as_ref()?))?;
            Some(format!("the allowlist entry `{}` never matches: {flaw}", entry.pattern))
        };
        let doubt = |entry| never_matches(entry).or_else(|| reach::warning(entry, &self.machine));
        let of_entries = agents.iter().flat_map(|agent| &agent.allowlist).filter_map(doubt);
        let of_rules = local.deny.iter().filter_map(DenyRule::doubt);
        let warnings = of_rules.chain(of_entries).chain(approvals.warnings()).collect();
        let (approvals_file, policy_file) =
            (self.files.approvals.clone(), self.files.local.clone());
        Ok(Overview { mode: self.mode, approvals_file, policy_file, agents, local, warnings })
    }

    pub(crate) fn diagnose(&self) -> Vec<Finding> {
        if self.mode == ExecMode::Off {
            return vec![Finding::off("policy", "exec=off, so no command runs")];
        }
        let overview = match self.overview() {
            Ok(overview) => overview,
            Err(error) => {
                return vec![Finding::failed(
                    "policy",
                    error.to_string(),
                    "repair the file; until then no command runs",
                )];
            }
        };
        let entries: usize = overview.agents.iter().map(|agent| agent.allowlist.len()).sum();
        let summary = format!(
            "exec={}; allowlist entries: {entries}; deny rules: {}",
            self.mode,
            overview.local.deny.len()
        );
        let policy = match overview.warnings.first() {
            Some(warning) => Finding::warning(
                "policy",
                warning,
                "mend that; `chela policy show` has every warning, and names the files",
            ),
            None => Finding::ok("policy", summary),
        };
        vec![policy, sandbox::diagnose(overview.local.sandbox.as_ref(), &self.machine, &self.home)]
    }
}
