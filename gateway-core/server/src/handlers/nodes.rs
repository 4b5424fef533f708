//! Listing nodes.

use std::collections::BTreeSet;

use chela_protocol::access::Role;
use chela_protocol::labels::has_all;
use chela_protocol::methods::{
    ApprovalState, NodeDescribe, NodeIdParams, NodeInfo, NodeList, NodeListResult, NodePage,
};

use super::pages::{Listed, Lister, Pager};
use super::publishing::tools_in_effect;
use crate::clock;
use crate::dispatch::Answer::Now;
use crate::dispatch::{Call, Handler, Reply};
use crate::pairing::{Device, Surface};
use crate::state::State;

impl Lister for NodeList {
    fn whole(call: &Call, state: &State) -> NodeListResult {
        let now = call.gateway.store.now();
        let nodes = state.registry.devices().filter(|device| is_listed(call, device));
        let nodes = nodes.map(|device| describe(call, state, device, now)).collect();
        NodeListResult { ts: now.wall_ms, nodes }
    }

    fn page(call: &Call, state: &State, after: &str, mut pager: Pager) -> Listed<NodePage> {
        let (now, named) = (call.gateway.store.now(), pager.named());
        let (nodes, next) = pager.fill(after, state.registry.devices_after(after), |device| {
            let is_wanted = is_listed(call, device) && named.fits(&device.id, device.name());
            is_wanted.then(|| describe(call, state, device, now))
        });
        Ok(NodePage { ts: now.wall_ms, nodes, next })
    }
}

fn is_listed(call: &Call, device: &Device) -> bool {
    device.grant(Role::Node).is_some() && has_all(&device.labels, call.session.limit())
}

impl Handler for NodeDescribe {
    fn handle(call: &Call, NodeIdParams { node_id }: NodeIdParams) -> Reply<Self> {
        let state = call.gateway.state();
        state.check_reach(call.session, &node_id)?;
        let mut node = describe(call, &state, state.registry.node(&node_id)?, state.store.now());
        let sighting = state.sightings.of(&node_id, Role::Node);
        node.recent_stats = sighting.map(|it| it.trend.view(state.store.now()));
        // Up to 1.5 MiB for each node, so a list of nodes has no room for them.
        if let Some(session) = state.sessions.node(&node.node_id) {
            let tools = tools_in_effect(call, &state, session);
            let skills = session.published().skills.items().to_vec();
            node.node_plugin_tools = Some(tools).filter(|all| !all.is_empty());
            node.node_skills = Some(skills).filter(|all| !all.is_empty());
        }
        Ok(Now(node))
    }
}

fn describe(call: &Call, state: &State, device: &Device, now: clock::Now) -> NodeInfo {
    let session = state.sessions.node(&device.id);
    let waiting = state.registry.waiting_node(&device.id);
    let sighting = state.sightings.of(&device.id, Role::Node);
    let nothing = Surface::default();
    let approved = device.approved_surface().unwrap_or(&nothing);
    let declared = session.map_or(approved, |session| &session.declared);
    let commands = declared.commands.intersection(&approved.commands);
    let list = |names: &BTreeSet<String>| names.iter().cloned().collect();
    let profile = device.profile.clone();
    NodeInfo {
        node_id: device.id.clone(),
        display_name: device.name().cloned(),
        platform: profile.platform,
        version: profile.version,
        client_id: profile.client_id,
        client_mode: profile.client_mode,
        device_family: profile.device_family,
        remote_ip: profile.remote_ip,
        caps: declared.caps.intersection(&approved.caps).cloned().collect(),
        commands: commands.filter(|name| call.gateway.commands.allows(name)).cloned().collect(),
        permissions: Some(declared.permissions.clone()).filter(|all| !all.is_empty()),
        approval_state: Some(match (device.approved.is_some(), waiting.is_some()) {
            (true, false) => ApprovalState::Approved,
            (true, true) => ApprovalState::PendingReapproval,
            (false, true) => ApprovalState::PendingApproval,
            (false, false) => ApprovalState::Unapproved,
        }),
        pending_request_id: waiting.map(|request| request.request_id.clone()),
        pending_declared_caps: waiting.map(|request| list(&request.surface.caps)),
        pending_declared_commands: waiting.map(|request| list(&request.surface.commands)),
        connected_at_ms: session.map(|session| session.connected_at_ms),
        last_seen_at_ms: match session {
            Some(_) => Some(now.wall_ms),
            None => sighting.map(|it| now.wall_at(it.at_ms)),
        },
        approved_at_ms: Some(device.approved_at_ms),
        paired: true,
        connected: session.is_some(),
        channels: session.is_some_and(|session| session.joins_channels).then_some(true),
        node_plugin_tools: None,
        node_skills: None,
        labels: Some(device.labels.clone()),
        exec_mode: sighting.and_then(|it| it.exec_mode.clone()),
        host_stats: sighting.and_then(|it| it.stats),
        recent_stats: None,
    }
}
