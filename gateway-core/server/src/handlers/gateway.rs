//! What the gateway says about itself.

use chela_host::clock::now_ms;
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{
    EchoParams, EchoResult, GatewayStatus, Health, HealthParams, HealthSnapshot, NoParams,
    SkillsBins, SkillsBinsResult, Status, SystemEcho, SystemPresence,
};

use crate::dispatch::Answer::Now;
use crate::dispatch::{Call, Handler, Reply};
use crate::state::VERSION;

/// The core has no channels or plugins to probe: a gateway that answers is healthy.
pub fn health() -> HealthSnapshot {
    HealthSnapshot { ok: Some(true), ts: Some(now_ms()), duration_ms: None }
}

impl Handler for Health {
    fn handle(_: &Call, _: HealthParams) -> Reply<Self> {
        Ok(Now(health()))
    }
}

impl Handler for Status {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let state = call.gateway.state();
        Ok(Now(GatewayStatus {
            version: Some(VERSION.into()),
            uptime_ms: Some(call.gateway.uptime_ms()),
            connections: Some(state.sessions.count() as u64),
            connected_nodes: Some(state.sessions.node_count() as u64),
            paired_devices: Some(state.registry.devices().len() as u64),
            pending_invokes: Some(state.invokes.count() as u64),
        }))
    }
}

impl Handler for SystemPresence {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let state = call.gateway.state();
        Ok(Now(state.sessions.presence(&state.registry)))
    }
}

impl Handler for SystemEcho {
    fn handle(_: &Call, EchoParams { text }: EchoParams) -> Reply<Self> {
        if text.is_empty() {
            return Err(ErrorShape::invalid_request("`text` must not be empty"));
        }
        Ok(Now(EchoResult { ok: true, text }))
    }
}

impl Handler for SkillsBins {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        Ok(Now(SkillsBinsResult { bins: call.gateway.config.settings.skill_bins.clone() }))
    }
}
