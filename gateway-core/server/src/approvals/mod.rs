//! Exec approvals: a question to operators, and then the right to run one plan on one node once.

mod claim;
mod raw_command;

use std::collections::{BTreeMap, HashMap};

use chela_protocol::commands::system::{ApprovalDecision, command_text};
use chela_protocol::error::{ErrorCode, ErrorShape};
use chela_protocol::methods::{
    ApprovalRequestParams, ApprovalStatus, ApprovalSubject, PendingApproval,
};
pub use claim::Claimant;
pub use raw_command::describes;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::outbox::Responder;
use crate::store::Record;
use crate::{json, limits};

const MINUTE_MS: u64 = 60 * 1000;
const DEFAULT_WAIT_MS: u64 = 30 * MINUTE_MS;
const LONGEST_WAIT_MS: u64 = 24 * 60 * MINUTE_MS;
/// How long an answer can be used.
const USABLE_MS: u64 = 10 * MINUTE_MS;
/// How long the key that claimed an approval can come back for it.
const RETRYABLE_MS: u64 = 60 * MINUTE_MS;

pub const DECISIONS: [ApprovalDecision; 3] =
    [ApprovalDecision::AllowOnce, ApprovalDecision::AllowAlways, ApprovalDecision::Deny];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Approval {
    pub id: String,
    pub subject: ApprovalSubject,
    /// The values may be secrets, so they are not stored.
    env_sha256: Option<String>,
    requested_by: Option<String>,
    pub created_at_ms: u64,
    pub expires_at_ms: u64,
    pub ending: Option<Ending>,
    /// A digest of the key and the params of the run that has used it.
    claimed_by: Option<String>,
    /// Whether that run has had an outcome.
    #[serde(default)]
    is_spent: bool,
    size: usize,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Ending {
    /// `None` when nobody answered in time.
    pub decision: Option<ApprovalDecision>,
    pub kept_until_ms: u64,
}

impl Record for Approval {
    const KIND: &'static str = "exec-approval";

    fn id(&self) -> &str {
        &self.id
    }
}

impl Approval {
    pub fn new(
        id: String,
        params: ApprovalRequestParams,
        requested_by: Option<String>,
        now_ms: u64,
    ) -> Result<Self, ErrorShape> {
        limits::check_name("id", &id)?;
        let wait_ms = params.timeout_ms.unwrap_or(DEFAULT_WAIT_MS).min(LONGEST_WAIT_MS);
        let env_sha256 = env_digest(params.env.as_ref());
        let subject = subject(params)?;
        Ok(Self {
            id,
            size: json::encode(&subject).len(),
            subject,
            env_sha256,
            requested_by,
            created_at_ms: now_ms,
            expires_at_ms: now_ms.saturating_add(wait_ms),
            ending: None,
            claimed_by: None,
            is_spent: false,
        })
    }

    pub fn is_open(&self, now_ms: u64) -> bool {
        self.ending.is_none() && now_ms < self.expires_at_ms
    }

    pub fn decision(&self) -> Option<ApprovalDecision> {
        self.ending?.decision
    }

    pub fn size(&self) -> usize {
        self.size
    }

    #[must_use]
    pub fn ended(&self, decision: Option<ApprovalDecision>, now_ms: u64) -> Self {
        let ending = Ending { decision, kept_until_ms: now_ms.saturating_add(USABLE_MS) };
        Self { ending: Some(ending), ..self.clone() }
    }

    pub fn status(&self) -> ApprovalStatus {
        ApprovalStatus {
            id: self.id.clone(),
            status: self.ending.is_none().then(|| "accepted".into()),
            decision: self.decision(),
            created_at_ms: Some(self.created_at_ms),
            expires_at_ms: Some(self.expires_at_ms),
        }
    }

    pub fn view(&self) -> PendingApproval {
        let Self { created_at_ms, expires_at_ms, .. } = *self;
        let (id, request) = (self.id.clone(), self.subject.clone());
        PendingApproval { id, request, created_at_ms, expires_at_ms }
    }
}

/// What operators are shown is made from the plan that would run, not from the asker's words.
fn subject(params: ApprovalRequestParams) -> Result<ApprovalSubject, ErrorShape> {
    let refuse = |message: &str| Err(ErrorShape::invalid_request(message));
    let mut subject = ApprovalSubject {
        env_keys: params.env.map(|env| env.into_keys().collect()),
        node_id: params.node_id,
        host: params.host,
        allowed_decisions: Some(DECISIONS.into()),
        ..ApprovalSubject::default()
    };
    let Some(plan) = params.system_run_plan else {
        if subject.host.as_deref() == Some("node") {
            return refuse(
                "`systemRunPlan` is required for host=node; system.run.prepare gives it",
            );
        }
        let command = params.command.or(params.command_argv.as_deref().map(command_text));
        let Some(command) = command.filter(|text| !text.trim().is_empty()) else {
            return refuse("`command` or `systemRunPlan` is required");
        };
        let (cwd, agent_id, session_key) = (params.cwd, params.agent_id, params.session_key);
        return Ok(ApprovalSubject { command, cwd, agent_id, session_key, ..subject });
    };
    if subject.node_id.is_none() {
        return refuse("`nodeId` is required with `systemRunPlan`");
    }
    // Nodes know more shells and wrappers than the gateway, so any whole argument passes here.
    let is_whole = |preview: &str| {
        describes(preview, &plan.argv) || plan.argv.iter().any(|arg| arg.trim() == preview)
    };
    if plan.argv.is_empty()
        || plan.command_text != command_text(&plan.argv)
        || !plan.command_preview.as_deref().is_none_or(is_whole)
    {
        return refuse("`systemRunPlan`: commandText and commandPreview must describe argv");
    }
    subject.command.clone_from(&plan.command_text);
    subject.cwd.clone_from(&plan.cwd);
    subject.agent_id.clone_from(&plan.agent_id);
    subject.session_key.clone_from(&plan.session_key);
    Ok(ApprovalSubject { system_run_plan: Some(plan), ..subject })
}

fn env_digest(env: Option<&BTreeMap<String, String>>) -> Option<String> {
    env.filter(|env| !env.is_empty()).map(|env| hex::encode(Sha256::digest(json::encode(env))))
}

#[derive(Default)]
pub struct Approvals {
    records: HashMap<String, Approval>,
    waiters: HashMap<String, Vec<Responder>>,
}

impl Approvals {
    pub fn new(stored: Vec<Approval>) -> Self {
        let records = stored.into_iter().map(|it| (it.id.clone(), it)).collect();
        Self { records, waiters: HashMap::new() }
    }

    pub fn get(&self, id: &str) -> Result<&Approval, ErrorShape> {
        self.records.get(id).ok_or_else(not_found)
    }

    pub fn open(&self, now_ms: u64) -> impl Iterator<Item = &Approval> {
        self.records.values().filter(move |approval| approval.is_open(now_ms))
    }

    /// The records to drop so that `new` fits: those that can no longer let anything run.
    pub fn make_room(&self, new: &Approval) -> Result<Vec<String>, ErrorShape> {
        if self.records.contains_key(&new.id) {
            return Err(ErrorShape::invalid_request("approval id already in use; choose another"));
        }
        let fits = |kept: &mut dyn Iterator<Item = &Approval>| {
            let (count, bytes) = kept.fold((1, new.size), |(n, sum), it| (n + 1, sum + it.size));
            count <= limits::APPROVALS && bytes <= limits::APPROVAL_BYTES
        };
        let is_done = |it: &&Approval| it.is_spent || it.decision() == Some(ApprovalDecision::Deny);
        if fits(&mut self.records.values()) {
            Ok(Vec::new())
        } else if fits(&mut self.records.values().filter(|it| !is_done(it))) {
            Ok(self.records.values().filter(is_done).map(|it| it.id.clone()).collect())
        } else {
            Err(limits::full("exec approvals", limits::APPROVALS))
        }
    }

    /// Takes a record that the store has. One that has ended answers those who wait for it.
    pub fn put(&mut self, approval: Approval) {
        if approval.ending.is_some() {
            for waiter in self.waiters.remove(&approval.id).unwrap_or_default() {
                waiter.answer(Ok(json::encode(&approval.status())));
            }
        }
        self.records.insert(approval.id.clone(), approval);
    }

    pub fn remove(&mut self, id: &str) {
        self.records.remove(id);
    }

    pub fn wait(&mut self, id: &str, waiter: Responder) {
        let waiters = self.waiters.entry(id.to_owned()).or_default();
        waiters.retain(|earlier| earlier.outbox().is_open());
        waiters.push(waiter);
    }

    pub fn next_expiry_ms(&self) -> Option<u64> {
        self.records.values().filter(|it| it.ending.is_none()).map(|it| it.expires_at_ms).min()
    }

    /// The requests that have gone unanswered, now ended.
    pub fn unanswered(&self, now_ms: u64) -> Vec<Approval> {
        let over = self.records.values().filter(|it| it.ending.is_none() && !it.is_open(now_ms));
        over.map(|approval| approval.ended(None, approval.expires_at_ms)).collect()
    }

    /// The ids of the records that are of no more use.
    pub fn stale(&self, now_ms: u64, is_running: impl Fn(&str) -> bool) -> Vec<String> {
        let is_stale = |it: &&Approval| {
            it.ending.is_some_and(|ending| now_ms >= ending.kept_until_ms) && !is_running(&it.id)
        };
        self.records.values().filter(is_stale).map(|it| it.id.clone()).collect()
    }

    /// The run that claimed `id` has an outcome, so not even its own key may use it again.
    pub fn spend(&mut self, id: &str) -> Option<&Approval> {
        let approval = self.records.get_mut(id)?;
        approval.is_spent = true;
        Some(approval)
    }

    pub fn keep_for_retry(&mut self, id: &str, now_ms: u64) {
        if let Some(ending) = self.records.get_mut(id).and_then(|it| it.ending.as_mut()) {
            ending.kept_until_ms = now_ms.saturating_add(RETRYABLE_MS);
        }
    }
}

pub fn not_found() -> ErrorShape {
    let message = "unknown or expired approval id; see `chela pending`";
    ErrorShape::new(ErrorCode::ApprovalNotFound, message).with_reason("APPROVAL_NOT_FOUND")
}
