//! `system.run` and its companions.

mod approvals;
mod argv;
mod environment;
mod execute;
mod jobs;
mod machine;
mod meter;
mod output;
mod policy;
mod prepare;
mod run;
mod shell;
mod stream;
mod which;

use std::sync::Arc;

use chela_host::Home;
use chela_protocol::commands::approvals::{ExecApprovalsGet, ExecApprovalsSet};
use chela_protocol::commands::system::{SystemRun, SystemRunPrepare, SystemWhich};
use chela_protocol::error::NodeErrorCode;
use meter::Meter;
pub use policy::{
    AgentOverview, AllowlistEdit, Approvals, DenyRule, EVERY_AGENT, Edit, ImportedApprovals,
    LocalPolicy, Overview, Permit, Policy, PolicyError, PolicyFiles, Refusal, Removal, Request,
    RuleKind, SandboxSettings, Verdict, import_approvals,
};
use tokio::sync::Semaphore;

pub use crate::exec_mode::{ExecMode, UnknownExecMode};
use crate::{Call, CommandError, Finding, Registry};

const LARGE_REQUEST_BYTES: usize = 64 * 1024;
/// A check takes several times its request's size. Large ones take turns, so that two of 2 MiB are
/// the most, and no ordinary command waits for them.
static LARGE_CHECKS: Semaphore = Semaphore::const_new(2);

/// Entry points for fuzzers. They touch no file, and must return soon whatever the text.
#[doc(hidden)]
pub mod fuzz {
    pub use super::policy::exercise as policy_files;
    pub use super::shell::exercise as shell_text;
}

/// Adds the commands that `mode` declares.
pub fn register(registry: &mut Registry, mode: ExecMode, home: &Home) {
    register_with(registry, mode, home, &PolicyFiles::of(home));
}

/// Like [`register`], with files that remember their content from before this registry was made.
pub fn register_with(registry: &mut Registry, mode: ExecMode, home: &Home, files: &PolicyFiles) {
    if mode == ExecMode::Off {
        let why = || CommandError::from(policy::Refusal::mode_is_off());
        registry.withhold::<SystemRun>(why());
        registry.withhold::<SystemRunPrepare>(why());
        registry.withhold::<SystemWhich>(why());
        registry.withhold::<ExecApprovalsGet>(why());
        registry.withhold::<ExecApprovalsSet>(why());
        return;
    }
    let policy = Arc::new(Policy::with_files(mode, home, files.clone()));
    registry.add(run::Run::new(policy.clone()));
    registry.add(prepare::Prepare(policy.clone()));
    registry.add(approvals::Get(policy.clone()));
    registry.add(approvals::Set(policy.clone()));
    registry.add(which::Which(policy));
    registry.add(jobs::Attach);
    registry.add(jobs::List);
    registry.add(jobs::Cancel);
}

/// Checks the policy files and the sandbox.
pub fn diagnose(mode: ExecMode, home: &Home) -> Vec<Finding> {
    Policy::new(mode, home).diagnose()
}

/// Whether `word`, a name or a path, starts a program for this process.
pub(crate) fn is_program(word: &str) -> bool {
    machine::Machine::of_this_process().resolve(word, ".").is_some()
}

pub(crate) fn run_as_helper() -> Option<std::process::ExitCode> {
    chela_process::run_as_supervisor()
}

fn cancelled() -> CommandError {
    CommandError::new(NodeErrorCode::Cancelled, "the call was stopped before anything ran")
}

/// Like [`off_thread`], for work that ends as soon as nobody waits for it.
async fn metered<T: Send + 'static>(
    call: &Call,
    request_bytes: usize,
    work: impl FnOnce(&Meter) -> T + Send + 'static,
) -> Result<T, CommandError> {
    let turn = if request_bytes > LARGE_REQUEST_BYTES {
        Some(call.cancel.run_until_cancelled(LARGE_CHECKS.acquire()).await.ok_or_else(cancelled)?)
    } else {
        None
    };
    let stop = call.cancel.child_token();
    let _stop_if_dropped = stop.clone().drop_guard();
    let whole_work = move || {
        let _turn = turn;
        let meter = Meter::until(stop);
        Some(work(&meter)).filter(|_| !meter.has_stopped())
    };
    off_thread(call, whole_work).await?.ok_or_else(cancelled)
}

/// Does file and parser work where a slow disk holds up no other call, and a panic is a refusal.
async fn off_thread<T: Send + 'static>(
    call: &Call,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, CommandError> {
    let done = call.cancel.run_until_cancelled(tokio::task::spawn_blocking(work)).await;
    done.ok_or_else(cancelled)?.map_err(|_| {
        CommandError::unavailable("the policy check failed, so nothing ran; see the node's log")
    })
}
