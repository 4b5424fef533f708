//! The pairing state machine: who is admitted, with which commands, and who waits.
//!
//! A decision only reads the [`Registry`], and returns [`Change`]s. They are applied once the store
//! has them, so memory never gets ahead of the disk.

mod decisions;
mod enrol;
mod invitations;
#[cfg(test)]
mod properties;
mod ranges;
mod records;
mod views;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chela_protocol::access::{Role, Scope};
use chela_protocol::events::{DeviceResolution, NodeResolution, PairingDecision};
use chela_protocol::labels::Labels;
pub use decisions::{unknown_device, unknown_node, unknown_request};
pub use enrol::{Applicant, Fresh, Trust};
pub use invitations::Inviter;
pub use records::*;
use serde::{Deserialize, Serialize};

use crate::StartError;
use crate::clock::Now;
use crate::store::{Edit, Store};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Device(Device),
    DeviceRemoved(String),
    DeviceWaits(WaitingDevice),
    DeviceResolved(DeviceResolution),
    NodeWaits(WaitingNode),
    NodeResolved(NodeResolution),
    Invited(Invitation),
    InvitationEnded(String),
}

impl Change {
    pub fn edit(&self) -> Edit<'_> {
        match self {
            Self::Device(device) => Edit::put(device),
            Self::DeviceRemoved(id) => Edit::delete::<Device>(id),
            Self::DeviceWaits(request) => Edit::put(request),
            Self::DeviceResolved(it) => Edit::delete::<WaitingDevice>(&it.request_id),
            Self::NodeWaits(request) => Edit::put(request),
            Self::NodeResolved(it) => Edit::delete::<WaitingNode>(&it.request_id),
            Self::Invited(invitation) => Edit::put(invitation),
            Self::InvitationEnded(hash) => Edit::delete::<Invitation>(hash),
        }
    }
}

impl WaitingDevice {
    fn resolved(&self, decision: PairingDecision, ts: u64) -> Change {
        let (request_id, device_id) = (self.request_id.clone(), self.device_id.clone());
        Change::DeviceResolved(DeviceResolution { request_id, device_id, decision, ts })
    }
}

