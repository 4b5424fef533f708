//! How approvals and invokes end, and what goes with an operator that is revoked.

use std::time::Instant;

use chela_protocol::access::Role;
use chela_protocol::commands::system::ApprovalDecision;
use chela_protocol::error::{NodeError, NodeErrorCode};
use chela_protocol::events::{ApprovalResolution, ExecApprovalResolved};

use super::State;
use crate::answers::cancelled;
use crate::approvals::{Approval, Claim};
use crate::pairing::Change;
use crate::step::Step;

impl State {
    /// For an ending that each gateway of a cluster comes to by itself.
    pub fn end_approval(&mut self, approval: Approval, resolved_by: Option<&str>) {
        if let Some(asker) = self.approvals.asker(&approval.id) {
            self.recorder().answer(&approval, asker);
        }
        self.announce_ending(approval, resolved_by);
    }

    /// Takes an approval that the store has as ended, and tells the operators.
    pub fn announce_ending(&mut self, approval: Approval, resolved_by: Option<&str>) {
        let now = self.store.now();
        let resolution = ApprovalResolution {
            id: approval.id.clone(),
            decision: approval.decision(),
            resolved_by: resolved_by.map(str::to_owned),
            ts: now.wall_ms,
            request: Some(approval.subject.clone()),
        };
        if let Some(asker) = self.approvals.asker(&approval.id) {
            let about = self.labels_behind(&approval);
            self.sessions.tell_about::<ExecApprovalResolved>(about, asker, &resolution);
        }
        self.approvals.update(approval, now);
    }

    fn amend(&mut self, claim: &Claim, change: impl Fn(&mut Approval, &Claim) + Send + 'static) {
        let claim = claim.clone();
        self.settle(move |state| {
            let mut held = state.approvals.held_by(&claim).cloned();
            held.iter_mut().for_each(|approval| change(approval, &claim));
            Vec::from_iter(held.map(|approval| Step::Amended(approval.into())))
        });
    }

    /// The run has had an outcome. A repeat of it is given `failure`, if that is what it was.
    pub fn spend(&mut self, claim: &Claim, failure: Option<&NodeError>) {
        let failure = failure.cloned();
        self.amend(claim, move |approval, _| approval.spend(failure.as_ref()));
    }

    /// The run did not start, so its claim earns the approval no time.
    pub fn release(&mut self, claim: &Claim) {
        self.amend(claim, Approval::release);
    }

    /// The run may have started, and its caller will want to ask again.
    pub fn keep_for_retry(&mut self, claim: &Claim) {
        let now_ms = self.store.now().steady_ms;
        self.amend(claim, move |approval, _| approval.keep_for_retry(now_ms));
    }

    /// Whether there was anything to cancel.
    pub fn abort(&mut self, node_id: &str, key: &str) -> bool {
        let why = cancelled("node invoke cancelled");
        let claims = self.invokes.abort(node_id, key, &why, &self.sessions, Instant::now());
        claims.iter().flatten().for_each(|claim| self.spend(claim, Some(&why)));
        claims.is_some()
    }

    pub fn expire_invokes(&mut self, now: Instant) {
        let message = Some("node invoke timed out".into());
        let why = NodeError { code: Some(NodeErrorCode::Timeout), message };
        for claim in self.invokes.expire(&why, now) {
            self.spend(&claim, Some(&why));
        }
    }

    /// The steps for `changes`, which take the operator role from a device. All that it started or
    /// granted and that is still open ends with them.
    pub fn dismissal(&self, device_id: &str, mut changes: Vec<Change>) -> Vec<Step> {
        let now = self.store.now();
        self.registry.withdraw_offers(device_id, &mut changes, now.wall_ms);
        let denied = self.approvals.depending_on(device_id).map(|it| Step::Answered {
            approval: it.ended(Some(ApprovalDecision::Deny), None, now.steady_ms).into(),
            by: "revocation".into(),
        });
        let changes = changes.into_iter().map(Step::from);
        changes.chain(denied).chain([Step::Dismissed(device_id.into())]).collect()
    }

    /// For a gateway that has the records from a snapshot, and has missed the steps that led there.
    pub fn cancel_all_of_the_revoked(&mut self) {
        for device_id in self.invokes.devices_behind_strays() {
            if self.registry.device(&device_id).and_then(|it| it.grant(Role::Operator)).is_none() {
                self.cancel_all_of(&device_id);
            }
        }
    }

    pub fn cancel_all_of(&mut self, device_id: &str) {
        let why = cancelled("node invoke cancelled: the operator behind it was revoked");
        for claim in
            self.invokes.abort_all_of(device_id, None, &why, &self.sessions, Instant::now())
        {
            self.spend(&claim, Some(&why));
        }
    }
}
