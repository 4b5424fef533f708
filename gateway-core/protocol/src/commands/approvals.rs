//! The approvals document, which holds a node's allowlist.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const CAP: Option<&str> = Some("system");

commands! {
    ExecApprovalsGet "system.execApprovals.get" (ApprovalsGetParams) -> ApprovalsSnapshot, CAP;
    ExecApprovalsSet "system.execApprovals.set" (ApprovalsSetParams) -> ApprovalsSnapshot, CAP;
}

/// What may run. Stricter values compare lower.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Security {
    Deny,
    Allowlist,
    Full,
}

/// When an operator is asked. Stricter values compare higher.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Ask {
    Off,
    OnMiss,
    Always,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum RuleSource {
    AllowAlways,
}

wire! {
    #[derive(Default)]
    open struct ApprovalsGetParams {
        include_resolved_defaults?: bool,
    }

    open struct ApprovalsSetParams {
        file: ApprovalsDocument,
        base_hash?: String,
    }

    open struct ApprovalsSnapshot {
        path: String,
        exists: bool,
        /// The SHA-256 of the stored text, in hex.
        hash: String,
        file: ApprovalsDocument,
        resolved_defaults?: ResolvedDefaults,
    }

    open struct ResolvedDefaults {
        security: Security,
        ask: Ask,
        ask_fallback: Security,
        auto_allow_skills: bool,
    }

    #[derive(PartialEq)]
    closed struct ApprovalsDocument {
        version: u32,
        socket?: ApprovalsSocket,
        defaults?: ApprovalDefaults,
        agents?: BTreeMap<String, AgentApprovals>,
    }

    /// Where OpenClaw's desktop app answers prompts. chela has no use for it.
    #[derive(PartialEq)]
    closed struct ApprovalsSocket {
        path?: String,
        token?: crate::Secret,
    }

    #[derive(Default, PartialEq)]
    closed struct ApprovalDefaults {
        security?: Security,
        ask?: Ask,
        ask_fallback?: Security,
        auto_allow_skills?: bool,
    }

    #[derive(Default, PartialEq)]
    closed struct AgentApprovals {
        security?: Security,
        ask?: Ask,
        ask_fallback?: Security,
        auto_allow_skills?: bool,
        allowlist?: Vec<AllowlistEntry>,
        /// Kept for OpenClaw, and not interpreted.
        mcp_tools?: Vec<serde_json::Value>,
    }

    #[derive(Default, PartialEq)]
    closed struct AllowlistEntry {
        pattern: String,
        id?: String,
        arg_pattern?: String,
        source?: RuleSource,
        command_text?: String,
        last_used_at?: serde_json::Number,
        last_used_command?: String,
        last_resolved_path?: String,
    }
}

impl fmt::Display for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Ask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Default for ApprovalsDocument {
    fn default() -> Self {
        Self { version: 1, socket: None, defaults: None, agents: None }
    }
}
