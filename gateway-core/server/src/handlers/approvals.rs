//! Putting a command to the operators, and their answer.

use chela_protocol::commands::system::RunPlan;
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{
    ApprovalDetails, ApprovalIdParams, ApprovalRequestParams, ApprovalResolveParams,
    ExecApprovalGet, ExecApprovalList, ExecApprovalRequest, ExecApprovalResolve, ExecApprovalWait,
    NoParams,
};

use super::DONE;
use crate::approvals::{self, Approval, Fallback};
use crate::dispatch::Answer::{Later, Now};
use crate::dispatch::{Call, Handler, Plan, Reply};
use crate::state::State;
use crate::step::Step;

impl Handler for ExecApprovalRequest {
    fn handle(call: &Call, params: ApprovalRequestParams) -> Reply<Self> {
        let waits = params.two_phase != Some(true);
        file(call, params, Fallback::Open, waits)
    }
}

/// Stores a request and tells the operators. A caller that `waits` is answered with the decision.
pub(super) fn file(
    call: &Call,
    mut params: ApprovalRequestParams,
    fallback: Fallback,
    waits: bool,
) -> Reply<ExecApprovalRequest> {
    let id = params.id.take().unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
    let (actor, now_ms) = (call.session.actor(), call.gateway.store.now().steady_ms);
    let most = call.gateway.config.settings.max_payload;
    let approval = Approval::new(id, params, actor, fallback, most, now_ms)?;
    call.decide(move |call, state| {
        let (session, waiter) = (call.session, waits.then(|| call.defer()).transpose()?);
        state.check_reach(session, approval.subject.node_id.as_deref().unwrap_or_default())?;
        let dropped = state.approvals.make_room(&approval, session.party())?;
        let asker = Some(session.party().clone());
        let asked = Step::Asked { approval: approval.clone().into(), asker };
        let steps = dropped.into_iter().map(Step::Forgotten).chain([asked]).collect();
        let status = approval.status(call.gateway.store.now());
        Ok(Plan::new(steps, move |call, state| match waiter {
            Some(waiter) => {
                call.check_open()?;
                state.approvals.wait(&status.id, call.session.number, waiter);
                Ok(Later)
            }
            None => Ok(Now(status)),
        }))
    })
}

impl Handler for ExecApprovalGet {
    fn handle(call: &Call, ApprovalIdParams { id }: ApprovalIdParams) -> Reply<Self> {
        let (state, now) = (call.gateway.state(), call.gateway.store.now());
        let approval = state.approval_for(call.session, &id)?;
        if !approval.is_open(now.steady_ms) {
            return Err(approvals::not_found());
        }
        let subject = approval.subject.clone();
        let preview =
            |plan: RunPlan| plan.command_preview.filter(|it| approvals::describes(it, &plan.argv));
        Ok(Now(ApprovalDetails {
            id,
            command_text: Some(subject.command),
            command_preview: subject.system_run_plan.and_then(preview),
            allowed_decisions: approvals::DECISIONS.into(),
            host: subject.host,
            node_id: subject.node_id,
            agent_id: subject.agent_id,
            expires_at_ms: Some(now.wall_at(approval.expires_at_ms)),
        }))
    }
}

impl Handler for ExecApprovalList {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let (state, now) = (call.gateway.state(), call.gateway.store.now());
        let open = state.approvals.open(now.steady_ms);
        let mut open: Vec<_> = open
            .filter(|it| state.sees_approval(call.session, it))
            .map(|it| it.view(now))
            .collect();
        open.sort_by_key(|approval| approval.created_at_ms);
        Ok(Now(open))
    }
}

impl Handler for ExecApprovalWait {
    fn handle(call: &Call, ApprovalIdParams { id }: ApprovalIdParams) -> Reply<Self> {
        wait_for(call, &mut *call.state()?, &id)
    }
}

pub(super) fn wait_for(call: &Call, state: &mut State, id: &str) -> Reply<ExecApprovalWait> {
    let approval = state.approval_for(call.session, id)?;
    if approval.ending.is_some() {
        return Ok(Now(approval.status(call.gateway.store.now())));
    }
    state.approvals.wait(id, call.session.number, call.defer()?);
    Ok(Later)
}

impl Handler for ExecApprovalResolve {
    fn handle(call: &Call, params: ApprovalResolveParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let now_ms = call.gateway.store.now().steady_ms;
            let approval = state.approval_for(call.session, &params.id)?;
            match approval.decision() {
                // An answer that is repeated after a lost link is not a second answer.
                Some(first) if first == params.decision => {
                    return Ok(Plan::answering(Vec::new(), super::IGNORED));
                }
                Some(_) => {
                    let message = "approval already resolved: the first answer stands";
                    let error = ErrorShape::invalid_request(message);
                    return Err(error.with_reason("APPROVAL_ALREADY_RESOLVED"));
                }
                None if !approval.is_open(now_ms) => return Err(approvals::not_found()),
                None => {}
            }
            let approval =
                approval.ended(Some(params.decision), Some(call.session.actor()), now_ms);
            let answered =
                Step::Answered { approval: approval.into(), by: call.session.label().into() };
            Ok(Plan::answering(vec![answered], DONE))
        })
    }
}
