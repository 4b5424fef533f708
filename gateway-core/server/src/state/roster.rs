//! Connections as they come and go, at this gateway and at the others of a cluster.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use chela_protocol::access::Role;
use chela_protocol::commands::device::{HostStats, NodeExecMode};

use super::State;
use super::commit::Verdict;
use crate::invokes::handover;
use crate::limits;
use crate::outbox::{Close, Outbox};
use crate::peers::{Address, GatewayId};
use crate::sessions::{Place, Session};
use crate::shares::{Account, Party, Pool};
use crate::step::{Arrival, Step};

/// Sessions that have no socket here are numbered from this, apart from those that have.
const FIRST_ALIAS: u64 = 1 << 62;

/// What is known of the cluster's other gateways.
#[derive(Default)]
pub struct Roster {
    pub members: BTreeMap<GatewayId, Member>,
    /// By the number that each has at its own gateway.
    elsewhere: BTreeMap<(GatewayId, u64), Arc<Session>>,
    aliases: u64,
    /// The nodes whose report waits for the log.
    reporting: HashSet<String>,
    /// The nodes that have left this gateway lately, which may still keep results of theirs.
    departed: HashMap<String, Instant>,
}

pub struct Member {
    pub address: Address,
    pub heard: Instant,
    /// The same in steady time.
    pub seen_ms: u64,
}

impl Roster {
    pub fn count(&self) -> usize {
        self.elsewhere.len()
    }

    /// The gateways that have connections.
    pub fn hosts(&self) -> BTreeSet<GatewayId> {
        let first = self.elsewhere.keys().next().map(|(gateway, _)| *gateway);
        let next = |last: &GatewayId| {
            self.elsewhere.range((*last, u64::MAX)..).next().map(|((gateway, _), _)| *gateway)
        };
        std::iter::successors(first, next).collect()
    }

    pub fn forget_departures(&mut self) {
        self.departed.retain(|_, at| at.elapsed() < limits::KEPT_RESULT_TIME);
    }

    fn alias(&mut self) -> u64 {
        self.aliases += 1;
        FIRST_ALIAS + self.aliases
    }
}

impl Session {
    fn arrival(&self) -> Arrival {
        Arrival {
            number: if let Place::Elsewhere(there) = &self.place {
                there.number
            } else {
                self.number
            },
            device_id: self.device_id.clone(),
            role: self.role,
            scopes: self.scopes.clone(),
            login: self.login.clone(),
            profile: self.profile.clone(),
            instance_id: self.instance_id.clone(),
            declared: self.declared.clone(),
            joins_channels: self.joins_channels,
            connected_at_ms: self.connected_at_ms,
        }
    }
}

impl State {
    /// The connections that have a socket here, or are about to be admitted.
    pub fn own_connections(&self) -> usize {
        self.sessions.count() - self.roster.count() + self.proposals.arriving
    }

    fn session(&self, arrival: Arrival, number: u64, place: Place) -> Arc<Session> {
        let device_id = arrival.device_id.as_deref();
        let party = device_id.map_or(Party::Connection(number), Party::device);
        let sibling = device_id.and_then(|id| self.sessions.of_device(id).next());
        let account = sibling.map_or_else(|| Account::new(party), |it| it.account.clone());
        Arc::new(Session {
            number,
            place,
            device_id: arrival.device_id,
            role: arrival.role,
            scopes: arrival.scopes,
            login: arrival.login,
            profile: arrival.profile,
            instance_id: arrival.instance_id,
            declared: arrival.declared,
            joins_channels: arrival.joins_channels,
            connected_at_ms: arrival.connected_at_ms,
            outbox: Outbox::new(number, account.party.clone(), self.link_policy, &self.backlog),
            account,
            invokes: Pool::new(limits::INVOKES_PER_NODE),
            published: Default::default(),
        })
    }

    /// Adds a session. A node's earlier one is closed, wherever that is.
    pub fn enter(&mut self, arrival: Arrival, number: u64, place: Place) -> Arc<Session> {
        let session = self.session(arrival, number, place);
        self.replace_node(session.device_id.as_deref(), session.role);
        self.sessions.add(session.clone());
        if let Some(device_id) = &session.device_id {
            self.sightings.came(device_id, session.role, self.store.now().steady_ms);
        }
        session
    }

    fn replace_node(&mut self, device_id: Option<&str>, role: Role) {
        let earlier =
            device_id.filter(|_| role == Role::Node).and_then(|id| self.sessions.node(id));
        if let Some(earlier) = earlier.cloned() {
            self.close(&earlier, Close::new(Close::REPLACED, "replaced by a newer connection"));
        }
    }

    /// A stand-in for an operator of another gateway, whose requests are for this one's nodes.
    pub fn receive_guest(&mut self, gateway: GatewayId, number: u64) -> Option<Arc<Session>> {
        let operator = self.roster.elsewhere.get(&(gateway, number))?;
        let arrival = (operator.role == Role::Operator).then(|| operator.arrival())?;
        let alias = self.roster.alias();
        let guest = self.session(arrival, alias, Place::Guest);
        self.sessions.add(guest.clone());
        Some(guest)
    }

    pub fn came(&mut self, gateway: GatewayId, arrival: Arrival) {
        let Some(peers) = self.peers.clone().filter(|peers| peers.me != gateway) else {
            // Its admission adds the session, if the client is still there.
            return self.replace_node(arrival.device_id.as_deref(), arrival.role);
        };
        let (number, alias) = (arrival.number, self.roster.alias());
        // A gateway that has read its log anew may tell of one connection twice.
        self.went(gateway, number);
        let session = self.enter(arrival, alias, Place::elsewhere(peers.clone(), gateway, number));
        session.outbox.abandon();
        if session.role == Role::Node {
            self.invokes.repeat_cancels(&session);
        }
        if session.role == Role::Node && self.roster.departed.remove(session.node_id()).is_some() {
            handover::send(&peers, gateway, self.invokes.kept_for(session.node_id()));
        }
        self.roster.elsewhere.insert((gateway, number), session);
    }

