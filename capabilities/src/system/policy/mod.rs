//! Decides what may run.

mod allowlist;
mod approval;
mod case;
mod deny;
#[cfg(test)]
#[cfg(unix)]
mod differential;
mod document;
mod edit;
mod error;
mod files;
mod grounds;
mod javascript;
mod local;
mod missing;
mod overview;
mod pattern;
mod reach;
mod readers;
mod remote;
mod request;
mod sandbox;
mod scripts;
mod survey;
mod terms;
#[cfg(test)]
#[cfg(unix)]
mod tests;
mod verdict;
mod version;

use case::{Analysis, Case};
use chela_host::Home;
use chela_process::Job;
use chela_protocol::commands::approvals::{ApprovalsDocument, Ask, Security};
use chela_protocol::commands::system::{AllowAlwaysCoverage, ExecPolicy, PrepareResult};
pub use document::Approvals;
pub use edit::{AllowlistEdit, Edit, ImportedApprovals, Removal, RuleKind, import_approvals};
pub use error::PolicyError;
pub use files::PolicyFiles;
pub use local::{DenyRule, LocalPolicy};
pub use overview::{AgentOverview, Overview};
pub use request::Request;
pub use sandbox::SandboxSettings;
pub use terms::EVERY_AGENT;
use terms::{Terms, agent_key};
use verdict::{Grant, Prepared, shell_word};
pub use verdict::{Permit, Refusal, Verdict};

use super::argv::Argv;
use super::machine::{Machine, real_folder};
use super::meter::Meter;
use super::{ExecMode, environment};
use crate::CommandError;
use crate::excerpt::excerpt;

/// The exec policy of one node.
pub struct Policy {
    mode: ExecMode,
    pub(super) home: Home,
    files: PolicyFiles,
    pub(super) machine: Machine,
}

/// Why there is no case to judge.
enum Obstacle {
    Refused(Refusal),
    Missing(String),
}

impl From<Refusal> for Obstacle {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl Policy {
    pub fn new(mode: ExecMode, home: &Home) -> Self {
        Self::with_files(mode, home, PolicyFiles::of(home))
    }

    pub(super) fn with_files(mode: ExecMode, home: &Home, files: PolicyFiles) -> Self {
        Self { mode, home: home.clone(), files, machine: Machine::of_this_process() }
    }

    /// Judges a request by the files as they are now. It reads files, and changes and runs nothing.
    pub fn decide(&self, request: &Request, skill_bins: &[String]) -> Verdict {
        self.decide_on(&Meter::default(), request, skill_bins)
    }

    pub(super) fn decide_on(
        &self,
        meter: &Meter,
        request: &Request,
        skill_bins: &[String],
    ) -> Verdict {
        match self.with_case(request, meter, |case| self.permit(case, skill_bins)) {
            Ok(permit) => Verdict::Allow(permit),
            Err(Obstacle::Refused(refusal)) => Verdict::Refuse(refusal),
            Err(Obstacle::Missing(why)) => Verdict::Missing(why),
        }
    }

    /// Describes a request for an operator to approve. What no approval could let run is refused.
    pub(super) fn prepare(
        &self,
        request: &Request,
        meter: &Meter,
    ) -> Result<Prepared, CommandError> {
        let prepare = |case: &Case| {
            let coverage = case.coverage();
            let needs_approval = case.grounds(&[]).is_err_and(|why| why.is_approvable());
            // A gateway reads the allowlist more loosely than this node, and prompts only for what
            // it takes to be a miss. Saying `always` gets our other misses to an operator too.
            let must_prompt = coverage.is_none() && needs_approval;
            let ask = if must_prompt { Ask::Always } else { case.terms.ask };
            let result = PrepareResult {
                plan: case.plan(),
                exec_policy: Some(ExecPolicy { security: case.terms.security, ask }),
                allow_always_coverage: Some(AllowAlwaysCoverage {
                    complete: coverage.is_some(),
                    patterns: coverage.unwrap_or_default(),
                }),
            };
            Ok(Prepared { result, argv: request.argv.clone(), needs_approval })
        };
        self.with_case(request, meter, prepare).map_err(|obstacle| match obstacle {
            Obstacle::Refused(refusal) => refusal.into(),
            Obstacle::Missing(why) => CommandError::invalid_request(why),
        })
    }

