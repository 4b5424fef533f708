//! What a device's own `connect` does to its pairing.

use std::io;

use chela_host::random;
use chela_protocol::Secret;
use chela_protocol::access::{Role, Scope};
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};
use chela_protocol::events::PairingDecision::{Approved, Expired};

use super::{
    ApprovedSurface, Change, Device, Invitation, Profile, Registry, Surface, WaitingDevice,
    WaitingNode, covers,
};
use crate::clock::Now;
use crate::limits;
use crate::network::network_of;

/// A device that has proved its key and shown a credential.
#[derive(Debug, Clone)]
pub struct Applicant<'a> {
    pub device_id: &'a str,
    pub public_key: &'a str,
    pub profile: &'a Profile,
    pub role: Role,
    pub scopes: &'a [Scope],
    /// What a node declares, less the commands that are off the gateway's list.
    pub surface: Surface,
    pub trust: Trust<'a>,
    /// Whether it showed a device token that covers what it asks for.
    pub has_token: bool,
    /// A request that was not renewed for this long has expired, even if no sweep has ended it yet.
    pub request_lifetime_ms: u64,
}

/// How far a device gets without an operator.
#[derive(Debug, Clone, Copy)]
pub enum Trust<'a> {
    Stranger,
    /// Passes stage 1, unless it has been revoked.
    Local,
    /// Passes both stages, unless it has been revoked.
    OwnNode,
    /// Passes both stages, and takes one use of this.
    Invited(&'a Invitation),
}

/// The random values that one decision may need.
pub struct Fresh {
    pub id: String,
    pub token: Secret,
}

impl Fresh {
    pub fn new() -> io::Result<Self> {
        let token = Secret::new(random::token()?);
        Ok(Self { id: uuid::Uuid::new_v4().to_string(), token })
    }

    pub fn for_request() -> Result<Self, ErrorShape> {
        Self::new().map_err(|error| ErrorShape::unavailable(format!("no random numbers: {error}")))
    }
}

impl Registry {
    /// The changes hold even when the device is refused. An admitted one may get a new token.
    pub fn enrol(
        &self,
        applicant: &Applicant,
        fresh: Fresh,
        now: Now,
    ) -> (Vec<Change>, Result<Option<Secret>, ErrorShape>) {
        let Applicant { device_id, public_key, profile, role, scopes, trust, .. } = *applicant;
        let (known, now_ms) = (self.device(device_id), now.wall_ms);
        let mut device =
            known.cloned().unwrap_or_else(|| Device::new(device_id, public_key, profile, now_ms));
        let mut changes = Vec::new();
        let is_in = device.grant(role).is_some_and(|grant| covers(&grant.scopes, scopes));

        if let Trust::Invited(invitation) = trust {
            match invitation.redeem(&mut device, now_ms) {
                Ok(change) => changes.extend(change),
                Err(error) => return (Vec::new(), Err(error)),
            }
        }
        if !is_in {
            let passes = match trust {
                Trust::Stranger => false,
                Trust::Local | Trust::OwnNode => !device.is_revoked(role),
                Trust::Invited(_) => true,
            };
            if !passes {
                return self.keep_waiting(applicant, fresh.id, now);
            }
            device.admit(role, scopes, now_ms);
            changes.extend(self.request_of(device_id, role).map(|request| {
                let granted = covers(scopes, &request.scopes);
                request.resolved(if granted { Approved } else { Expired }, now_ms)
            }));
        }
        // A machine's operator commands must not rename its node.
        if role == Role::Node || device.grant(Role::Node).is_none() {
            device.profile = profile.clone();
        }
        let token = (!applicant.has_token).then_some(fresh.token);
        if let (Some(token), Some(grant)) = (&token, device.grant_mut(role)) {
            grant.issue(token);
        }
        if role == Role::Node {
            changes.extend(self.declare(&mut device, applicant, fresh.id, now_ms));
        }
        if known != Some(&device) {
            changes.insert(0, Change::Device(device));
        }
        (changes, Ok(token))
    }

