//! The admitted connections: who they are, who hears which event, and presence.

mod changes;
mod presence;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use chela_protocol::access::{Access, Role, Scope};
use chela_protocol::events::{EventKind, HealthChanged, InvokeCancel, NodeInvokeCancel, QUIET_CAP};
use chela_protocol::frame::StateVersion;
use chela_protocol::labels::{Labels, has_all};
pub use presence::Hearing;

use crate::outbox::{EncodedEvent, Outbox};
use crate::pairing::{Login, NO_LABELS, Profile, Registry, Surface};
use crate::peers::{GatewayId, Peers};
use crate::published::Published;
use crate::shares::{Account, Party, Pool};

/// Where a session has its socket.
pub enum Place {
    Here,
    /// At another gateway of the cluster. Its outbox takes nothing.
    Elsewhere(Box<Remote>),
    /// The same, as it stands in for an operator who uses this gateway's nodes. Its outbox leads
    /// there, and it hears no broadcast.
    Guest,
}

pub struct Remote {
    pub gateway: GatewayId,
    /// As that gateway counts.
    pub number: u64,
    peers: Arc<Peers>,
}

impl Place {
    pub fn elsewhere(peers: Arc<Peers>, gateway: GatewayId, number: u64) -> Self {
        Self::Elsewhere(Remote { gateway, number, peers }.into())
    }
}

pub struct Session {
    /// Counts the connections since the start.
    pub number: u64,
    pub place: Place,
    pub device_id: Option<String>,
    pub role: Role,
    pub scopes: Vec<Scope>,
    /// For an operator that came by invitation. A change to it ends the session.
    pub login: Option<Box<Login>>,
    pub profile: Profile,
    pub instance_id: Option<String>,
    pub declared: Surface,
    pub joins_channels: bool,
    pub connected_at_ms: u64,
    pub outbox: Arc<Outbox>,
    pub account: Arc<Account>,
    /// The invokes under way on a node.
    pub invokes: Pool,
    pub published: Mutex<Published>,
}

impl Session {
    pub fn published(&self) -> MutexGuard<'_, Published> {
        self.published.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The gateway that serves it, if that is another.
    pub fn host(&self) -> Option<GatewayId> {
        if let Place::Elsewhere(there) = &self.place { Some(there.gateway) } else { None }
    }

    /// Tells a node to end an invoke, which it may have been given on an earlier connection.
    pub fn send_cancel(&self, invoke_id: String, payer: &Party) {
        let cancel = InvokeCancel { invoke_id, node_id: self.node_id().into() };
        match &self.place {
            Place::Elsewhere(there) => there.peers.cancel_at(there.gateway, cancel),
            _ => self.outbox.insist(payer, &EncodedEvent::new::<NodeInvokeCancel>(&cancel)),
        }
    }

    pub fn party(&self) -> &Party {
        &self.account.party
    }

    /// How logs and `resolvedBy` name the client.
    pub fn label(&self) -> &str {
        let Profile { display_name, client_id, .. } = &self.profile;
        let name = self.login.as_ref().map(|login| &login.name).or(display_name.as_ref());
        name.or(client_id.as_ref()).map_or(self.role.as_str(), String::as_str)
    }

    /// The labels that a node must have for this session to reach it. See [`crate::state::reach`].
    pub fn limit(&self) -> &Labels {
        self.login.as_ref().map_or(&NO_LABELS, |login| &login.limit)
    }

    /// The node's id. Admission gives every node one.
    pub fn node_id(&self) -> &str {
        self.device_id.as_deref().unwrap_or_default()
    }

    /// The key of its row in presence. Those without a device sort after every id, oldest first.
    fn row_key(&self) -> String {
        self.device_id.clone().unwrap_or_else(|| format!("link-{:016x}", self.number))
    }

    /// Whether an operator with this limit may know of it.
    fn is_within(&self, registry: &Registry, limit: &Labels) -> bool {
        limit.is_empty()
            || match self.role {
                Role::Node => has_all(registry.labels_of(Some(self.node_id())), limit),
                Role::Operator => has_all(self.limit(), limit),
            }
    }
}

/// Operators are kept apart, so that a broadcast costs nothing for each node.
#[derive(Default)]
pub struct Sessions {
    operators: BTreeMap<u64, Arc<Session>>,
    /// By [`Session::row_key`].
    operators_by_row: BTreeMap<String, BTreeSet<u64>>,
    nodes: BTreeMap<String, Arc<Session>>,
    guests: BTreeMap<u64, Arc<Session>>,
    pub version: StateVersion,
    /// How many connections have come or gone.
    moves: u64,
    changes: changes::Changes,
}

impl Sessions {
    /// A node's earlier connection must have been removed.
    pub fn add(&mut self, session: Arc<Session>) {
        if let Place::Guest = session.place {
            return drop(self.guests.insert(session.number, session));
        }
        self.note_move(&session);
        match session.role {
            Role::Operator => {
                self.operators_by_row.entry(session.row_key()).or_default().insert(session.number);
                self.operators.insert(session.number, session)
            }
            Role::Node => self.nodes.insert(session.node_id().to_owned(), session),
        };
    }

