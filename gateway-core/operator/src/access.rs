//! Letting a new device in by invitation, and changing what a paired one holds.

use std::collections::HashSet;
use std::rc::Rc;

use chela_client::Endpoint;
use chela_protocol::access::{Role, Scope};
use chela_protocol::methods::{
    DeviceIdParams, DevicePairRemove, DeviceRemoved, DeviceTokenRevoke, DeviceTokenRotate,
    InvitationParams, NodeInfo, PairedDevice, TokenRevokeParams, TokenRevoked, TokenRotateParams,
    TokenRotated,
};

use crate::error::mistaken;
pub use crate::invitations::Invitation;
use crate::listing::{self, Wanted};
use crate::mistakes;
use crate::session::grants;
use crate::{Dial, Error, Session, invitations, nodes};

/// Makes a setup code that admits one node, and gives it no operator rights.
pub async fn invite(dialer: Rc<dyn Dial>, address: Option<&Endpoint>) -> Result<Invitation, Error> {
    let session = Session::open(dialer, &[Scope::Admin]).await?;
    let public_url = address.map(ToString::to_string);
    let params = InvitationParams { public_url, ..InvitationParams::default() };
    Ok(invitations::create(&session, &params).await?.invitation)
}

/// Opens a session that sees the paired devices.
pub async fn open(dialer: Rc<dyn Dial>) -> Result<Session, Error> {
    let mut session = Session::open(dialer, &[Scope::Read, Scope::Pairing]).await?;
    // OpenClaw lets only admins see and manage other devices.
    if !session.gateway_is_chela() {
        session.require(&[Scope::Admin]).await?;
    }
    Ok(session)
}

pub(crate) fn has_role(device: &PairedDevice, role: Role) -> bool {
    device.role == Some(role)
        || device.roles.contains(&role)
        || device.tokens.iter().any(|token| token.role == role)
}

/// The paired devices of one role, on a link with the scopes to manage them.
pub struct Devices {
    role: Role,
    session: Rc<Session>,
    known: Vec<NodeInfo>,
    in_other_role: Vec<NodeInfo>,
    revoked: HashSet<String>,
}

impl Devices {
    pub async fn list(dialer: Rc<dyn Dial>, role: Role) -> Result<Self, Error> {
        Self::candidates(dialer, role, None).await
    }

    /// Like [`Self::list`], but it may leave out those that `word` cannot mean.
    pub async fn candidates(
        dialer: Rc<dyn Dial>,
        role: Role,
        word: Option<&str>,
    ) -> Result<Self, Error> {
        let word = word.filter(|it| !it.contains([',', '*', '?']));
        let mut session = open(dialer).await?;
        // An operator's token may be an admin's.
        if role == Role::Operator {
            session.require(&[Scope::Admin]).await?;
        }
        let may_read = grants(&session.link().hello, &Scope::Read);
        let mut known = if role == Role::Node && may_read {
            nodes::candidates(&session, word.as_slice()).await?
        } else {
            Vec::new()
        };
        let listed = HashSet::<String>::from_iter(known.iter().map(|node| node.node_id.clone()));
        let (mut in_other_role, mut revoked) = (Vec::new(), HashSet::new());
        // A node whose token was revoked may be missing from the list of nodes.
        for device in listing::device_pairings(&session, word.map_or(Wanted::All, Wanted::Named))
            .await?
            .paired
        {
            if device.tokens.iter().any(|it| it.role == role && it.revoked_at_ms.is_some()) {
                revoked.insert(device.device_id.clone());
            }
            let list = if has_role(&device, role) { &mut known } else { &mut in_other_role };
            let PairedDevice { device_id: node_id, display_name, connected, labels, .. } = device;
            if !listed.contains(&node_id) {
                let connected = connected.unwrap_or(false);
                list.push(NodeInfo {
                    node_id,
                    display_name,
                    connected,
                    labels,
                    ..NodeInfo::default()
                });
            }
        }
        Ok(Self { role, session: Rc::new(session), known, in_other_role, revoked })
    }

    /// Those whose token is revoked are among them.
    pub fn known(&self) -> &[NodeInfo] {
        &self.known
    }

    pub fn is_revoked(&self, device: &NodeInfo) -> bool {
        self.revoked.contains(&device.node_id)
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    /// One of [`Self::known`].
    pub fn device(&self, found: &NodeInfo) -> Device {
        let (name, id) = (nodes::label(found).into(), found.node_id.clone());
        Device { name, id, role: self.role, session: self.session.clone() }
    }

    /// The one whose id, id prefix or name is `wanted`. Of two with one name, such as a lost laptop
    /// and the next, a revoked operator gives way.
    pub async fn find(&self, wanted: &str) -> Result<&NodeInfo, Error> {
        let error = match nodes::find(&self.known, wanted) {
            Ok(found) => return Ok(found),
            Err(error) => error,
        };
        let active = Vec::from_iter(self.known.iter().filter(|it| !self.is_revoked(it)).cloned());
        let only = nodes::find(&active, wanted).ok().filter(|_| self.role == Role::Operator);
        match only {
            Some(only) => nodes::find(&self.known, &only.node_id),
            None => Err(self.explain(error).await),
        }
    }

    /// A better error than `error`, which a search among [`Self::known`] gave.
    pub async fn explain(&self, error: Error) -> Error {
        match (&error, self.role) {
            (Error::NoSuchNode(wanted), role)
                if nodes::find(&self.in_other_role, wanted).is_ok() =>
            {
                let (is, step) = match role {
                    Role::Node => ("an operator, not a node", "add --operator"),
                    Role::Operator => ("a node, not an operator", "leave --operator out"),
                };
                mistaken(format!("`{wanted}` is {is}"), step.into())
            }
            (Error::NoSuchNode(wanted), Role::Operator) => mistaken(
                format!("no operator matches `{wanted}`"),
                "`chela operators` lists them".into(),
            ),
            (_, Role::Operator) => error,
            (_, Role::Node) => mistakes::about_nodes(&self.session, error).await,
        }
    }
}

/// A paired device in one of its roles.
pub struct Device {
    pub name: String,
    id: String,
    role: Role,
    session: Rc<Session>,
}

impl Device {
    /// Finds the device by id, id prefix or name, on a link with the scopes to manage it.
    pub async fn find(dialer: Rc<dyn Dial>, wanted: &str, role: Role) -> Result<Self, Error> {
        let devices = Devices::candidates(dialer, role, Some(wanted)).await?;
        Ok(devices.device(devices.find(wanted).await?))
    }

    /// The result holds the new token only when it is this operator's own. There is no other copy.
    pub async fn rotate(&self) -> Result<TokenRotated, Error> {
        let params =
            TokenRotateParams { device_id: self.id.clone(), role: self.role, scopes: None };
        let mut rotated = self.session.call::<DeviceTokenRotate>(&params).await?;
        // Gateways before 2026.9 give it to any caller.
        rotated.token.take_if(|_| self.role == Role::Node);
        Ok(rotated)
    }

    pub async fn revoke(&self) -> Result<TokenRevoked, Error> {
        let params = TokenRevokeParams { device_id: self.id.clone(), role: self.role };
        Ok(self.session.call::<DeviceTokenRevoke>(&params).await?)
    }

    pub async fn remove(&self) -> Result<DeviceRemoved, Error> {
        let params = DeviceIdParams { device_id: self.id.clone() };
        Ok(self.session.call::<DevicePairRemove>(&params).await?)
    }
}
