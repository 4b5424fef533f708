//! What a gateway says about itself.

use crate::access::{Role, Scope};

wire! {
    #[derive(Default)]
    closed struct HealthParams {
        /// Asks OpenClaw for a fresh check. Our answer is always fresh.
        probe?: bool,
    }

    #[derive(Default)]
    open struct HealthSnapshot {
        ok?: bool,
        ts?: u64,
        duration_ms?: u64,
    }

    #[derive(Default)]
    open struct GatewayStatus {
        version?: String,
        uptime_ms?: u64,
        connections?: u64,
        connected_nodes?: u64,
        paired_devices?: u64,
        pending_invokes?: u64,
    }

    /// One device, however many connections it has.
    #[derive(Default)]
    open struct PresenceEntry {
        ts: u64,
        device_id?: String,
        host?: String,
        ip?: String,
        version?: String,
        platform?: String,
        device_family?: String,
        mode?: String,
        reason?: String,
        text?: String,
        instance_id?: String,
        roles?: Vec<Role>,
        scopes?: Vec<Scope>,
    }

    closed struct EchoParams {
        text: String,
    }

    open struct EchoResult {
        ok: bool,
        text: String,
    }

    open struct SkillsBinsResult {
        bins: Vec<String>,
    }
}
