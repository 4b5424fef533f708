//! The handshake: `connect` and its answer, `hello-ok`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::{Role, Scope};
use crate::events::{EventKind, PresenceChanged};
use crate::frame::StateVersion;
use crate::methods::{HealthSnapshot, PresenceEntry};
use crate::{RawJson, Secret};

wire! {
    /// A client's first request.
    #[derive(Default)]
    closed struct ConnectParams {
        min_protocol: u32,
        max_protocol: u32,
        client: ClientInfo,
        #[serde(default)]
        role: Role,
        #[serde(default)]
        scopes: Vec<Scope>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        caps: Vec<String>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        commands: Vec<String>,
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        permissions: BTreeMap<String, bool>,
        path_env?: String,
        auth?: ConnectAuth,
        locale?: String,
        user_agent?: String,
        device?: DeviceProof,
        /// Sent by OpenClaw's own nodes, and not interpreted.
        computer_use?: RawJson,
        /// Sent by OpenClaw's own nodes, and not interpreted.
        worker_runs?: RawJson,
    }

    #[derive(Default)]
    closed struct ClientInfo {
        id: String,
        version: String,
        platform: String,
        mode: String,
        display_name?: String,
        device_family?: String,
        instance_id?: String,
        build_id?: String,
        model_identifier?: String,
        time_zone?: String,
    }

    #[derive(Default, PartialEq)]
    closed struct ConnectAuth {
        /// The shared token, or a device token.
        token?: Secret,
        device_token?: Secret,
        /// The token of a setup code.
        bootstrap_token?: Secret,
        password?: Secret,
    }

    /// Proof that the client holds a device key, bound to this connection by the nonce.
    closed struct DeviceProof {
        id: String,
        public_key: String,
        signature: String,
        signed_at: u64,
        nonce?: String,
    }

    /// The answer to `connect`. Early gateways send only `type`, `protocol` and the tick interval.
    open struct HelloOk {
        #[serde(rename = "type", default)]
        kind: HelloKind,
        protocol: u32,
        server?: ServerInfo,
        features?: Features,
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        snapshot?: Snapshot,
        auth?: GrantedAuth,
        #[serde(default)]
        policy: LinkPolicy,
    }

    open struct ServerInfo {
        #[serde(default)]
        version: String,
        #[serde(default)]
        conn_id: String,
    }

    #[derive(Default)]
    #[serde(default)]
    open struct Features {
        methods: Vec<String>,
        events: Vec<String>,
    }

    open struct Snapshot {
        presence: Vec<PresenceEntry>,
        health: HealthSnapshot,
        state_version: StateVersion,
        uptime_ms: u64,
    }

    open struct GrantedAuth {
        #[serde(default)]
        role: Role,
        #[serde(default)]
        scopes: Vec<Scope>,
        device_token?: Secret,
    }

    /// The limits of one connection.
    #[derive(Copy)]
    #[serde(default)]
    open struct LinkPolicy {
        max_payload: usize,
        max_buffered_bytes: usize,
        tick_interval_ms: u64,
    }
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub enum HelloKind {
    #[default]
    #[serde(rename = "hello-ok")]
    HelloOk,
}

impl Default for LinkPolicy {
    fn default() -> Self {
        Self {
            max_payload: crate::DEFAULT_MAX_PAYLOAD,
            max_buffered_bytes: 2 * crate::DEFAULT_MAX_PAYLOAD,
            tick_interval_ms: 30_000,
        }
    }
}

impl ConnectAuth {
    /// The secret that a device signature covers.
    pub fn signed_secret(&self) -> Option<&Secret> {
        self.token.as_ref().or(self.device_token.as_ref()).or(self.bootstrap_token.as_ref())
    }
}

impl HelloOk {
    /// Whether the gateway lists `method` among its features.
    pub fn offers(&self, method: &str) -> bool {
        self.features.as_ref().is_some_and(|features| features.methods.iter().any(|m| m == method))
    }

    /// Whether the gateway takes [`crate::methods::PageParams`] and sends presence as changes. The
    /// event stands for both, since OpenClaw's schema for `hello-ok` is closed.
    pub fn has_pages(&self) -> bool {
        self.features.iter().flat_map(|it| &it.events).any(|name| name == PresenceChanged::NAME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_earliest_published_hello_is_enough() {
        let text = r#"{"type":"hello-ok","protocol":3,"policy":{"tickIntervalMs":15000}}"#;
        let hello: HelloOk = serde_json::from_str(text).unwrap();
        assert_eq!(hello.policy.tick_interval_ms, 15_000);
        assert_eq!(hello.policy.max_payload, crate::DEFAULT_MAX_PAYLOAD);
    }
}
