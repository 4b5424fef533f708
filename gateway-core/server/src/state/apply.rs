//! What a step that has been stored does to the state, and who is told.

use chela_protocol::events::{
    DevicePairRequested, DevicePairResolved, ExecApprovalRequested, NodePairRequested,
    NodePairResolved,
};

use super::State;
use crate::approvals::Approval;
use crate::notices::Waits;
use crate::outbox::EncodedEvent;
use crate::pairing::Change;
use crate::shares::Party;
use crate::step::Step;

/// Where a step was decided. What must happen once in a cluster happens there.
#[derive(Clone, Copy, PartialEq)]
pub enum Decided {
    Here,
    Elsewhere,
}

impl State {
    pub fn apply(&mut self, step: Step, decided: Decided) {
        let is_own = decided == Decided::Here;
        match step {
            Step::Pairing(change) => self.change_pairing(*change, is_own),
            Step::Asked { approval, asker } => self.ask(*approval, asker, is_own),
            Step::Answered { approval, by } => {
                if let Some(asker) = self.approvals.asker(&approval.id).filter(|_| is_own) {
                    // The request's own record may be on its way from another gateway.
                    if self.peers.is_some() && !approval.is_claimed() {
                        self.recorder().request(&approval, asker);
                    }
                    self.recorder().answer(&approval, asker);
                }
                self.announce_ending(*approval, Some(&by));
            }
            Step::Amended(approval) => self.approvals.update(*approval, self.store.now()),
            Step::Forgotten(id) => self.approvals.remove(&id),
            Step::Dismissed(device_id) => self.cancel_all_of(&device_id),
            Step::Expelled { device_id, role, reason } => {
                if is_own {
                    tracing::info!("device {device_id:.12}: {reason}");
                }
                self.expel(&device_id, role, &reason);
            }
            Step::Came { gateway, arrival } => self.came(gateway, *arrival),
            Step::Went { gateway, number } => self.went(gateway, number),
            Step::GatewayLeft { gateway, seen_ms } => {
                if is_own {
                    self.history.lose_gateway(gateway);
                }
                self.lose_gateway(gateway, seen_ms);
            }
            Step::Reported { .. } if is_own => {}
            Step::Reported { node_id, stats, mode } => {
                self.sightings.copy_report(&node_id, stats, mode)
            }
            Step::Sighted(sighting) => self.sightings.restore(*sighting),
            Step::Checkpoint => {}
        }
    }

    /// The steps that make the same records out of nothing.
    pub fn records(&self) -> Vec<Step> {
        let asked = |it: &Approval| Step::Asked { approval: it.clone().into(), asker: None };
        (self.registry.records().map(Step::from))
            .chain(self.approvals.all().map(asked))
            .chain(self.connections())
            .chain(self.sightings.all().map(|it| Step::Sighted(it.into())))
            .collect()
    }

    fn change_pairing(&mut self, change: Change, is_own: bool) {
        let losses = self.losses(&change);
        if is_own {
            self.report(&change);
        }
        self.announce(&change);
        match &change {
            Change::DeviceRemoved(id) => self.sightings.forget(id),
            Change::Device(new) => {
                // Labels decide which rows a limited operator sees.
                let old = self.registry.device(&new.id);
                let shows = old.is_some_and(|it| {
                    (&it.given_name, &it.labels) != (&new.given_name, &new.labels)
                });
                self.sessions.version.presence += u64::from(shows);
            }
            _ => {}
        }
        self.registry.apply(change);
        for (operator_id, node_id) in losses {
            self.cut_off(&operator_id, &node_id);
        }
    }

    /// To the log, and to the owner's program.
    fn report(&self, change: &Change) {
        match change {
            Change::DeviceWaits(it) if self.registry.waiting_device(&it.request_id).is_none() => {
                let (role, id, request) = (it.role, &it.device_id, &it.request_id);
                tracing::info!("{role} {id:.12} asks to pair; run `chela approve {request}`");
                self.notices.post(Waits::Device { request_id: request.clone() });
            }
            Change::NodeWaits(it) => {
                let (id, request) = (&it.node_id, &it.request_id);
                tracing::info!(
                    "node {id:.12} declares new commands; run `chela approve {request}`"
                );
                self.notices
                    .post(Waits::Commands { node_id: id.clone(), request_id: request.clone() });
            }
            Change::DeviceResolved(it) => {
                tracing::info!("pairing of device {:.12}: {}", it.device_id, it.decision);
            }
            Change::NodeResolved(it) => {
                tracing::info!("commands of node {:.12}: {}", it.node_id, it.decision);
            }
            _ => {}
        }
    }

    fn announce(&self, change: &Change) {
        let sessions = &self.sessions;
        match change {
            Change::DeviceWaits(it) if self.registry.waiting_device(&it.request_id).is_none() => {
                sessions.tell::<DevicePairRequested>(&Party::device(&it.device_id), &it.view());
            }
            Change::NodeWaits(it) => {
                let (id, about) = (&it.node_id, self.registry.labels_of(Some(&it.node_id)));
                sessions.tell_about::<NodePairRequested>(about, &Party::device(id), &it.view());
            }
            Change::DeviceResolved(it) => {
                sessions.tell::<DevicePairResolved>(&Party::device(&it.device_id), it);
            }
            Change::NodeResolved(it) => {
                let about = self.registry.labels_of(Some(&it.node_id));
                sessions.tell_about::<NodePairResolved>(about, &Party::device(&it.node_id), it);
                if let Some(node) = sessions.node(&it.node_id) {
                    node.outbox.send(&EncodedEvent::new::<NodePairResolved>(it));
                }
            }
            _ => {}
        }
    }

    fn ask(&mut self, approval: Approval, asker: Option<Party>, is_own: bool) {
        let asker = asker.unwrap_or_else(|| approval.stored_asker());
        let (about, view) = (self.labels_behind(&approval), approval.view(self.store.now()));
        self.sessions.tell_about::<ExecApprovalRequested>(about, &asker, &view);
        if is_own {
            self.recorder().request(&approval, &asker);
            self.notices.post(Waits::Exec { id: approval.id.clone() });
        }
        self.approvals.add(approval, asker);
    }
}
