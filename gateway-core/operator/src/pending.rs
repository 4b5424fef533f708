//! All that waits for an operator: devices, command sets and single commands.

use std::rc::Rc;

use chela_protocol::access::{Role, Scope};
use chela_protocol::connect::HelloOk;
use chela_protocol::methods::{
    DeviceRequest, ExecApprovalList, NoParams, NodeRequest, PendingApproval,
};
use serde::Serialize;

use crate::error::ambiguous;
use crate::listing::{self, Wanted};
use crate::session::{grants, is_chela};
use crate::{Dial, Error, Session};

pub(crate) const SCOPES: [Scope; 3] = [Scope::Read, Scope::Pairing, Scope::Approvals];
/// A slip of one key should not approve anything.
pub(crate) const MIN_PREFIX_CHARS: usize = 4;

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

/// Opens a session that sees as much of what waits as this operator may.
pub async fn open(dialer: Rc<dyn Dial>) -> Result<Session, Error> {
    let session = Session::open(dialer, &SCOPES).await?;
    if session.gateway_is_chela() {
        return Ok(session);
    }
    Ok(session.widened(&[Scope::Admin]).await.unwrap_or(session))
}

/// The scopes for lack of which `session` does not see all that waits.
pub fn missing_scopes(session: &Session) -> Vec<Scope> {
    missing_from(&session.link().hello)
}

pub(crate) fn missing_from(hello: &HelloOk) -> Vec<Scope> {
    // OpenClaw shows the requests of others to admins alone.
    let needed = if is_chela(hello) { &SCOPES[..] } else { &[Scope::Admin] };
    needed.iter().filter(|scope| !grants(hello, scope)).cloned().collect()
}

/// What waits, oldest first.
pub async fn list(session: &Session) -> Result<Vec<Request>, Error> {
    let (requests, failures) = list_what_can_be(session).await;
    failures.into_iter().next().map_or(Ok(requests), Err)
}

/// Like [`list`], but one kind of request that cannot be listed does not hide the others.
pub async fn list_what_can_be(session: &Session) -> (Vec<Request>, Vec<Error>) {
    fn wrap<T>(listed: Vec<T>, kind: fn(Box<T>) -> Request) -> Vec<Request> {
        listed.into_iter().map(Box::new).map(kind).collect()
    }

    let may = |scope| grants(&session.link().hello, scope);
    let mut answers = Vec::new();
    // With neither scope, the gateway's refusal says more than an empty list would.
    if may(&Scope::Pairing) || !may(&Scope::Approvals) {
        let devices = listing::device_pairings(session, Wanted::Pending).await;
        answers.push(devices.map(|listed| wrap(listed.pending, Request::Device)));
        let nodes = listing::node_pairings(session, Wanted::Pending).await;
        answers.push(nodes.map(|listed| wrap(listed.pending, Request::Commands)));
    }
    if may(&Scope::Approvals) && session.offers::<ExecApprovalList>() {
        let approvals = session.call::<ExecApprovalList>(&NoParams {}).await;
        answers.push(approvals.map(|listed| wrap(listed, Request::Exec)));
    }
    let (mut requests, mut failures) = (Vec::new(), Vec::new());
    for answer in answers {
        match answer {
            Ok(listed) => requests.extend(listed),
            Err(error) => failures.push(error.into()),
        }
    }
    requests.sort_by_key(Request::created_at_ms);
    (requests, failures)
}

/// The one request whose id, or whose device's fingerprint, is or starts with `wanted`.
/// Names do not count: a stranger can choose any.
pub fn find<'a>(requests: &'a [Request], wanted: &str) -> Result<&'a Request, Error> {
    let is_exact =
        |request: &&Request| request.id() == wanted || request.device_id() == Some(wanted);
    if let [request] = requests.iter().filter(is_exact).collect::<Vec<_>>()[..] {
        return Ok(request);
    }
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
        let alike = [request("job-10", "ab"), request("job-1", "cd")];
        assert_eq!(find(&alike, "job-1").unwrap().id(), "job-1");
        for wanted in ["shed", "a", ""] {
            assert!(matches!(find(&waiting, wanted), Err(Error::NothingWaits(_))), "{wanted}");
        }
    }
}
