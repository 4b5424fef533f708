//! Granting and refusing what waits. Nothing is granted that the reviewer has not been shown.

use std::time::Duration;

use chela_client::CallError;
use chela_protocol::access::{Role, Scope};
use chela_protocol::commands::system::ApprovalDecision;
use chela_protocol::methods::{
    ApprovalResolveParams, DeviceIdParams, DevicePairApprove, DevicePairReject, DevicePairRemove,
    DeviceRequest, ExecApprovalResolve, NodePairApprove, NodePairReject, NodeRequest,
    RequestIdParams,
};
use tokio::time::{Instant, sleep};

use crate::listing::{self, Wanted};
use crate::pending::{self, Request};
use crate::session::grants;
use crate::{Error, Session, nodes};

const POLL_PAUSE: Duration = Duration::from_millis(200);

/// Whoever decides on a request.
pub trait Reviewer {
    /// Shows `request`, and says whether to grant it.
    fn review(&mut self, request: &Request) -> impl Future<Output = bool>;

    /// Says that `request` is now granted.
    fn granted(&mut self, request: &Request);
}

#[derive(Debug, Clone, Copy)]
pub struct Terms {
    /// How long an admitted node has to come back and declare its commands.
    pub patience: Duration,
    /// Have the node remember an approved command.
    pub always: bool,
}

/// Grants `request`, and takes a new node on through its second stage.
/// `session` needs the read and pairing scopes, and takes on those that the grant calls for.
pub async fn approve(
    session: &mut Session,
    request: &Request,
    terms: Terms,
    reviewer: &mut impl Reviewer,
) -> Result<(), Error> {
    grant(session, request, terms, reviewer).await?;
    if let Request::Device(device) = request
        && pending::roles(device).contains(&Role::Node)
        && let Some(commands) = await_commands(session, &device.device_id, terms.patience).await?
    {
        grant(session, &Request::Commands(Box::new(commands)), terms, reviewer).await?;
    }
    Ok(())
}

pub async fn reject(session: &Session, request: &Request) -> Result<(), Error> {
    let params = RequestIdParams { request_id: request.id().into() };
    match request {
        Request::Device(_) => drop(session.call::<DevicePairReject>(&params).await?),
        Request::Commands(_) => drop(session.call::<NodePairReject>(&params).await?),
        Request::Exec(approval) => decide(session, &approval.id, ApprovalDecision::Deny).await?,
    }
    Ok(())
}

async fn grant(
    session: &mut Session,
    request: &Request,
    terms: Terms,
    reviewer: &mut impl Reviewer,
) -> Result<(), Error> {
    if !reviewer.review(request).await {
        return Err(Error::Declined(request.id().into()));
    }
    match request {
        Request::Device(shown) => admit(session, shown).await?,
        Request::Commands(shown) => grant_commands(session, shown).await?,
        Request::Exec(approval) => {
            use ApprovalDecision::{AllowAlways, AllowOnce};
            decide(session, &approval.id, if terms.always { AllowAlways } else { AllowOnce })
                .await?;
        }
    }
    reviewer.granted(request);
    Ok(())
}

async fn decide(session: &Session, id: &str, decision: ApprovalDecision) -> Result<(), Error> {
    session.call::<ExecApprovalResolve>(&ApprovalResolveParams { id: id.into(), decision }).await?;
    Ok(())
}

async fn admit(session: &mut Session, shown: &DeviceRequest) -> Result<(), Error> {
    // Nobody can grant a scope that they lack.
    let is_foreign = |scope: &Scope| matches!(scope, Scope::Other(_));
    let has_foreign = shown.scopes.iter().any(is_foreign);
    session.require(if has_foreign { &[Scope::Admin] } else { &shown.scopes }).await?;
    let listed = listing::device_pairings(session, Wanted::Named(&shown.device_id)).await?;
    let is_unchanged = |now: &DeviceRequest| {
        (&now.request_id, &now.device_id, &now.scopes, pending::roles(now))
            == (&shown.request_id, &shown.device_id, &shown.scopes, pending::roles(shown))
    };
    if !listed.pending.iter().any(is_unchanged) {
        return Err(Error::Changed(shown.request_id.clone()));
    }
    let params = RequestIdParams { request_id: shown.request_id.clone() };
    session.call::<DevicePairApprove>(&params).await?;
    Ok(())
}

/// A gateway may update a request under its id, so the set is compared before and after.
async fn grant_commands(session: &mut Session, shown: &NodeRequest) -> Result<(), Error> {
    let unstated = shown.required_approve_scopes.is_empty();
    session
        .require(if unstated { &[Scope::Admin] } else { &shown.required_approve_scopes })
        .await?;
    let listed = listing::node_pairings(session, Wanted::Named(&shown.node_id)).await?;
    let is_unchanged = |now: &NodeRequest| {
        now.request_id == shown.request_id
            && now.commands.iter().all(|command| shown.commands.contains(command))
            && (&now.caps, &now.permissions) == (&shown.caps, &shown.permissions)
    };
    if !listed.pending.iter().any(is_unchanged) {
        return Err(Error::Changed(shown.request_id.clone()));
    }
    let params = RequestIdParams { request_id: shown.request_id.clone() };
    let mut extra = session.call::<NodePairApprove>(&params).await?.node.commands;
    let earlier = listed.paired.iter().find(|node| node.node_id == shown.node_id);
    extra.retain(|command| {
        !shown.commands.contains(command) && !earlier.is_some_and(|n| n.commands.contains(command))
    });
    if extra.is_empty() {
        return Ok(());
    }
    let device_id = shown.node_id.clone();
    match session.call::<DevicePairRemove>(&DeviceIdParams { device_id: device_id.clone() }).await {
        Ok(_) => Err(Error::TakenBack(extra.join(", "))),
        Err(cause) => {
            Err(Error::Overgranted { device_id, extra: extra.join(", "), cause: cause.into() })
        }
    }
}

/// Waits for an admitted node to redial. `None` means that it is in, and needs nothing more.
async fn await_commands(
    session: &Session,
    device_id: &str,
    patience: Duration,
) -> Result<Option<NodeRequest>, Error> {
    let deadline = Instant::now() + patience;
    loop {
        let link = session.link();
        let look = async {
            // In this order, since a node's request is filed before it counts as connected.
            let is_in = if grants(&link.hello, &Scope::Read) {
                let known = listing::nodes(session, Wanted::Named(device_id)).await?;
                known.iter().any(|node| node.node_id == device_id && node.connected)
            } else {
                let paired =
                    listing::device_pairings(session, Wanted::Named(device_id)).await?.paired;
                paired.iter().any(|it| it.device_id == device_id && it.connected == Some(true))
            };
            let waiting = listing::node_pairings(session, Wanted::Named(device_id)).await?.pending;
            Ok((is_in, waiting.into_iter().find(|request| request.node_id == device_id)))
        };
        match look.await {
            Ok((false, None)) => sleep(POLL_PAUSE).await,
            Ok((_, request)) => return Ok(request),
            Err(Error::Call(CallError::LinkLost)) => session.redial(&link, deadline).await?,
            Err(error) => return Err(error),
        }
        if Instant::now() >= deadline {
            let device_id = nodes::short_id(device_id).into();
            return Err(Error::DidNotReturn { device_id, waited: patience });
        }
    }
}
