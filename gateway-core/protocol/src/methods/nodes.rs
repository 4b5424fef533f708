//! Listing nodes, and the round trip of an invoke.

use std::collections::BTreeMap;

use super::publishing::{NodeSkill, NodeTool};
use crate::RawJson;
use crate::commands::device::{HostStats, NodeExecMode, StatsSample};
use crate::error::NodeError;
use crate::labels::Labels;

open_enum! {
    /// Whether a node's declared commands have been approved.
    ApprovalState {
        Approved = "approved",
        PendingApproval = "pending-approval",
        PendingReapproval = "pending-reapproval",
        Unapproved = "unapproved",
    }
}

wire! {
    closed struct NodeIdParams {
        node_id: String,
    }

    open struct NodeListResult {
        #[serde(default)]
        ts: u64,
        nodes: Vec<NodeInfo>,
    }

    #[derive(Default)]
    open struct NodeInfo {
        node_id: String,
        display_name?: String,
        platform?: String,
        version?: String,
        client_id?: String,
        client_mode?: String,
        device_family?: String,
        remote_ip?: String,
        #[serde(default)]
        caps: Vec<String>,
        /// The commands that can be invoked: declared, approved and on the gateway's list.
        #[serde(default)]
        commands: Vec<String>,
        permissions?: BTreeMap<String, bool>,
        approval_state?: ApprovalState,
        pending_request_id?: String,
        pending_declared_caps?: Vec<String>,
        pending_declared_commands?: Vec<String>,
        connected_at_ms?: u64,
        last_seen_at_ms?: u64,
        approved_at_ms?: u64,
        #[serde(default)]
        paired: bool,
        #[serde(default)]
        connected: bool,
        /// chela's addition: whether it is connected, and can join channels.
        channels?: bool,
        /// The published tools that are in effect. chela's gateway gives them in `node.describe` alone.
        node_plugin_tools?: Vec<NodeTool>,
        /// chela's addition, in `node.describe` alone.
        node_skills?: Vec<NodeSkill>,
        /// chela's addition: what operators and invitations have put on the node.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        labels?: Labels,
        /// chela's addition, as the node last reported it.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        exec_mode?: NodeExecMode,
        /// As the node last reported them.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        host_stats?: HostStats,
        /// chela's addition, in `node.describe` alone: the last hour, oldest first.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        recent_stats?: Vec<StatsSample>,
    }

    #[derive(Default)]
    closed struct NodeInvokeParams {
        node_id: String,
        command: String,
        params?: RawJson,
        /// 30 s when absent.
        #[serde(deserialize_with = "crate::lenient::whole_millis")]
        timeout_ms?: u64,
        idempotency_key: String,
        session_key?: String,
    }

    open struct NodeInvokeReply {
        #[serde(default)]
        ok: bool,
        #[serde(default)]
        node_id: String,
        #[serde(default)]
        command: String,
        payload?: RawJson,
        #[serde(rename = "payloadJSON")]
        payload_json?: String,
    }

    closed struct NodeListDirParams {
        node_id: String,
        /// Without it, the node picks where to start.
        path?: String,
    }

    closed struct InvokeAbortParams {
        node_id: String,
        idempotency_key: String,
    }

    /// A node's answer to `node.invoke.request`.
    closed struct InvokeResultParams {
        id: String,
        node_id: String,
        ok: bool,
        payload?: RawJson,
        /// Wins over `payload`.
        #[serde(rename = "payloadJSON")]
        payload_json?: String,
        error?: NodeError,
    }

    /// A piece of a running command's output.
    closed struct InvokeProgress {
        invoke_id: String,
        node_id: String,
        /// Counts from 0.
        seq: u64,
        /// At most [`MAX_PROGRESS_CHUNK`] bytes.
        chunk: String,
    }

    closed struct NodeEventParams {
        event: String,
        payload?: RawJson,
        #[serde(rename = "payloadJSON")]
        payload_json?: String,
    }
}

pub const MAX_PROGRESS_CHUNK: usize = 16 * 1024;

impl NodeInvokeReply {
    /// The command's result as JSON text, from whichever field holds it.
    pub fn result_json(&self) -> Option<&str> {
        self.payload_json.as_deref().or(self.payload.as_ref().map(|raw| raw.get()))
    }
}
