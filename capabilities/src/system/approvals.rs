//! `system.execApprovals.get` and `system.execApprovals.set`.

use std::sync::Arc;

use chela_protocol::commands::approvals::{
    ApprovalsGetParams, ApprovalsSetParams, ApprovalsSnapshot, ExecApprovalsGet, ExecApprovalsSet,
};

use super::{Policy, off_thread};
use crate::{Call, CommandError, Handler, Subject};

pub struct Get(pub Arc<Policy>);
pub struct Set(pub Arc<Policy>);

impl Handler for Get {
    type Command = ExecApprovalsGet;

    async fn run(
        &self,
        params: ApprovalsGetParams,
        call: &Call,
    ) -> Result<ApprovalsSnapshot, CommandError> {
        let policy = self.0.clone();
        off_thread(call, move || {
            policy.get_approvals(params.include_resolved_defaults == Some(true))
        })
        .await?
    }
}

impl Handler for Set {
    type Command = ExecApprovalsSet;

    async fn run(
        &self,
        params: ApprovalsSetParams,
        call: &Call,
    ) -> Result<ApprovalsSnapshot, CommandError> {
        let describe = |call: &Call, what| {
            call.agent.describe(Subject { what: Some(what), ..Subject::default() })
        };
        describe(call, "replace the approvals document".into());
        let (policy, own_call) = (self.0.clone(), call.clone());
        let begin = move |changes, rule: &str| {
            if own_call.cancel.is_cancelled() {
                return Err(super::cancelled());
            }
            describe(&own_call, changes);
            own_call.agent.begin(rule)
        };
        off_thread(call, move || policy.set_approvals(params, begin)).await?
    }
}