    pub(super) fn request_of(&self, device_id: &str, role: Role) -> Option<&WaitingDevice> {
        self.waiting_devices().find(|other| other.device_id == device_id && other.role == role)
    }

    fn check_room_to_wait(&self, profile: &Profile) -> Result<(), ErrorShape> {
        if self.waiting_devices.len() >= limits::DEVICE_REQUESTS {
            return Err(limits::full("pairing requests", limits::DEVICE_REQUESTS));
        }
        let network = |it: &Profile| it.remote_ip.as_ref()?.parse().ok().map(network_of);
        let (own, most) = (network(profile), limits::DEVICE_REQUESTS_PER_ADDRESS);
        if self.waiting_devices().filter(|it| network(&it.profile) == own).count() >= most {
            return Err(limits::full("pairing requests from one address", most));
        }
        Ok(())
    }

    /// Stage 1.
    fn keep_waiting(
        &self,
        applicant: &Applicant,
        new_id: String,
        now: Now,
    ) -> (Vec<Change>, Result<Option<Secret>, ErrorShape>) {
        let earlier = self.request_of(applicant.device_id, applicant.role);
        if earlier.is_none()
            && let Err(error) = self.check_room_to_wait(applicant.profile)
        {
            return (Vec::new(), Err(error));
        }
        let known = self.device(applicant.device_id);
        let mut changes = Vec::new();
        let is_live = |it: &WaitingDevice| {
            now.steady_ms.saturating_sub(it.last_try_ms) < applicant.request_lifetime_ms
        };
        let request = match earlier {
            Some(same) if same.scopes == applicant.scopes && is_live(same) => {
                WaitingDevice { last_try_ms: now.steady_ms, ..same.clone() }
            }
            _ => {
                changes.extend(earlier.map(|request| request.resolved(Expired, now.wall_ms)));
                WaitingDevice {
                    request_id: new_id,
                    device_id: applicant.device_id.to_owned(),
                    public_key: applicant.public_key.to_owned(),
                    profile: applicant.profile.clone(),
                    role: applicant.role,
                    scopes: applicant.scopes.to_vec(),
                    is_repair: known.is_some(),
                    created_at_ms: now.wall_ms,
                    last_try_ms: now.steady_ms,
                }
            }
        };
        let reason = match known {
            Some(device) if device.grant(applicant.role).is_some() => "scope-upgrade",
            Some(device) if !device.is_revoked(applicant.role) => "role-upgrade",
            _ => "not-paired",
        };
        let message = format!("pairing required: run `chela approve {}`", request.request_id);
        let mut error = ErrorShape::new(ErrorCode::NotPaired, message)
            .because(DetailCode::PairingRequired)
            .with_reason(reason);
        error.details_mut().request_id = Some(request.request_id.clone());
        changes.push(Change::DeviceWaits(request));
        (changes, Err(error))
    }

    /// Stage 2.
    fn declare(
        &self,
        device: &mut Device,
        applicant: &Applicant,
        new_id: String,
        now_ms: u64,
    ) -> Vec<Change> {
        let surface = &applicant.surface;
        let earlier = self.waiting_node(&device.id);
        let is_same = earlier.is_some_and(|request| request.surface == *surface);
        let end =
            |decision| Vec::from_iter(earlier.map(|request| request.resolved(decision, now_ms)));
        if device.approved_surface().is_some_and(|approved| surface.is_within(approved)) {
            return end(Expired);
        }
        if matches!(applicant.trust, Trust::OwnNode | Trust::Invited(_)) {
            device.approved = Some(ApprovedSurface { surface: surface.clone(), at_ms: now_ms });
            return end(if is_same { Approved } else { Expired });
        }
        if is_same {
            return Vec::new();
        }
        let mut changes = end(Expired);
        changes.push(Change::NodeWaits(WaitingNode {
            request_id: new_id,
            node_id: device.id.clone(),
            profile: applicant.profile.clone(),
            surface: surface.clone(),
            created_at_ms: now_ms,
        }));
        changes
    }
}
