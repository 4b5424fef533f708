//! What a login that is limited to nodes with given labels may see and do.
//!
//! A node beyond its limit is to it as one that does not exist. All else is closed to it unless it
//! is opened here: a new method is refused, and a new event is not sent.

use std::time::Instant;

use chela_protocol::access::Role;
use chela_protocol::commands::system::ApprovalDecision;
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};
use chela_protocol::labels::{self, Labels, has_all};
use chela_protocol::methods::MethodId;

use super::State;
use crate::answers::cancelled;
use crate::approvals::{self, Approval};
use crate::pairing::{self, Change, Device};
use crate::sessions::Session;
use crate::step::Step;
use crate::store::Edit;

/// The methods whose handlers keep to the caller's limit. List one only once it does.
const KEEP_TO_THE_LIMIT: &[MethodId] = &[
    MethodId::Health,
    MethodId::Status,
    MethodId::SystemPresence,
    MethodId::SystemEcho,
    MethodId::NodeList,
    MethodId::NodeDescribe,
    MethodId::NodeInvoke,
    MethodId::NodeInvokeAbort,
    MethodId::HistoryList,
    MethodId::NodeChannelOpen,
    MethodId::DevicePairList,
    MethodId::DevicePairRemove,
    MethodId::DeviceTokenRotate,
    MethodId::DeviceTokenRevoke,
    MethodId::NodePairList,
    MethodId::NodePairApprove,
    MethodId::NodePairReject,
    MethodId::NodePairRemove,
    MethodId::NodeRename,
    MethodId::ExecApprovalRequest,
    MethodId::ExecApprovalGet,
    MethodId::ExecApprovalList,
    MethodId::ExecApprovalWait,
    MethodId::ExecApprovalResolve,
    MethodId::ExecApprovalAsk,
    MethodId::ExecApprovalAwait,
    MethodId::ExecApprovalWithdraw,
    MethodId::DevicePairSetupCode,
    MethodId::NodeApprovalsGet,
    MethodId::NodeApprovalsSet,
    MethodId::NodeListDir,
    MethodId::InvitationCreate,
    MethodId::InvitationList,
    MethodId::InvitationRevoke,
    MethodId::OperatorList,
];

pub fn check_method(method: MethodId, session: &Session) -> Result<(), ErrorShape> {
    if session.limit().is_empty() || KEEP_TO_THE_LIMIT.contains(&method) {
        return Ok(());
    }
    let message = format!(
        "this login is limited to the nodes with {}, and {} needs an operator without a limit",
        labels::text(session.limit()),
        method.name()
    );
    Err(ErrorShape::new(ErrorCode::Forbidden, message).because(DetailCode::LabelLimit))
}

impl State {
    /// Whether `session` may see and reach the node. A limited one reaches none that is unknown.
    pub fn reaches(&self, session: &Session, node_id: &str) -> bool {
        has_all(self.registry.labels_of(Some(node_id)), session.limit())
    }

    /// [`Self::reaches`], with the refusal that an unknown node gets.
    pub fn check_reach(&self, session: &Session, node_id: &str) -> Result<(), ErrorShape> {
        if self.reaches(session, node_id) { Ok(()) } else { Err(pairing::unknown_node()) }
    }

    /// The paired device, if `session` may rotate, revoke or remove it as far as labels go.
    pub fn managed(&self, session: &Session, device_id: &str) -> Result<&Device, ErrorShape> {
        let device = self.registry.device(device_id);
        device.filter(|it| it.is_within(session.limit())).ok_or_else(pairing::unknown_device)
    }

    /// The labels of the node that an approval is for. One for no node is beyond every limit.
    pub fn labels_behind(&self, approval: &Approval) -> &Labels {
        self.registry.labels_of(approval.subject.node_id.as_deref())
    }

    pub fn sees_approval(&self, session: &Session, approval: &Approval) -> bool {
        has_all(self.labels_behind(approval), session.limit())
    }

    pub fn approval_for(&self, session: &Session, id: &str) -> Result<&Approval, ErrorShape> {
        let approval = self.approvals.get(id)?;
        if self.sees_approval(session, approval) {
            Ok(approval)
        } else {
            Err(approvals::not_found())
        }
    }

    /// The steps for what a client's `connect` changes. A login that is replaced ends as a revoked one does.
    pub fn admission(
        &self,
        (device_id, role): (Option<&str>, Role),
        changes: Vec<Change>,
    ) -> Vec<Step> {
        let took_a_code = changes.iter().any(|it| matches!(it, Change::InvitationEnded(_)));
        let was_in =
            |id: &&str| self.registry.device(id).is_some_and(|it| it.grant(role).is_some());
        let Some(id) = device_id.filter(|_| role == Role::Operator && took_a_code).filter(was_in)
        else {
            return Step::all(changes);
        };
        let mut steps = self.dismissal(id, changes);
        steps.push(Step::expel(id, Some(role), "logged in anew"));
        steps
    }

    /// Each limited operator that `change` takes a node from, with that node.
    pub fn losses(&self, change: &Change) -> Vec<(String, String)> {
        let Change::Device(device) = change else { return Vec::new() };
        let before = self.registry.labels_of(Some(&device.id));
        if has_all(&device.labels, before) {
            return Vec::new();
        }
        let limits = self.registry.limits();
        let losers = limits.filter(|(_, it)| has_all(before, it) && !has_all(&device.labels, it));
        losers.map(|(operator, _)| (operator.to_owned(), device.id.clone())).collect()
    }

    /// Ends what an operator has open on a node that has left its limit.
    pub fn cut_off(&mut self, operator_id: &str, node_id: &str) {
        let now_ms = self.store.now().steady_ms;
        let open = self.approvals.depending_on(operator_id);
        let there = open.filter(|it| it.subject.node_id.as_deref() == Some(node_id));
        let denied =
            Vec::from_iter(there.map(|it| it.ended(Some(ApprovalDecision::Deny), None, now_ms)));
        if !denied.is_empty() {
            // The store logs a failure, and they end in memory all the same.
            let _ = self.store.write(denied.iter().map(Edit::put));
        }
        for approval in denied {
            self.end_approval(approval, Some("relabelling"));
        }
        let why = cancelled("node invoke cancelled: the node has left the operator's labels");
        let (sessions, now) = (&self.sessions, Instant::now());
        for claim in self.invokes.abort_all_of(operator_id, Some(node_id), &why, sessions, now) {
            self.spend(&claim, Some(&why));
        }
        // Its links may have joined what others started there. It dials again for the rest.
        self.expel(operator_id, Some(Role::Operator), "a node has left this login's labels");
    }
}
