//! What operators do to pairings. None can grant, rotate or take away more scope than it holds.

use std::collections::BTreeSet;

use chela_protocol::Secret;
use chela_protocol::access::{Role, Scope};
use chela_protocol::error::ErrorShape;
use chela_protocol::events::PairingDecision::{Approved, Rejected};
use chela_protocol::labels::{self, LabelError};
use chela_protocol::methods::LabelsUpdateParams;

use super::{ApprovedSurface, Change, Device, Grant, Registry, WaitingDevice, WaitingNode, covers};
use crate::limits;
use crate::scopes::require_scopes;

type Decision = Result<Vec<Change>, ErrorShape>;

impl Registry {
    pub fn device_request(&self, request_id: &str) -> Result<&WaitingDevice, ErrorShape> {
        self.waiting_device(request_id).ok_or_else(unknown_request)
    }

    pub fn node_request(&self, request_id: &str) -> Result<&WaitingNode, ErrorShape> {
        let node_id = self.node_of_request.get(request_id);
        node_id.and_then(|id| self.waiting_node(id)).ok_or_else(unknown_request)
    }

    pub fn paired(&self, device_id: &str) -> Result<&Device, ErrorShape> {
        self.device(device_id).ok_or_else(unknown_device)
    }

    /// A device that is admitted in the node role.
    pub fn node(&self, node_id: &str) -> Result<&Device, ErrorShape> {
        self.device(node_id)
            .filter(|device| device.grant(Role::Node).is_some())
            .ok_or_else(unknown_node)
    }

    pub fn approve_device(
        &self,
        request_id: &str,
        by: Option<&str>,
        held: &[Scope],
        now_ms: u64,
    ) -> Decision {
        let request = self.device_request(request_id)?;
        require_scopes(held, &request.scopes)?;
        let mut device = self.device(&request.device_id).cloned().unwrap_or_else(|| {
            Device::new(&request.device_id, &request.public_key, &request.profile, now_ms)
        });
        let before = device.grant(request.role).map(|grant| grant.scopes.clone());
        device.admit(request.role, &request.scopes, now_ms);
        if let (Some(by), Some(grant)) = (by, device.grant_mut(request.role)) {
            match before {
                None => grant.offered_by = Some(by.to_owned()),
                Some(before) => {
                    let added = request.scopes.iter().filter(|scope| !before.contains(scope));
                    grant.offered_scopes.extend(added.map(|scope| (by.to_owned(), scope.clone())));
                }
            }
        }
        Ok(vec![Change::Device(device), request.resolved(Approved, now_ms)])
    }

    pub fn reject_device(&self, request_id: &str, now_ms: u64) -> Decision {
        Ok(vec![self.device_request(request_id)?.resolved(Rejected, now_ms)])
    }

    pub fn remove_device(&self, device_id: &str, held: &[Scope], now_ms: u64) -> Decision {
        let device = self.paired(device_id)?;
        device.grants.iter().try_for_each(|grant| require_scopes(held, &grant.scopes))?;
        let mut changes = vec![Change::DeviceRemoved(device.id.clone())];
        changes.extend(self.end_requests(device_id, Role::Operator, now_ms));
        changes.extend(self.end_requests(device_id, Role::Node, now_ms));
        Ok(changes)
    }

    pub fn approve_node(&self, request_id: &str, held: &[Scope], now_ms: u64) -> Decision {
        let request = self.node_request(request_id)?;
        require_scopes(held, &request.surface.scopes_to_approve())?;
        let approved = Some(ApprovedSurface { surface: request.surface.clone(), at_ms: now_ms });
        let device = Device { approved, ..self.node(&request.node_id)?.clone() };
        Ok(vec![Change::Device(device), request.resolved(Approved, now_ms)])
    }

    pub fn reject_node(&self, request_id: &str, now_ms: u64) -> Decision {
        Ok(vec![self.node_request(request_id)?.resolved(Rejected, now_ms)])
    }

    /// Forgets the node role. A device that is also an operator stays one.
    pub fn remove_node(&self, node_id: &str, now_ms: u64) -> Decision {
        let mut device = self.node(node_id)?.clone();
        device.grants.retain(|grant| grant.role != Role::Node);
        (device.approved, device.given_name, device.invitation) = (None, None, None);
        device.labels.clear();
        let mut changes = vec![if device.grants.is_empty() {
            Change::DeviceRemoved(device.id)
        } else {
            Change::Device(device)
        }];
        changes.extend(self.end_requests(node_id, Role::Node, now_ms));
        Ok(changes)
    }

    pub fn rename_node(&self, node_id: &str, name: &str) -> Decision {
        limits::check_name("displayName", name)?;
        let device = Device { given_name: Some(name.to_owned()), ..self.node(node_id)?.clone() };
        Ok(vec![Change::Device(device)])
    }

