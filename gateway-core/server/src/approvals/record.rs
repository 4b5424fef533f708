//! One approval, as it is stored. Its times are steady ones.

use std::collections::BTreeMap;

use chela_protocol::commands::system::{ApprovalDecision, command_text};
use chela_protocol::error::{ErrorShape, NodeError};
use chela_protocol::methods::{
    ApprovalRequestParams, ApprovalStatus, ApprovalSubject, PendingApproval,
};
use chela_protocol::origin::Actor;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::raw_command::describes;
use crate::clock::Now;
use crate::json::{self, Extent};
use crate::limits;
use crate::shares::Party;
use crate::store::Record;

const MINUTE_MS: u64 = 60 * 1000;
const DEFAULT_WAIT_MS: u64 = 30 * MINUTE_MS;
const LONGEST_WAIT_MS: u64 = 24 * 60 * MINUTE_MS;
/// How long an answer can be used.
const USABLE_MS: u64 = 10 * MINUTE_MS;
/// How long the key that claimed an approval can come back for it.
const RETRYABLE_MS: u64 = 60 * MINUTE_MS;
/// Of the message of a run's failure.
const FAILURE_BYTES: usize = 2048;
/// Room for what an event wraps around an approval's subject.
const ENVELOPE_BYTES: usize = 1024;

pub const DECISIONS: [ApprovalDecision; 3] =
    [ApprovalDecision::AllowOnce, ApprovalDecision::AllowAlways, ApprovalDecision::Deny];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Approval {
    pub id: String,
    pub subject: ApprovalSubject,
    /// The values may be secrets, so they are not stored.
    pub(super) env_sha256: Option<String>,
    /// The devices that asked and answered.
    pub(super) requested_by: Option<String>,
    #[serde(default)]
    pub(super) resolved_by: Option<String>,
    /// Who answered, as it was known then.
    #[serde(default)]
    answerer: Option<Actor>,
    #[serde(default)]
    pub(super) fallback: Fallback,
    pub created_at_ms: u64,
    pub expires_at_ms: u64,
    pub ending: Option<Ending>,
    /// A digest of the key and the params of the run that has used it.
    pub(super) claimed_by: Option<String>,
    /// Whether that run has had an outcome.
    #[serde(default)]
    pub(super) is_spent: bool,
    /// That outcome, if it was an error.
    #[serde(default)]
    pub(super) failure: Option<NodeError>,
    /// The memory that the subject takes.
    size: usize,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Ending {
    /// `None` when nobody answered in time.
    pub decision: Option<ApprovalDecision>,
    pub kept_until_ms: u64,
}

/// Whether a request that nobody has answered lets the node's `askFallback` decide.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fallback {
    #[default]
    Open,
    Barred,
}