    /// Makes the checks that hold whatever an operator says, and then hands over the case.
    fn with_case<T>(
        &self,
        request: &Request,
        meter: &Meter,
        judge: impl FnOnce(&Case) -> Result<T, Obstacle>,
    ) -> Result<T, Obstacle> {
        if self.mode == ExecMode::Off {
            return Err(Refusal::mode_is_off().into());
        }
        let (local, document) = self.read().map_err(|error| Refusal::unreadable(&error))?;
        let terms = Terms::of(self.mode, &document, agent_key(request.agent_id.as_deref()));
        check_preconditions(request, &terms, &local)?;
        let usual = || chela_process::lookup::default_folder(self.machine.user_home.as_deref());
        let cwd = self.machine.expand_home(request.cwd.as_deref().unwrap_or_else(usual));
        let cwd = real_folder(cwd.as_ref()).map_err(|cause| {
            let problem = if cause.kind() == std::io::ErrorKind::NotFound {
                "cwd not found"
            } else {
                "cwd not usable"
            };
            Obstacle::Missing(format!(
                "{problem}: {}: {cause}; name a folder that exists on the node",
                excerpt(&cwd)
            ))
        })?;
        let (mode, machine) = (self.mode, &self.machine);
        let case = Case {
            mode,
            request,
            local: &local,
            terms,
            machine,
            cwd,
            meter,
            analysis: Analysis::default(),
        };
        let verdict = case.check_deny_rules().map_err(Obstacle::from).and_then(|()| judge(&case));
        if meter.has_stopped() { Err(Refusal::stopped().into()) } else { verdict }
    }

    pub(super) fn read(&self) -> Result<(LocalPolicy, ApprovalsDocument), PolicyError> {
        Ok((self.files.read_local()?, self.files.read_approvals()?.document))
    }

    fn permit(&self, case: &Case, skill_bins: &[String]) -> Result<Permit, Obstacle> {
        let missing =
            || Obstacle::Missing(missing::explain(&case.request.argv, &case.cwd, &self.machine));
        let as_given = case.argv_as_given().ok_or_else(missing)?;
        let grounds = case.grounds(skill_bins)?;
        let argv = grounds.checked_argv.unwrap_or(as_given);
        let mut env = self.machine.env.clone();
        let is_hit = grounds.checked_argv.is_some();
        let is_passed = |name: &String| {
            !(is_hit && environment::is_gateway_note(name)) || case.local.allow_env.contains(name)
        };
        let passed = case.request.env.clone().into_iter().filter(|(name, _)| is_passed(name));
        environment::set(&mut env, passed.chain([("PWD".into(), case.cwd.clone())]));
        let sandbox =
            case.local.sandbox.as_ref().map(|settings| settings.resolve(&self.machine, &self.home));
        if let Some(sandbox) = &sandbox {
            sandbox::accommodate(sandbox, &mut env);
        }
        let job = Job {
            program: argv.first().ok_or_else(missing)?.into(),
            args: argv.skip(1).to_vec(),
            cwd: case.cwd.clone(),
            env,
            sandbox,
        };
        let agent = agent_key(case.request.agent_id.as_deref()).to_owned();
        let entries = grounds.remember.then(|| case.entries_to_remember()).flatten();
        Ok(Permit {
            job,
            rule: grounds.rule,
            grant: entries.map(|entries| Grant { agent, entries }),
        })
    }
}

fn check_preconditions(
    request: &Request,
    terms: &Terms,
    local: &LocalPolicy,
) -> Result<(), Refusal> {
    if terms.security == Security::Deny {
        let message = "the approvals document has security=deny; change `security` in the node's exec-approvals.json";
        return Err(Refusal::new("security=deny", "security=deny", message));
    }
    let refused = |(name, value): (&String, &String)| {
        (environment::is_reserved(name) && !environment::turns_pager_off(name, value))
            .then(|| name.clone())
    };
    if let Some(name) = request.env.iter().find_map(refused) {
        let name = excerpt(&name);
        let message = format!(
            "environment override rejected: no request may set {name}, which could choose the code that runs; leave it out of `env`"
        );
        return Err(Refusal::new("env-rejected", format!("reserved variable {name}"), message));
    }
    if request.needs_screen_recording {
        let message = "PERMISSION_MISSING: screenRecording; commands get no screen access from chela, so use screen.record";
        return Err(Refusal::new("permission:screenRecording", "needsScreenRecording", message));
    }
    local.sandbox.as_ref().map_or(Ok(()), SandboxSettings::check_support)
}

/// Reads `text` as each policy file, and matches what it holds, without touching a file. For
/// fuzzers: it must return soon, whatever the text.
pub fn exercise(text: &str) {
    let _ = LocalPolicy::parse("policy.toml".as_ref(), text);
    if let Ok(document) = files::parse_approvals("exec-approvals.json".as_ref(), text) {
        for entry in Terms::of(ExecMode::Ask, &document, agent_key(None)).allowlist {
            pattern::glob_matches(&entry.pattern, "/usr/bin/true", false);
            pattern::ArgsPattern::new(entry.arg_pattern.as_deref().unwrap_or_default())
                .accepts(&Argv::from_iter(["a"]));
        }
    }
}
