//! All that waits for an operator: devices, command sets and single commands.

use chela_protocol::access::{Role, Scope};
use chela_protocol::methods::{
    DevicePairList, DeviceRequest, ExecApprovalList, NoParams, NodePairList, NodeRequest,
    PendingApproval,
};
use serde::Serialize;

use crate::nodes::ambiguous;
use crate::{Dial, Error, Session};

const SCOPES: [Scope; 3] = [Scope::Read, Scope::Pairing, Scope::Approvals];
/// A slip of one key should not approve anything.
const MIN_PREFIX_CHARS: usize = 4;

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Request {
    /// The first stage of pairing.
    Device(Box<DeviceRequest>),
    /// The second stage of pairing.
    Commands(Box<NodeRequest>),
    Exec(Box<PendingApproval>),
}

impl Request {
    pub fn id(&self) -> &str {
        match self {
            Self::Device(request) => &request.request_id,
            Self::Commands(request) => &request.request_id,
            Self::Exec(approval) => &approval.id,
        }
    }

    /// The fingerprint of the device that asks to be paired.
    pub fn device_id(&self) -> Option<&str> {
        match self {
            Self::Device(request) => Some(&request.device_id),
            Self::Commands(request) => Some(&request.node_id),
            Self::Exec(_) => None,
        }
    }

    pub fn created_at_ms(&self) -> u64 {
        match self {
            Self::Device(request) => request.ts,
            Self::Commands(request) => request.ts,
            Self::Exec(approval) => approval.created_at_ms,
        }
    }
}

/// Every role that a device asks for.
pub fn roles(request: &DeviceRequest) -> Vec<Role> {
    let mut roles: Vec<_> = request.roles.iter().copied().chain(request.role).collect();
    roles.sort();
    roles.dedup();
    roles
}

/// Opens a session that sees what waits. OpenClaw shows the requests of others to admins alone:
/// where that scope is refused, the session comes with the refusal and sees less.
pub async fn open(dialer: std::rc::Rc<dyn Dial>) -> Result<(Session, Option<Error>), Error> {
    let mut session = Session::open(dialer, &SCOPES).await?;
    let refusal =
        if session.gateway_is_chela() { None } else { session.require(&[Scope::Admin]).await.err() };
    Ok((session, refusal))
}

/// What waits, oldest first.
pub async fn list(session: &Session) -> Result<Vec<Request>, Error> {
    let (devices, nodes) = tokio::try_join!(
        session.call::<DevicePairList>(&NoParams {}),
        session.call::<NodePairList>(&NoParams {}),
    )?;
    let approvals = if session.offers::<ExecApprovalList>() {
        session.call::<ExecApprovalList>(&NoParams {}).await?
    } else {
        Vec::new()
    };
    let mut all: Vec<_> = devices.pending.into_iter().map(Box::new).map(Request::Device).collect();
    all.extend(nodes.pending.into_iter().map(Box::new).map(Request::Commands));
    all.extend(approvals.into_iter().map(Box::new).map(Request::Exec));
    all.sort_by_key(Request::created_at_ms);
    Ok(all)
}

/// The one request whose id, or whose device's fingerprint, is or starts with `wanted`.
/// Names do not count: a stranger can choose any.
pub fn find<'a>(requests: &'a [Request], wanted: &str) -> Result<&'a Request, Error> {
    let prefix = wanted.trim().to_lowercase();
    let is_meant = |request: &&Request| {
        [Some(request.id()), request.device_id()].into_iter().flatten().any(|id| {
            let id = id.to_lowercase();
            id == prefix || (prefix.len() >= MIN_PREFIX_CHARS && id.starts_with(&prefix))
        })
    };
    match requests.iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [] => Err(Error::NothingWaits(wanted.into())),
        [request] => Ok(request),
        ref several => Err(ambiguous(wanted, several.iter().map(|r| r.id().into()).collect())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_found_by_its_id_or_fingerprint_and_never_by_name() {
        let request = |id: &str, device: &str| {
            Request::Device(Box::new(DeviceRequest {
                request_id: id.into(),
                device_id: device.into(),
                display_name: Some("shed".into()),
                ..DeviceRequest::default()
            }))
        };
        let waiting = [request("1111-a", "abcdef"), request("1111-b", "fedcba")];
        assert_eq!(find(&waiting, "1111-B").unwrap().id(), "1111-b");
        assert_eq!(find(&waiting, "abcd").unwrap().id(), "1111-a");
        assert!(matches!(find(&waiting, "1111"), Err(Error::Ambiguous { .. })));
        for wanted in ["shed", "a", ""] {
            assert!(matches!(find(&waiting, wanted), Err(Error::NothingWaits(_))), "{wanted}");
        }
    }
}