    pub fn went(&mut self, gateway: GatewayId, number: u64) {
        if let Some(session) = self.roster.elsewhere.get(&(gateway, number)).cloned() {
            self.disconnect(&session);
        }
    }

    pub fn lose_gateway(&mut self, gateway: GatewayId, seen_ms: u64) {
        if self.peers.as_ref().is_some_and(|peers| peers.me == gateway) {
            return self.close_all("the other gateways have given this one up");
        }
        self.roster.members.remove(&gateway);
        let its = self.roster.elsewhere.range((gateway, 0)..=(gateway, u64::MAX));
        for session in Vec::from_iter(its.map(|(_, session)| session.clone())) {
            self.disconnect_at(&session, seen_ms.max(self.steady_start_of(&session)));
        }
    }

    fn steady_start_of(&self, session: &Session) -> u64 {
        self.sightings.of(session.node_id(), session.role).map_or(0, |it| it.at_ms)
    }

    /// A step for each connection in the cluster.
    pub fn connections(&self) -> impl Iterator<Item = Step> {
        self.sessions.all().filter_map(|session| {
            let gateway = session.host().or(self.peers.as_ref().map(|peers| peers.me))?;
            Some(Step::Came { gateway, arrival: session.arrival().into() })
        })
    }

    /// Forgets a connection that has ended. A node's invokes fail; a caller's go on.
    pub fn disconnect(&mut self, session: &Session) {
        self.disconnect_at(session, self.store.now().steady_ms);
    }

    fn disconnect_at(&mut self, session: &Session, at_ms: u64) {
        self.approvals.forget_waiters(session.number);
        self.channels.close_those_of(session.number);
        if !self.sessions.remove(session) {
            return;
        }
        match &session.place {
            Place::Here => self.share_departure(session.number),
            Place::Elsewhere(there) => {
                self.roster.elsewhere.remove(&(there.gateway, there.number));
            }
            Place::Guest => return,
        }
        let node_id = session.node_id();
        if self.registry.device(node_id).is_some() {
            self.sightings.went(node_id, session.role, at_ms);
        }
        if session.role != Role::Node {
            return;
        }
        if self.peers.is_some() && session.host().is_none() {
            self.roster.departed.insert(node_id.into(), Instant::now());
        }
        let may_return = self.registry.node(node_id).is_ok();
        for claim in self.invokes.fail_node(node_id, may_return, Instant::now()) {
            self.keep_for_retry(&claim);
        }
    }

    /// Puts what a node has last said of itself into the log. However often it speaks, one step waits.
    pub fn share_report(&mut self, node_id: &str) {
        if self.peers.is_none() || !self.roster.reporting.insert(node_id.into()) {
            return;
        }
        let node_id = node_id.to_owned();
        self.propose(move |_, state| {
            let (node_id, (stats, mode)) = (node_id.clone(), state.report_of(&node_id));
            let step = Step::Reported { node_id: node_id.clone(), stats, mode: mode.clone() };
            Verdict::new(vec![step], move |_, state| {
                state.roster.reporting.remove(&node_id);
                let (new_stats, new_mode) = state.report_of(&node_id);
                if new_mode != mode || new_stats.is_some() != stats.is_some() {
                    state.share_report(&node_id);
                }
            })
        });
    }

    fn report_of(&self, node_id: &str) -> (Option<HostStats>, Option<NodeExecMode>) {
        let sighting = self.sightings.of(node_id, Role::Node);
        sighting.map_or((None, None), |it| (it.stats, it.exec_mode.clone()))
    }

    fn share_departure(&mut self, number: u64) {
        if let Some(gateway) = self.peers.as_ref().map(|peers| peers.me) {
            self.share(|| Step::Went { gateway, number });
        }
    }

    pub fn close(&mut self, session: &Session, close: Close) {
        session.outbox.close(close);
        self.disconnect(session);
    }

    /// Closes a device's connections in `role`, or in both roles.
    pub fn expel(&mut self, device_id: &str, role: Option<Role>, reason: &str) {
        let guests = self.sessions.guests().filter(|it| it.party().is_device(device_id));
        let sessions = self.sessions.of_device(device_id).chain(guests);
        let sessions: Vec<_> =
            sessions.filter(|it| role.is_none_or(|role| role == it.role)).cloned().collect();
        for session in sessions {
            self.close(&session, Close::new(Close::POLICY, reason));
        }
    }

    /// Sends every client to another gateway. Operators go first, so that they hear of their own link
    /// and not of each node's.
    pub fn close_all(&mut self, reason: &str) {
        let all = self.sessions.all().chain(self.sessions.guests());
        let mut own = Vec::from_iter(all.filter(|it| it.host().is_none()).cloned());
        own.sort_by_key(|session| session.role == Role::Node);
        for session in own {
            self.close(&session, Close::new(Close::TRY_LATER, reason));
        }
    }

    /// Forgets all that a cluster's log has told, so that it can be read anew.
    pub fn forget_records(&mut self) {
        self.close_all("this gateway is catching up with its cluster");
        for session in Vec::from_iter(self.roster.elsewhere.values().cloned()) {
            self.disconnect(&session);
        }
        self.proposals.take_back();
        self.roster.members.clear();
        self.registry = Default::default();
        self.approvals = crate::approvals::Approvals::new(Vec::new());
        self.sightings.clear();
    }
}
