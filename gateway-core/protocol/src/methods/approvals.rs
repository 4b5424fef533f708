//! Putting one command to an operator, and editing a node's approvals document.

use std::collections::BTreeMap;

use crate::commands::approvals::ApprovalsDocument;
use crate::commands::system::{ApprovalDecision, RunPlan};
use crate::origin::Actor;

wire! {
    #[derive(Default)]
    closed struct ApprovalRequestParams {
        id?: String,
        command?: String,
        command_argv?: Vec<String>,
        system_run_plan?: RunPlan,
        env?: BTreeMap<String, String>,
        cwd?: String,
        node_id?: String,
        host?: String,
        security?: String,
        ask?: String,
        agent_id?: String,
        resolved_path?: String,
        session_key?: String,
        timeout_ms?: u64,
        /// Answer at once with `status: "accepted"`, ahead of the decision.
        two_phase?: bool,
    }

    closed struct ApprovalAskParams {
        node_id: String,
        system_run_plan: RunPlan,
        env?: BTreeMap<String, String>,
        timeout_ms?: u64,
    }

    closed struct ApprovalIdParams {
        id: String,
    }

    closed struct ApprovalResolveParams {
        id: String,
        decision: ApprovalDecision,
    }

    open struct ApprovalStatus {
        id: String,
        status?: String,
        /// Absent while the request is open, and when it expired unanswered.
        decision?: ApprovalDecision,
        created_at_ms?: u64,
        expires_at_ms?: u64,
    }

    open struct ApprovalDetails {
        id: String,
        command_text?: String,
        command_preview?: String,
        #[serde(default)]
        allowed_decisions: Vec<ApprovalDecision>,
        host?: String,
        node_id?: String,
        agent_id?: String,
        expires_at_ms?: u64,
    }

    open struct PendingApproval {
        id: String,
        request: ApprovalSubject,
        created_at_ms: u64,
        expires_at_ms: u64,
    }

    /// What an operator is asked to allow.
    #[derive(Default)]
    open struct ApprovalSubject {
        #[serde(default)]
        command: String,
        system_run_plan?: RunPlan,
        env_keys?: Vec<String>,
        cwd?: String,
        node_id?: String,
        host?: String,
        agent_id?: String,
        session_key?: String,
        allowed_decisions?: Vec<ApprovalDecision>,
        /// chela's addition.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        asked_by?: Actor,
    }

    closed struct NodeApprovalsSetParams {
        node_id: String,
        file: ApprovalsDocument,
        base_hash?: String,
    }
}