    pub fn relabel(&self, params: &LabelsUpdateParams) -> Decision {
        let LabelsUpdateParams { node_ids, set, remove } = params;
        let invalid = |error: LabelError| ErrorShape::invalid_request(error.to_string());
        labels::check(set).map_err(invalid)?;
        remove.iter().try_for_each(|key| labels::check_key(key)).map_err(invalid)?;
        if let Some(key) = remove.iter().find(|key| set.contains_key(*key)) {
            let message = format!("`{key}` is both set and removed; do one of the two");
            return Err(ErrorShape::invalid_request(message));
        }
        let (remove, mut seen) = (BTreeSet::from_iter(remove), BTreeSet::new());
        let mut changes = Vec::new();
        for node_id in node_ids {
            let node = self.node(node_id)?;
            if !seen.insert(node_id) {
                return Err(ErrorShape::invalid_request(format!("`nodeIds` has {node_id} twice")));
            }
            let mut labels = node.labels.clone();
            labels.retain(|key, _| !remove.contains(key));
            labels.extend(set.clone());
            labels::check(&labels).map_err(invalid)?;
            if labels != node.labels {
                changes.push(Change::Device(Device { labels, ..node.clone() }));
            }
        }
        Ok(changes)
    }

    /// Ends the role's tokens. Without `successor`, the next login with the shared secret gets one.
    pub fn rotate(
        &self,
        (device_id, role): (&str, Role),
        narrowed: Option<&[Scope]>,
        successor: Option<&Secret>,
        held: &[Scope],
        now_ms: u64,
    ) -> Decision {
        let mut device = self.paired(device_id)?.clone();
        let grant = grant_to_manage(&mut device, role, held)?;
        if let Some(scopes) = narrowed {
            limits::check_scopes(scopes)?;
            require_scopes(held, scopes)?;
            if !covers(&grant.scopes, scopes) {
                return Err(ErrorShape::invalid_request(
                    "a rotation cannot add scopes; connect with them, and approve that request",
                ));
            }
            grant.scopes = scopes.to_vec();
        }
        grant.tokens.clear();
        grant.rotated_at_ms = Some(now_ms);
        if let Some(token) = successor {
            grant.issue(token);
        }
        // Its invitations would hand out what it no longer holds.
        let is_demoted = role == Role::Operator && !Scope::Admin.is_covered_by(&grant.scopes);
        let ended = self.end_invitations_of(device_id).filter(|_| is_demoted);
        Ok(std::iter::once(Change::Device(device)).chain(ended).collect())
    }

    /// Ends the role. Only an operator or a setup code lets the device back in.
    pub fn revoke(&self, (device_id, role): (&str, Role), held: &[Scope], now_ms: u64) -> Decision {
        let mut device = self.paired(device_id)?.clone();
        let grant = grant_to_manage(&mut device, role, held)?;
        grant.tokens.clear();
        grant.revoked_at_ms = Some(now_ms);
        if role == Role::Node {
            device.approved = None;
        }
        let mut changes = vec![Change::Device(device)];
        changes.extend(self.end_requests(device_id, role, now_ms));
        Ok(changes)
    }

    /// Ends the ways in that an operator gave, and that have not been taken yet.
    /// `changes` already have what becomes of its own device, which may hold such an offer too.
    pub fn withdraw_offers(&self, operator_id: &str, changes: &mut Vec<Change>, now_ms: u64) {
        changes.extend(self.end_invitations_of(operator_id));
        let has_offer = |it: &&Device| it.grants.iter().any(|it| it.has_offer_of(operator_id));
        let others = self.devices().filter(|device| device.id != operator_id);
        changes.extend(others.filter(has_offer).cloned().map(Change::Device));
        for change in changes {
            if let Change::Device(device) = change {
                device.grants.iter_mut().for_each(|it| it.withdraw_offers_of(operator_id, now_ms));
            }
        }
    }

    fn end_requests(
        &self,
        device_id: &str,
        role: Role,
        now_ms: u64,
    ) -> impl Iterator<Item = Change> {
        let first =
            self.request_of(device_id, role).map(|request| request.resolved(Rejected, now_ms));
        let second = self.waiting_node(device_id).filter(|_| role == Role::Node);
        first.into_iter().chain(second.map(|request| request.resolved(Rejected, now_ms)))
    }
}

fn grant_to_manage<'a>(
    device: &'a mut Device,
    role: Role,
    held: &[Scope],
) -> Result<&'a mut Grant, ErrorShape> {
    let grant = device.grant_mut(role).ok_or_else(|| {
        ErrorShape::invalid_request(format!("the device has no {role} token, or it is revoked"))
    })?;
    require_scopes(held, &grant.scopes)?;
    Ok(grant)
}

pub fn unknown_device() -> ErrorShape {
    ErrorShape::invalid_request("unknown deviceId; device.pair.list has the paired ones")
}

pub fn unknown_node() -> ErrorShape {
    ErrorShape::invalid_request("unknown nodeId; `chela nodes` lists the paired ones")
}

pub fn unknown_request() -> ErrorShape {
    ErrorShape::invalid_request(
        "unknown requestId: it has been answered, has expired or was replaced; see `chela pending`",
    )
}
