//! Opening a channel between an operator and a node.

use chela_protocol::Secret;
use chela_protocol::channel::ChannelTickets;
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::{NodeChannelOpen, NodeIdParams};

use super::forward::{connected_node, require_channels};
use crate::dispatch::Answer::Now;
use crate::dispatch::{Call, Handler, Reply};
use crate::{limits, net};

impl Handler for NodeChannelOpen {
    fn handle(call: &Call, NodeIdParams { node_id }: NodeIdParams) -> Reply<Self> {
        let fresh = || {
            let token = chela_host::random::token().map(|token| match &call.gateway.peers {
                // Either side may join at any gateway, which must know where to take it.
                Some(peers) => Secret::new(format!("{}.{token}", peers.me)),
                None => Secret::new(token),
            });
            token.map_err(|_| ErrorShape::unavailable("the gateway has no random numbers"))
        };
        let tickets = ChannelTickets { ticket: fresh()?, node_ticket: fresh()? };
        let mut state = call.state()?;
        state.check_reach(call.session, &node_id)?;
        state.registry.node(&node_id)?;
        let node = connected_node(&state, &node_id)?;
        require_channels(&node)?;
        let place = state.channels.take_place(call.session.party());
        let place = place.ok_or_else(|| limits::share_used("channels"))?;
        let ends = [
            state.channels.expect(&tickets.ticket, call.session.number),
            state.channels.expect(&tickets.node_ticket, node.number),
        ];
        tokio::spawn(net::relay(call.gateway.clone(), ends, place));
        Ok(Now(tickets))
    }
}
