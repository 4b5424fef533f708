//! Both stages of pairing, and device tokens.

use chela_host::clock::now_ms;
use chela_protocol::access::Role;
use chela_protocol::error::ErrorShape;
use chela_protocol::labels::has_all;
use chela_protocol::methods::*;

use super::pages::{Listed, Lister, Pager};
use crate::dispatch::Answer::Now;
use crate::dispatch::{Call, Handler, Plan, Reply};
use crate::pairing::{Device, Fresh, WaitingDevice, WaitingNode, unknown_request};
use crate::state::State;
use crate::step::Step;

/// Whether a request has expired since the last sweep.
fn is_stale(call: &Call, heard_ms: u64) -> bool {
    let waited_ms = call.gateway.store.now().steady_ms.saturating_sub(heard_ms);
    waited_ms >= call.gateway.config.settings.pairing_expiry_ms
}

fn is_node_stale(call: &Call, state: &State, node_id: &str) -> bool {
    is_stale(call, state.node_seen_ms(node_id, call.gateway.store.now().steady_ms))
}

fn view(state: &State, device: &Device) -> PairedDevice {
    device.view(state.sessions.of_device(&device.id).next().is_some())
}

/// The node whose commands wait under `request_id`, if the caller reaches it.
fn waiting_node(call: &Call, state: &State, request_id: &str) -> Result<String, ErrorShape> {
    let node_id = &state.registry.node_request(request_id)?.node_id;
    if state.reaches(call.session, node_id) { Ok(node_id.clone()) } else { Err(unknown_request()) }
}

/// A device that waits has no labels yet, so no limited login sees it.
fn pending_device(call: &Call, request: &WaitingDevice) -> Option<DeviceRequest> {
    let is_shown = call.session.limit().is_empty() && !is_stale(call, request.last_try_ms);
    is_shown.then(|| request.view())
}

fn paired_device(call: &Call, state: &State, device: &Device) -> Option<PairedDevice> {
    device.is_within(call.session.limit()).then(|| view(state, device))
}

impl Lister for DevicePairList {
    fn whole(call: &Call, state: &State) -> DevicePairListResult {
        let waiting = state.registry.waiting_devices();
        let mut pending = Vec::from_iter(waiting.filter_map(|it| pending_device(call, it)));
        pending.sort_by_key(|request| request.ts);
        let paired = state.registry.devices().filter_map(|it| paired_device(call, state, it));
        DevicePairListResult { pending, paired: paired.collect() }
    }

    fn page(call: &Call, state: &State, after: &str, pager: Pager) -> Listed<DevicePairPage> {
        let (registry, named) = (&state.registry, pager.named());
        let pending = |it: &WaitingDevice| {
            let fits = named.fits(&it.device_id, it.profile.display_name.as_ref());
            fits.then(|| pending_device(call, it))?
        };
        let paired =
            |it: &Device| named.fits(&it.id, it.name()).then(|| paired_device(call, state, it))?;
        let (pending, paired, next) = pager.fill_pairings(
            after,
            |pager, after| pager.fill(after, registry.waiting_devices_after(after), pending),
            |pager, after| pager.fill(after, registry.devices_after(after), paired),
        )?;
        Ok(DevicePairPage { pending, paired, next })
    }
}

impl Handler for DevicePairApprove {
    fn handle(call: &Call, RequestIdParams { request_id }: RequestIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let request = state.registry.device_request(&request_id)?;
            if is_stale(call, request.last_try_ms) {
                return Err(unknown_request());
            }
            let (by, held) = (call.session.device_id.as_deref(), &call.session.scopes);
            let changes = state.registry.approve_device(&request_id, by, held, now_ms())?;
            let (request_id, device_id) = (request_id.clone(), request.device_id.clone());
            Ok(Plan::new(Step::all(changes), move |_, state| {
                let device = view(state, state.registry.paired(&device_id)?);
                Ok(Now(DeviceApproved { request_id, device }))
            }))
        })
    }
}

impl Handler for DevicePairReject {
    fn handle(call: &Call, RequestIdParams { request_id }: RequestIdParams) -> Reply<Self> {
        call.decide(move |_, state| {
            let device_id = state.registry.device_request(&request_id)?.device_id.clone();
            let steps = Step::all(state.registry.reject_device(&request_id, now_ms())?);
            Ok(Plan::answering(steps, DeviceRejected { request_id: request_id.clone(), device_id }))
        })
    }
}

impl Handler for DevicePairRemove {
    fn handle(call: &Call, DeviceIdParams { device_id }: DeviceIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            state.managed(call.session, &device_id)?;
            let changes =
                state.registry.remove_device(&device_id, &call.session.scopes, now_ms())?;
            let mut steps = state.dismissal(&device_id, changes);
            steps.push(Step::expel(&device_id, None, "device removed"));
            Ok(Plan::answering(steps, DeviceRemoved { device_id: device_id.clone() }))
        })
    }
}