/// One run's hold on an approval.
#[derive(Debug, Clone)]
pub struct Claim {
    pub approval: String,
    pub granted_by: Option<String>,
    /// As the approval's `claimed_by`.
    pub(super) key: String,
    /// When the approval would have ended without it.
    pub(super) due_ms: u64,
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
        asker: Actor,
        fallback: Fallback,
        max_payload: usize,
        now_ms: u64,
    ) -> Result<Self, ErrorShape> {
        limits::check_name("id", &id)?;
        let wait_ms = params.timeout_ms.unwrap_or(DEFAULT_WAIT_MS).min(LONGEST_WAIT_MS);
        let env_sha256 = env_digest(params.env.as_ref());
        let requested_by = asker.device_id.clone();
        let subject = ApprovalSubject { asked_by: Some(asker), ..subject(params)? };
        let text = json::encode(&subject);
        if text.len() + ENVELOPE_BYTES > limits::ONE_APPROVAL_BYTES.min(max_payload) {
            return Err(limits::exceeded("exec approval", "the command is too long to show"));
        }
        let values = Extent::of(str::from_utf8(&text).unwrap_or_default()).values;
        Ok(Self {
            size: 2 * id.len() + text.len() + values * limits::VALUE_BYTES,
            id,
            subject,
            env_sha256,
            requested_by,
            resolved_by: None,
            answerer: None,
            fallback,
            created_at_ms: now_ms,
            expires_at_ms: now_ms.saturating_add(wait_ms),
            ending: None,
            claimed_by: None,
            is_spent: false,
            failure: None,
        })
    }

    pub fn is_open(&self, now_ms: u64) -> bool {
        self.ending.is_none() && now_ms < self.expires_at_ms
    }

    pub fn decision(&self) -> Option<ApprovalDecision> {
        self.ending?.decision
    }

    /// Operators without a key count as one, since each could take any scope.
    pub fn was_asked_by(&self, device_id: Option<&str>) -> bool {
        self.requested_by.as_deref() == device_id
    }

    /// Who pays for it, once the connection that asked is no longer known.
    pub fn stored_asker(&self) -> Party {
        self.requested_by.as_deref().map_or(Party::Connection(0), Party::device)
    }

    pub fn asker(&self) -> Actor {
        let by_id = || Actor { device_id: self.requested_by.clone(), ..Actor::default() };
        self.subject.asked_by.clone().unwrap_or_else(by_id)
    }

    pub fn answerer(&self) -> Option<Actor> {
        let by_id = |id| Actor { device_id: Some(id), ..Actor::default() };
        self.answerer.clone().or_else(|| self.resolved_by.clone().map(by_id))
    }

    pub fn is_claimed(&self) -> bool {
        self.claimed_by.is_some()
    }

    pub fn can_be_withdrawn(&self, now_ms: u64) -> bool {
        let is_allowed = self.decision().is_some_and(|it| it != ApprovalDecision::Deny);
        self.is_open(now_ms) || (is_allowed && !self.is_claimed())
    }

    pub fn size(&self) -> usize {
        self.size + self.failure.iter().flat_map(|it| &it.message).map(String::len).sum::<usize>()
    }

    /// Whether it can no longer let anything run.
    pub fn is_done(&self) -> bool {
        self.is_spent || self.decision() == Some(ApprovalDecision::Deny)
    }

    #[must_use]
    pub fn ended(
        &self,
        decision: Option<ApprovalDecision>,
        by: Option<Actor>,
        now_ms: u64,
    ) -> Self {
        let ending = Ending { decision, kept_until_ms: now_ms.saturating_add(USABLE_MS) };
        let resolved_by = by.as_ref().and_then(|actor| actor.device_id.clone());
        Self { ending: Some(ending), resolved_by, answerer: by, ..self.clone() }
    }

    /// Not even the key that claimed it may use it again.
    pub fn spend(&mut self, failure: Option<&NodeError>) {
        let clipped = |text: &String| limits::clipped(text, FAILURE_BYTES).to_owned();
        self.is_spent = true;
        self.failure = failure.map(|it| NodeError {
            code: it.code.clone(),
            message: it.message.as_ref().map(clipped),
        });
    }

    pub fn keep_for_retry(&mut self, now_ms: u64) {
        self.keep_until(now_ms.saturating_add(RETRYABLE_MS));
    }

    pub fn release(&mut self, claim: &Claim) {
        self.keep_until(claim.due_ms);
    }

    fn keep_until(&mut self, end_ms: u64) {
        self.ending.iter_mut().for_each(|ending| ending.kept_until_ms = end_ms);
    }

    pub fn status(&self, now: Now) -> ApprovalStatus {
        ApprovalStatus {
            id: self.id.clone(),
            status: self.ending.is_none().then(|| "accepted".into()),
            decision: self.decision(),
            created_at_ms: Some(now.wall_at(self.created_at_ms)),
            expires_at_ms: Some(now.wall_at(self.expires_at_ms)),
        }
    }

    pub fn view(&self, now: Now) -> PendingApproval {
        PendingApproval {
            id: self.id.clone(),
            request: self.subject.clone(),
            created_at_ms: now.wall_at(self.created_at_ms),
            expires_at_ms: now.wall_at(self.expires_at_ms),
        }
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

pub(super) fn env_digest(env: Option<&BTreeMap<String, String>>) -> Option<String> {
    env.filter(|env| !env.is_empty()).map(|env| hex::encode(Sha256::digest(json::encode(env))))
}
