//! What the gateway says about itself.

use chela_protocol::access::Role;
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{
    EchoParams, EchoResult, GatewayStatus, Health, HealthParams, NoParams, PresenceEntry,
    PresencePage, SkillsBins, SkillsBinsResult, Status, SystemEcho, SystemPresence,
};

use super::pages::{Listed, Lister, Pager};
use crate::answers::health;
use crate::dispatch::Answer::Now;
use crate::dispatch::{Call, Handler, Reply};
use crate::state::{State, VERSION};

impl Handler for Health {
    fn handle(_: &Call, _: HealthParams) -> Reply<Self> {
        Ok(Now(health()))
    }
}

impl Handler for Status {
    fn handle(call: &Call, _: NoParams) -> Reply<Self> {
        let (state, limit) = (call.gateway.state(), call.session.limit());
        let (version, uptime_ms) = (Some(VERSION.into()), Some(call.gateway.uptime_ms()));
        if !limit.is_empty() {
            let linked = || state.sessions.within(&state.registry, limit);
            let paired = state.registry.devices().filter(|it| it.is_within(limit));
            return Ok(Now(GatewayStatus {
                version,
                uptime_ms,
                connections: Some(linked().count() as u64),
                connected_nodes: Some(linked().filter(|it| it.role == Role::Node).count() as u64),
                paired_devices: Some(paired.count() as u64),
                ..GatewayStatus::default()
            }));
        }
        Ok(Now(GatewayStatus {
            version,
            uptime_ms,
            connections: Some(state.sessions.count() as u64),
            connected_nodes: Some(state.sessions.node_count() as u64),
            paired_devices: Some(state.registry.devices().len() as u64),
            pending_invokes: Some(state.invokes.count() as u64),
        }))
    }
}

impl Lister for SystemPresence {
    fn whole(call: &Call, state: &State) -> Vec<PresenceEntry> {
        state.sessions.presence(&state.registry, call.session.limit())
    }

    fn page(call: &Call, state: &State, after: &str, mut pager: Pager) -> Listed<PresencePage> {
        let (keys, named) = (state.sessions.row_keys_after(after), pager.named());
        let (rows, next) = pager.fill(after, keys.map(|key| (key, key)), |key| {
            let row = state.sessions.row(&state.registry, call.session.limit(), key)?;
            named.fits(key, row.host.as_ref()).then(|| (key.to_owned(), row))
        });
        Ok(PresencePage { rows: rows.into_iter().collect(), next })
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
