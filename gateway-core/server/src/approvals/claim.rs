//! Turning a stored approval into the approval fields of one `system.run`.

use chela_protocol::commands::system::{ApprovalDecision, ApprovalSource, RunParams, RunPlan};
use chela_protocol::error::{DetailCode, ErrorShape, NodeError, NodeErrorCode};

use super::record::env_digest;
use super::{Approval, Approvals, Claim, Fallback, describes};
use crate::answers::node_failure;

/// Who asks to run something, and where.
pub struct Claimant<'a> {
    pub node_id: &'a str,
    pub device_id: Option<&'a str>,
    /// Stands for the idempotency key together with the params.
    pub key: &'a str,
}

impl Approvals {
    /// Replaces the approval fields of `run` with those of the stored approval that it names. The
    /// record that is returned must be stored before the run is forwarded.
    pub fn claim(
        &self,
        run: &mut RunParams,
        claimant: &Claimant,
        now_ms: u64,
    ) -> Result<Option<(Approval, Claim)>, ErrorShape> {
        let says_approved = run.approved.take() == Some(true);
        let says_approved = run.approval_decision.take().is_some() || says_approved;
        let source = run.approval_source.take();
        if !says_approved && source.is_none() {
            if run.raw_command.as_deref().is_some_and(|text| !describes(text, &run.command)) {
                let message = "`rawCommand` does not match `command`; leave it out";
                return Err(
                    ErrorShape::invalid_request(message).because(DetailCode::RawCommandMismatch)
                );
            }
            return Ok(None);
        }
        let id = run.run_id.as_deref().ok_or_else(|| {
            refusal(DetailCode::MissingRunId, "an approved run needs the approval's id as `runId`")
        })?;
        let approval = (self.get(id))
            .map_err(|_| refusal(DetailCode::UnknownApprovalId, "unknown approval id"))?;
        let plan = approval.plan_for(run, claimant, now_ms)?;

        let is_free = approval.claimed_by.as_deref().is_none_or(|key| key == claimant.key);
        let falls_back = !says_approved
            && source == Some(ApprovalSource::AskFallback)
            && approval.fallback == Fallback::Open;
        let required = |problem| Err(refusal(DetailCode::ApprovalRequired, problem));
        let Some(ending) = approval.ending else {
            return required("approval required: nobody has answered yet");
        };
        match ending.decision {
            _ if !is_free => return required("the approval has been used"),
            _ if approval.is_spent => {
                return Err(node_failure(
                    approval.failure.clone().unwrap_or_else(outcome_forgotten),
                ));
            }
            Some(ApprovalDecision::Deny) => {
                return required("the approval was denied, or withdrawn");
            }
            Some(allow) => (run.approved, run.approval_decision) = (Some(true), Some(allow)),
            None if falls_back => run.approval_source = source,
            None => return Err(refusal(DetailCode::ApprovalExpired, "approval expired")),
        }
        run.command.clone_from(&plan.argv);
        let preview = plan.command_preview.as_ref().filter(|text| describes(text, &plan.argv));
        run.raw_command = Some(preview.unwrap_or(&plan.command_text).clone());
        run.cwd.clone_from(&plan.cwd);
        run.agent_id.clone_from(&plan.agent_id);
        run.session_key.clone_from(&plan.session_key);
        run.system_run_plan = Some(plan.clone());
        let mut claimed = approval.clone();
        claimed.claimed_by = Some(claimant.key.to_owned());
        claimed.keep_for_retry(now_ms);
        let (approval, granted_by) = (claimed.id.clone(), claimed.resolved_by.clone());
        let (key, due_ms) = (claimant.key.to_owned(), ending.kept_until_ms);
        Ok(Some((claimed, Claim { approval, granted_by, key, due_ms })))
    }

    /// A claim can outlive its approval, whose id anyone may then give to a new one.
    pub fn held_by(&self, claim: &Claim) -> Option<&Approval> {
        self.get(&claim.approval).ok().filter(|it| it.claimed_by.as_ref() == Some(&claim.key))
    }
}

impl Approval {
    /// The stored plan, if `run` asks for the same thing in the same place.
    fn plan_for(
        &self,
        run: &RunParams,
        claimant: &Claimant,
        now_ms: u64,
    ) -> Result<&RunPlan, ErrorShape> {
        if now_ms >= self.ending.map_or(self.expires_at_ms, |ending| ending.kept_until_ms) {
            return Err(refusal(DetailCode::ApprovalExpired, "approval expired"));
        }
        if self.subject.node_id.as_deref() != Some(claimant.node_id) {
            let problem = "the approval is for another node";
            return Err(refusal(DetailCode::ApprovalNodeMismatch, problem));
        }
        if self.requested_by.is_some() && self.requested_by.as_deref() != claimant.device_id {
            let problem = "another device asked for the approval";
            return Err(refusal(DetailCode::ApprovalDeviceMismatch, problem));
        }
        let agrees =
            |asked: &Option<String>, planned: &Option<String>| asked.is_none() || asked == planned;
        let is_same = |plan: &&RunPlan| {
            run.command == plan.argv
                && agrees(&run.cwd, &plan.cwd)
                && agrees(&run.agent_id, &plan.agent_id)
                && agrees(&run.session_key, &plan.session_key)
        };
        let plan = self.subject.system_run_plan.as_ref().filter(is_same).ok_or_else(|| {
            refusal(DetailCode::ApprovalRequestMismatch, "the approval is for another command")
        })?;
        if env_digest(run.env.as_ref()) != self.env_sha256 {
            let problem = "the approval is for another environment";
            return Err(refusal(DetailCode::ApprovalEnvMismatch, problem));
        }
        Ok(plan)
    }
}

fn outcome_forgotten() -> NodeError {
    let message = "this approved run has ended, and the gateway no longer has its outcome; \
                   see `chela audit` on the node";
    NodeError { code: Some(NodeErrorCode::OutcomeUnknown), message: Some(message.into()) }
}

fn refusal(code: DetailCode, problem: &str) -> ErrorShape {
    ErrorShape::invalid_request(format!("{problem}; ask again with exec.approval.request"))
        .because(code)
}