    /// Whether the session was still here.
    pub fn remove(&mut self, session: &Session) -> bool {
        if let Place::Guest = session.place {
            return self.guests.remove(&session.number).is_some();
        }
        let was_here = match session.role {
            Role::Operator => {
                let key = session.row_key();
                if let Some(numbers) = self.operators_by_row.get_mut(&key)
                    && numbers.remove(&session.number)
                    && numbers.is_empty()
                {
                    self.operators_by_row.remove(&key);
                }
                self.changes.forget(session);
                self.operators.remove(&session.number).is_some()
            }
            Role::Node => {
                self.node(session.node_id()).is_some_and(|node| node.number == session.number)
                    && self.nodes.remove(session.node_id()).is_some()
            }
        };
        if was_here {
            self.note_move(session);
        }
        was_here
    }

    pub fn node(&self, node_id: &str) -> Option<&Arc<Session>> {
        self.nodes.get(node_id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.nodes.values().chain(self.operators.values())
    }

    pub fn guests(&self) -> impl Iterator<Item = &Arc<Session>> {
        self.guests.values()
    }

    pub fn of_device(&self, device_id: &str) -> impl Iterator<Item = &Arc<Session>> {
        self.of_row(device_id).filter(|it| it.device_id.is_some())
    }

    fn of_row(&self, key: &str) -> impl Iterator<Item = &Arc<Session>> {
        let numbers = self.operators_by_row.get(key).into_iter().flatten();
        self.node(key).into_iter().chain(numbers.filter_map(|number| self.operators.get(number)))
    }

    /// How often a device was renamed or relabelled, which the version counts too.
    fn record_edits(&self) -> u64 {
        self.version.presence - self.moves
    }

    fn note_move(&mut self, session: &Session) {
        self.version.presence += 1;
        self.moves += 1;
        self.changes.touch(session);
    }

    pub fn count(&self) -> usize {
        self.nodes.len() + self.operators.len()
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The connections that an operator with this limit may know of.
    pub fn within(
        &self,
        registry: &Registry,
        limit: &Labels,
    ) -> impl Iterator<Item = &Arc<Session>> {
        self.all().filter(move |it| it.is_within(registry, limit))
    }

    /// The connections whose role and scopes cover `E`, and that reach a node with the labels `about`.
    fn audience<E: EventKind>(&self, about: &Labels) -> impl Iterator<Item = &Arc<Session>> {
        let is_about_no_one = E::ACCESS == Access::Anyone || E::NAME == HealthChanged::NAME;
        let nodes = E::ACCESS.permits(Role::Node, &[]).then(|| self.nodes.values());
        let operators = self.operators.values().filter(|it| E::ACCESS.permits(it.role, &it.scopes));
        let operators = operators.filter(move |it| is_about_no_one || has_all(about, it.limit()));
        operators.chain(nodes.into_iter().flatten()).filter(|it| it.host().is_none())
    }

    pub fn broadcast<E: EventKind>(&self, payload: &E::Payload) {
        let mut event = None;
        for session in self.audience::<E>(&NO_LABELS) {
            session.outbox.send(event.get_or_insert_with(|| EncodedEvent::new::<E>(payload)));
        }
    }

    /// Broadcasts what `sender` did, out of its share of each reader's queue. No limited login hears.
    pub fn tell<E: EventKind>(&self, sender: &Party, payload: &E::Payload) {
        self.tell_about::<E>(&NO_LABELS, sender, payload);
    }

    /// The same for news of a node with the labels `about`, which those who reach it hear too.
    pub fn tell_about<E: EventKind>(&self, about: &Labels, sender: &Party, payload: &E::Payload) {
        let mut event = None;
        for session in self.audience::<E>(about) {
            let event = event.get_or_insert_with(|| EncodedEvent::new::<E>(payload));
            session.outbox.tell(sender, event);
        }
    }

    /// Broadcasts a state that a later one supersedes. Readers that are behind or quiet miss it.
    pub fn publish<E: EventKind>(&self, payload: &E::Payload) {
        self.publish_about::<E>(&NO_LABELS, payload);
    }

    /// The same for the state of a node with the labels `about`.
    pub fn publish_about<E: EventKind>(&self, about: &Labels, payload: &E::Payload) {
        let mut event = None;
        for session in self.audience::<E>(about).filter(|it| !it.declared.caps.contains(QUIET_CAP))
        {
            session.outbox.offer(event.get_or_insert_with(|| self.versioned::<E>(payload)));
        }
    }

    fn versioned<E: EventKind>(&self, payload: &E::Payload) -> EncodedEvent {
        let mut event = EncodedEvent::new::<E>(payload);
        event.state_version = Some(self.version);
        event
    }
}
