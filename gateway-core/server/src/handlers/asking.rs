//! Asking for an approval without the right to give one. These reach only the caller's own requests.

use chela_protocol::commands::system::ApprovalDecision;
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{
    ApprovalAskParams, ApprovalIdParams, ApprovalRequestParams, ExecApprovalAsk, ExecApprovalAwait,
    ExecApprovalWithdraw,
};

use super::approvals::{file, wait_for};
use super::{DONE, IGNORED};
use crate::approvals::{self, Approval, Fallback};
use crate::dispatch::{Call, Handler, Plan, Reply};
use crate::state::State;
use crate::step::Step;

impl Handler for ExecApprovalAsk {
    fn handle(call: &Call, params: ApprovalAskParams) -> Reply<Self> {
        call.gateway.state().check_reach(call.session, &params.node_id)?;
        call.gateway.state().registry.node(&params.node_id)?;
        let request = ApprovalRequestParams {
            system_run_plan: Some(params.system_run_plan),
            env: params.env,
            node_id: Some(params.node_id),
            host: Some("node".into()),
            timeout_ms: params.timeout_ms,
            ..ApprovalRequestParams::default()
        };
        // Otherwise a wait of 1 ms would get this caller whatever the node's askFallback allows.
        file(call, request, Fallback::Barred, false)
    }
}

impl Handler for ExecApprovalAwait {
    fn handle(call: &Call, ApprovalIdParams { id }: ApprovalIdParams) -> Reply<Self> {
        let mut state = call.state()?;
        own(call, &state, &id)?;
        wait_for(call, &mut state, &id)
    }
}

impl Handler for ExecApprovalWithdraw {
    fn handle(call: &Call, ApprovalIdParams { id }: ApprovalIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let now_ms = call.gateway.store.now().steady_ms;
            let approval = own(call, state, &id)?;
            if !approval.can_be_withdrawn(now_ms) {
                return Ok(Plan::answering(Vec::new(), IGNORED));
            }
            let approval = approval.ended(Some(ApprovalDecision::Deny), None, now_ms);
            let withdrawn = Step::Answered { approval: approval.into(), by: "withdrawal".into() };
            Ok(Plan::answering(vec![withdrawn], DONE))
        })
    }
}

/// Another's request looks like none.
fn own<'a>(call: &Call, state: &'a State, id: &str) -> Result<&'a Approval, ErrorShape> {
    let approval = state.approval_for(call.session, id)?;
    let is_own = approval.was_asked_by(call.session.device_id.as_deref());
    is_own.then_some(approval).ok_or_else(approvals::not_found)
}
