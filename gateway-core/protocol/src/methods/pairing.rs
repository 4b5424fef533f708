//! The two stages of pairing: admitting a device, then approving a node's commands.

use std::collections::BTreeMap;

use crate::Secret;
use crate::access::{Role, Scope};
use crate::labels::Labels;

wire! {
    closed struct RequestIdParams {
        request_id: String,
    }

    closed struct DeviceIdParams {
        device_id: String,
    }

    open struct DevicePairListResult {
        #[serde(default)]
        pending: Vec<DeviceRequest>,
        #[serde(default)]
        paired: Vec<PairedDevice>,
    }

    /// A device that waits to be admitted.
    #[derive(Default)]
    open struct DeviceRequest {
        request_id: String,
        device_id: String,
        public_key: String,
        display_name?: String,
        platform?: String,
        device_family?: String,
        client_id?: String,
        client_mode?: String,
        role?: Role,
        #[serde(default)]
        roles: Vec<Role>,
        #[serde(default)]
        scopes: Vec<Scope>,
        remote_ip?: String,
        silent?: bool,
        is_repair?: bool,
        ts: u64,
    }

    #[derive(Default)]
    open struct PairedDevice {
        device_id: String,
        #[serde(default)]
        public_key: String,
        display_name?: String,
        platform?: String,
        device_family?: String,
        client_id?: String,
        client_mode?: String,
        role?: Role,
        #[serde(default)]
        roles: Vec<Role>,
        #[serde(default)]
        scopes: Vec<Scope>,
        remote_ip?: String,
        #[serde(default)]
        tokens: Vec<TokenSummary>,
        created_at_ms?: u64,
        approved_at_ms?: u64,
        connected?: bool,
        /// chela's addition: its labels as a node, if it has any.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        labels?: Labels,
    }

    open struct TokenSummary {
        role: Role,
        #[serde(default)]
        scopes: Vec<Scope>,
        created_at_ms?: u64,
        rotated_at_ms?: u64,
        revoked_at_ms?: u64,
    }

    open struct DeviceApproved {
        request_id: String,
        device: PairedDevice,
    }

    open struct DeviceRejected {
        request_id: String,
        device_id: String,
    }

    open struct DeviceRemoved {
        device_id: String,
    }

    closed struct TokenRotateParams {
        device_id: String,
        role: Role,
        scopes?: Vec<Scope>,
    }

    open struct TokenRotated {
        device_id: String,
        role: Role,
        /// Present only when a device rotates its own token.
        token?: Secret,
        #[serde(default)]
        scopes: Vec<Scope>,
        rotated_at_ms: u64,
        token_delivery?: String,
    }

    closed struct TokenRevokeParams {
        device_id: String,
        role: Role,
    }

    open struct TokenRevoked {
        device_id: String,
        role: Role,
        revoked_at_ms: u64,
    }

    open struct NodePairListResult {
        #[serde(default)]
        pending: Vec<NodeRequest>,
        #[serde(default)]
        paired: Vec<PairedNode>,
    }

    /// A node whose declared commands wait for approval.
    #[derive(Default)]
    open struct NodeRequest {
        request_id: String,
        node_id: String,
        display_name?: String,
        platform?: String,
        version?: String,
        device_family?: String,
        remote_ip?: String,
        #[serde(default)]
        caps: Vec<String>,
        #[serde(default)]
        commands: Vec<String>,
        permissions?: BTreeMap<String, bool>,
        #[serde(default)]
        required_approve_scopes: Vec<Scope>,
        ts: u64,
    }

    #[derive(Default)]
    open struct PairedNode {
        node_id: String,
        display_name?: String,
        platform?: String,
        version?: String,
        device_family?: String,
        remote_ip?: String,
        #[serde(default)]
        caps: Vec<String>,
        #[serde(default)]
        commands: Vec<String>,
        permissions?: BTreeMap<String, bool>,
        created_at_ms?: u64,
        approved_at_ms?: u64,
    }

    open struct NodeApproved {
        request_id: String,
        node: PairedNode,
    }

    open struct NodeRejected {
        request_id: String,
        node_id: String,
    }

    open struct NodeRemoved {
        node_id: String,
    }

    closed struct NodeRenameParams {
        node_id: String,
        display_name: String,
    }

    open struct NodeRenamed {
        node_id: String,
        display_name: String,
    }

    #[derive(Default)]
    closed struct SetupCodeParams {
        /// The address to put into the code, where the gateway cannot know it.
        public_url?: String,
        prefer_remote_url?: bool,
        include_qr?: bool,
        bootstrap_profile?: String,
        join_url?: bool,
    }

    open struct SetupCodeResult {
        setup_id?: String,
        setup_code: Secret,
        join_url?: Secret,
        gateway_url: String,
        gateway_urls?: Vec<String>,
        auth: String,
        url_source: String,
        access?: String,
        expires_at_ms?: u64,
    }
}
