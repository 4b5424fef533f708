//! Putting a command to the operators, and their answer.

use chela_host::clock::now_ms;
use chela_protocol::commands::system::RunPlan;
use chela_protocol::error::ErrorShape;
use chela_protocol::events::{ApprovalResolution, ExecApprovalRequested, ExecApprovalResolved};
use chela_protocol::methods::{
    ApprovalDetails, ApprovalIdParams, ApprovalRequestParams, ApprovalResolveParams,
    ExecApprovalGet, ExecApprovalList, ExecApprovalRequest, ExecApprovalResolve, ExecApprovalWait,
    NoParams,
};

use super::DONE;
use crate::approvals::{self, Approval};
use crate::dispatch::Answer::{Later, Now};
use crate::dispatch::{Call, Handler, Reply};
use crate::limits;
use crate::state::State;
use crate::store::Edit;

/// Room for what an event wraps around an approval's subject.
const ENVELOPE_BYTES: usize = 1024;

impl Handler for ExecApprovalRequest {
    fn handle(call: &Call, mut params: ApprovalRequestParams) -> Reply<Self> {
        let waiter = if params.two_phase == Some(true) { None } else { Some(call.defer()?) };
        let id = params.id.take().unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        let approval = Approval::new(id, params, call.session.device_id.clone(), now_ms())?;
        let most = limits::ONE_APPROVAL_BYTES.min(call.gateway.config.settings.max_payload);
        if approval.size() + ENVELOPE_BYTES > most {
            return Err(limits::exceeded("exec approval", "the command is too long to show"));
        }
        let mut state = call.gateway.state();
        let dropped = state.approvals.make_room(&approval)?;
        let edits = dropped.iter().map(|id| Edit::delete::<Approval>(id));
        call.gateway.store.write(edits.chain([Edit::put(&approval)]))?;
        dropped.iter().for_each(|id| state.approvals.remove(id));

        let status = approval.status();
        state.sessions.broadcast::<ExecApprovalRequested>(&approval.view());
        state.approvals.put(approval);
        call.gateway.reschedule.notify_one();
        let Some(waiter) = waiter else { return Ok(Now(status)) };
        state.approvals.wait(&status.id, waiter);
        Ok(Later)
    }
}

impl Handler for ExecApprovalGet {
    fn handle(call: &Call, ApprovalIdParams { id }: ApprovalIdParams) -> Reply<Self> {
        let state = call.gateway.state();
        let approval = state.approvals.get(&id)?;
        if !approval.is_open(now_ms()) {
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
            expires_at_ms: Some(approval.expires_at_ms),
        }))
    }
}

impl Handler for ExecApprovalList {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let state = call.gateway.state();
        let mut open: Vec<_> = state.approvals.open(now_ms()).map(Approval::view).collect();
        open.sort_by_key(|approval| approval.created_at_ms);
        Ok(Now(open))
    }
}

impl Handler for ExecApprovalWait {
    fn handle(call: &Call, ApprovalIdParams { id }: ApprovalIdParams) -> Reply<Self> {
        let mut state = call.gateway.state();
        let approval = state.approvals.get(&id)?;
        if approval.ending.is_some() {
            return Ok(Now(approval.status()));
        }
        state.approvals.wait(&id, call.defer()?);
        Ok(Later)
    }
}

impl Handler for ExecApprovalResolve {
    fn handle(call: &Call, params: ApprovalResolveParams) -> Reply<Self> {
        let (mut state, now_ms) = (call.gateway.state(), now_ms());
        let approval = state.approvals.get(&params.id)?;
        match approval.decision() {
            // An answer that is repeated after a lost link is not a second answer.
            Some(first) if first == params.decision => return Ok(Now(super::IGNORED)),
            Some(_) => {
                let message = "approval already resolved: the first answer stands";
                let error = ErrorShape::invalid_request(message);
                return Err(error.with_reason("APPROVAL_ALREADY_RESOLVED"));
            }
            None if !approval.is_open(now_ms) => return Err(approvals::not_found()),
            None => {}
        }
        let approval = approval.ended(Some(params.decision), now_ms);
        call.gateway.store.write([Edit::put(&approval)])?;
        announce_ending(&mut state, approval, Some(call.session.label()));
        Ok(Now(DONE))
    }
}

pub fn announce_ending(state: &mut State, approval: Approval, resolved_by: Option<&str>) {
    state.sessions.broadcast::<ExecApprovalResolved>(&ApprovalResolution {
        id: approval.id.clone(),
        decision: approval.decision(),
        resolved_by: resolved_by.map(str::to_owned),
        ts: now_ms(),
        request: Some(approval.subject.clone()),
    });
    state.approvals.put(approval);
}