impl WaitingNode {
    fn resolved(&self, decision: PairingDecision, ts: u64) -> Change {
        let (request_id, node_id) = (self.request_id.clone(), self.node_id.clone());
        Change::NodeResolved(NodeResolution { request_id, node_id, decision, ts })
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Registry {
    devices: BTreeMap<String, Device>,
    /// The operators among them that have a limit.
    limited: BTreeSet<String>,
    /// By request id.
    waiting_devices: BTreeMap<String, WaitingDevice>,
    /// By node id.
    waiting_nodes: BTreeMap<String, WaitingNode>,
    node_of_request: HashMap<String, String>,
    /// By the hash of the setup code.
    invitations: HashMap<String, Invitation>,
}

impl Registry {
    pub fn load(store: &Store) -> Result<Self, StartError> {
        let mut registry = Self::default();
        let changes = (store.load()?.into_iter().map(Change::Device))
            .chain(store.load()?.into_iter().map(Change::DeviceWaits))
            .chain(store.load()?.into_iter().map(Change::NodeWaits))
            .chain(store.load()?.into_iter().map(Change::Invited));
        changes.for_each(|change| registry.apply(change));
        Ok(registry)
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Device(device) => {
                if device.grant(Role::Operator).is_some_and(|grant| !grant.limit().is_empty()) {
                    self.limited.insert(device.id.clone());
                } else {
                    self.limited.remove(&device.id);
                }
                self.devices.insert(device.id.clone(), device);
            }
            Change::DeviceRemoved(id) => {
                self.limited.remove(&id);
                self.devices.remove(&id);
            }
            Change::DeviceWaits(request) => {
                self.waiting_devices.insert(request.request_id.clone(), request);
            }
            Change::DeviceResolved(DeviceResolution { request_id, .. }) => {
                self.waiting_devices.remove(&request_id);
            }
            Change::NodeWaits(request) => {
                self.node_of_request.insert(request.request_id.clone(), request.node_id.clone());
                self.waiting_nodes.insert(request.node_id.clone(), request);
            }
            Change::NodeResolved(NodeResolution { request_id, node_id, .. }) => {
                self.node_of_request.remove(&request_id);
                self.waiting_nodes.remove(&node_id);
            }
            Change::Invited(it) => drop(self.invitations.insert(it.sha256.clone(), it)),
            Change::InvitationEnded(hash) => drop(self.invitations.remove(&hash)),
        }
    }

    /// The changes that make this registry out of an empty one.
    pub fn records(&self) -> impl Iterator<Item = Change> {
        (self.devices().cloned().map(Change::Device))
            .chain(self.waiting_devices().cloned().map(Change::DeviceWaits))
            .chain(self.waiting_nodes().cloned().map(Change::NodeWaits))
            .chain(self.invitations.values().cloned().map(Change::Invited))
    }

    /// What would undo `change`, were it applied now.
    pub fn undoing(&self, change: &Change) -> Option<Change> {
        let device = |id: &String| self.device(id).cloned().map(Change::Device);
        let request = |id| self.waiting_device(id).cloned().map(Change::DeviceWaits);
        let commands = |id| self.waiting_node(id).cloned().map(Change::NodeWaits);
        let code = |hash: &String| self.invitations.get(hash).cloned().map(Change::Invited);
        let gone = PairingDecision::Expired;
        match change {
            Change::Device(it) => device(&it.id).or(Some(Change::DeviceRemoved(it.id.clone()))),
            Change::DeviceRemoved(id) => device(id),
            Change::DeviceWaits(it) => request(&it.request_id).or(Some(it.resolved(gone, 0))),
            Change::DeviceResolved(it) => request(&it.request_id),
            Change::NodeWaits(it) => commands(&it.node_id).or(Some(it.resolved(gone, 0))),
            Change::NodeResolved(it) => commands(&it.node_id),
            Change::Invited(it) => {
                code(&it.sha256).or(Some(Change::InvitationEnded(it.sha256.clone())))
            }
            Change::InvitationEnded(hash) => code(hash),
        }
    }

    pub fn device(&self, id: &str) -> Option<&Device> {
        self.devices.get(id)
    }

    pub fn devices(&self) -> impl ExactSizeIterator<Item = &Device> {
        self.devices.values()
    }

    pub fn waiting_device(&self, request_id: &str) -> Option<&WaitingDevice> {
        self.waiting_devices.get(request_id)
    }

    pub fn waiting_devices(&self) -> impl Iterator<Item = &WaitingDevice> {
        self.waiting_devices.values()
    }

    pub fn waiting_node(&self, node_id: &str) -> Option<&WaitingNode> {
        self.waiting_nodes.get(node_id)
    }

    pub fn waiting_nodes(&self) -> impl Iterator<Item = &WaitingNode> {
        self.waiting_nodes.values()
    }

    /// A node that is unknown has none.
    pub fn labels_of(&self, node_id: Option<&str>) -> &Labels {
        node_id.and_then(|id| self.device(id)).map_or(&NO_LABELS, |device| &device.labels)
    }

    /// Each operator that has a limit, with that limit.
    pub fn limits(&self) -> impl Iterator<Item = (&str, &Labels)> {
        let limited = self.limited.iter();
        limited
            .filter_map(|id| Some((id.as_str(), self.device(id)?.grant(Role::Operator)?.limit())))
    }

    /// The device as it will be after `changes`.
    pub fn device_after<'a>(&'a self, id: &str, changes: &'a [Change]) -> Option<&'a Device> {
        let changed = changes.iter().rev().find_map(|change| match change {
            Change::Device(device) if device.id == id => Some(device),
            _ => None,
        });
        changed.or_else(|| self.device(id))
    }

    /// Whether anything stored ends at a set time.
    pub fn has_deadlines(&self) -> bool {
        !self.invitations.is_empty() || !self.waiting_devices.is_empty()
    }

    /// Ends the requests whose device was last heard from `lifetime_ms` ago, and old setup codes.
    /// `node_seen_ms` gives steady times, and the present one for a node that is connected.
    pub fn expire(
        &self,
        now: Now,
        lifetime_ms: u64,
        node_seen_ms: impl Fn(&str) -> u64,
    ) -> Vec<Change> {
        let is_over = |since_ms: u64| now.steady_ms.saturating_sub(since_ms) >= lifetime_ms;
        let devices = self.waiting_devices().filter(|request| is_over(request.last_try_ms));
        let nodes = self.waiting_nodes().filter(|request| is_over(node_seen_ms(&request.node_id)));
        let codes = self.invitations.iter().filter(|(_, it)| now.steady_ms >= it.expires_at_ms);
        (devices.map(|request| request.resolved(PairingDecision::Expired, now.wall_ms)))
            .chain(nodes.map(|request| request.resolved(PairingDecision::Expired, now.wall_ms)))
            .chain(codes.map(|(hash, _)| Change::InvitationEnded(hash.clone())))
            .collect()
    }
}

pub fn covers(held: &[Scope], wanted: &[Scope]) -> bool {
    wanted.iter().all(|scope| scope.is_covered_by(held))
}