impl Handler for DeviceTokenRotate {
    fn handle(call: &Call, params: TokenRotateParams) -> Reply<Self> {
        let TokenRotateParams { device_id, role, scopes } = params;
        let is_own = call.session.device_id.as_ref() == Some(&device_id);
        let token = if is_own { Some(Fresh::for_request()?.token) } else { None };
        call.decide(move |call, state| {
            state.managed(call.session, &device_id)?;
            let (whose, held, now_ms) = ((&*device_id, role), &call.session.scopes, now_ms());
            let changes =
                state.registry.rotate(whose, scopes.as_deref(), token.as_ref(), held, now_ms)?;
            let grant =
                state.registry.device_after(&device_id, &changes).and_then(|it| it.grant(role));
            let rotated = TokenRotated {
                scopes: grant.map(|grant| grant.scopes.clone()).unwrap_or_default(),
                rotated_at_ms: now_ms,
                token_delivery: Some(
                    if is_own { "in-band" } else { "withheld-cross-device" }.into(),
                ),
                device_id: device_id.clone(),
                role,
                token: token.clone(),
            };
            let mut steps = Step::all(changes);
            steps.push(Step::expel(&device_id, Some(role), "device token rotated"));
            Ok(Plan::answering(steps, rotated))
        })
    }
}

impl Handler for DeviceTokenRevoke {
    fn handle(call: &Call, params: TokenRevokeParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let TokenRevokeParams { device_id, role } = params.clone();
            state.managed(call.session, &device_id)?;
            let (held, revoked_at_ms) = (&call.session.scopes, now_ms());
            let changes = state.registry.revoke((&device_id, role), held, revoked_at_ms)?;
            let mut steps = match role {
                Role::Operator => state.dismissal(&device_id, changes),
                Role::Node => Step::all(changes),
            };
            steps.push(Step::expel(&device_id, Some(role), "device token revoked"));
            Ok(Plan::answering(steps, TokenRevoked { device_id, role, revoked_at_ms }))
        })
    }
}

fn pending_node(call: &Call, state: &State, request: &WaitingNode) -> Option<NodeRequest> {
    let id = &request.node_id;
    (state.reaches(call.session, id) && !is_node_stale(call, state, id)).then(|| request.view())
}

fn paired_node(call: &Call, device: &Device) -> Option<PairedNode> {
    has_all(&device.labels, call.session.limit()).then(|| device.node_view())?
}

impl Lister for NodePairList {
    fn whole(call: &Call, state: &State) -> NodePairListResult {
        let waiting = state.registry.waiting_nodes();
        let mut pending = Vec::from_iter(waiting.filter_map(|it| pending_node(call, state, it)));
        pending.sort_by_key(|request| request.ts);
        let paired = state.registry.devices().filter_map(|it| paired_node(call, it));
        NodePairListResult { pending, paired: paired.collect() }
    }

    fn page(call: &Call, state: &State, after: &str, pager: Pager) -> Listed<NodePairPage> {
        let (registry, named) = (&state.registry, pager.named());
        let pending = |it: &WaitingNode| {
            let fits = named.fits(&it.node_id, it.profile.display_name.as_ref());
            fits.then(|| pending_node(call, state, it))?
        };
        let paired = |it: &Device| named.fits(&it.id, it.name()).then(|| paired_node(call, it))?;
        let (pending, paired, next) = pager.fill_pairings(
            after,
            |pager, after| pager.fill(after, registry.waiting_nodes_after(after), pending),
            |pager, after| pager.fill(after, registry.devices_after(after), paired),
        )?;
        Ok(NodePairPage { pending, paired, next })
    }
}

impl Handler for NodePairApprove {
    fn handle(call: &Call, RequestIdParams { request_id }: RequestIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let node_id = waiting_node(call, state, &request_id)?;
            if is_node_stale(call, state, &node_id) {
                return Err(unknown_request());
            }
            let changes =
                state.registry.approve_node(&request_id, &call.session.scopes, now_ms())?;
            let node = state.registry.device_after(&node_id, &changes).and_then(Device::node_view);
            let approved =
                NodeApproved { request_id: request_id.clone(), node: node.unwrap_or_default() };
            Ok(Plan::answering(Step::all(changes), approved))
        })
    }
}

impl Handler for NodePairReject {
    fn handle(call: &Call, RequestIdParams { request_id }: RequestIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let node_id = waiting_node(call, state, &request_id)?;
            let steps = Step::all(state.registry.reject_node(&request_id, now_ms())?);
            Ok(Plan::answering(steps, NodeRejected { request_id: request_id.clone(), node_id }))
        })
    }
}

impl Handler for NodePairRemove {
    fn handle(call: &Call, NodeIdParams { node_id }: NodeIdParams) -> Reply<Self> {
        call.decide(move |call, state| {
            state.check_reach(call.session, &node_id)?;
            let mut steps = Step::all(state.registry.remove_node(&node_id, now_ms())?);
            steps.push(Step::expel(&node_id, Some(Role::Node), "device removed"));
            Ok(Plan::answering(steps, NodeRemoved { node_id: node_id.clone() }))
        })
    }
}

impl Handler for NodeRename {
    fn handle(call: &Call, params: NodeRenameParams) -> Reply<Self> {
        call.decide(move |call, state| {
            let (node_id, display_name) =
                (params.node_id.clone(), params.display_name.trim().to_owned());
            state.check_reach(call.session, &node_id)?;
            let steps = Step::all(state.registry.rename_node(&node_id, &display_name)?);
            Ok(Plan::answering(steps, NodeRenamed { node_id, display_name }))
        })
    }
}
