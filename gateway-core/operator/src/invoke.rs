//! One command on one node, carried across lost links without running twice.

use std::time::Duration;

use chela_client::CallError;
use chela_protocol::commands::Command;
use chela_protocol::error::{ErrorCode, ErrorShape};
use chela_protocol::events::InvokeOutput;
use chela_protocol::frame;
use chela_protocol::methods::{
    InvokeAbortParams, Method, NodeInfo, NodeInvoke, NodeInvokeAbort, NodeInvokeParams,
    NodeInvokeReply,
};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::session::Link;
use crate::{Error, Session, lookup, not_allowed};

/// How long a lost gateway or node has to come back.
pub(crate) const RETURN_PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const NODE_RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How long after an invoke's deadline the gateway's word on it may take.
pub(crate) const ANSWER_GRACE: Duration = Duration::from_secs(15);
const CANCEL_PATIENCE: Duration = Duration::from_secs(10);
/// A command that itself brings a link down would otherwise be asked for without end.
const MAX_INTERRUPTIONS: u32 = 100;

/// What an invoke is waiting out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Interruption {
    GatewayLost,
    NodeLost,
}

impl std::fmt::Display for Interruption {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::GatewayLost => "the link to the gateway was lost",
            Self::NodeLost => "the node's link to the gateway was lost",
        })
    }
}

/// Whether an invoke is sent again when a link is lost under it.
#[derive(Clone, Copy)]
pub(crate) enum Retry {
    /// If the node answers a repeated idempotency key from its journal. OpenClaw's runs it again.
    IfJournalled,
    Never,
}

impl Retry {
    fn is_safe_on(self, node: &NodeInfo) -> bool {
        matches!(self, Self::IfJournalled) && lookup::runs_chela(node)
    }
}

pub(crate) enum Progress {
    Output(InvokeOutput),
    Interrupted(Interruption),
}

/// Why one try brought no result.
pub(crate) enum Setback {
    /// The command did not leave this process.
    Unsent,
    /// The command did not leave the gateway.
    NodeAbsent,
    Interrupted(Interruption),
    /// The node had the command, and will not be back.
    NodeGone(String),
    Final(CallError),
}

impl From<CallError> for Setback {
    fn from(error: CallError) -> Self {
        let CallError::Refused(refusal) = &error else {
            return match error {
                CallError::LinkLost => Self::Interrupted(Interruption::GatewayLost),
                other => Self::Final(other),
            };
        };
        // OpenClaw dresses its own routing failures as the node's errors.
        let node_code = refusal.node_error().and_then(|error| error.code.as_ref());
        let is_routing =
            node_code.is_none_or(|code| matches!(code.as_str(), "NOT_CONNECTED" | "DISCONNECTED"));
        if refusal.code != ErrorCode::Unavailable || !is_routing {
            Self::Final(error)
        } else if refusal.message.contains("not connected") {
            Self::NodeAbsent
        } else if refusal.message.contains("node disconnected") {
            match refusal.retryable {
                Some(false) => Self::NodeGone(refusal.to_string()),
                _ => Self::Interrupted(Interruption::NodeLost),
            }
        } else {
            Self::Final(error)
        }
    }
}

impl Session {
    /// Runs `C` on `node`, which gets `deadline` to answer. It needs the write scope.
    pub async fn invoke<C: Command>(
        &self,
        node: &NodeInfo,
        params: &C::Params,
        deadline: Duration,
        stop: &CancellationToken,
    ) -> Result<C::Result, Error> {
        let retry = Retry::IfJournalled;
        self.invoke_reporting::<C>(node, params, deadline, retry, stop, &mut |_| {}).await
    }

    /// As [`Session::invoke`], for a command that acts and is in no node's journal, such as a click.
    /// After a lost link it gives [`Error::OutcomeUnknown`], and does not ask again.
    pub async fn invoke_once<C: Command>(
        &self,
        node: &NodeInfo,
        params: &C::Params,
        deadline: Duration,
        stop: &CancellationToken,
    ) -> Result<C::Result, Error> {
        self.invoke_reporting::<C>(node, params, deadline, Retry::Never, stop, &mut |_| {}).await
    }

    pub(crate) async fn invoke_reporting<C: Command>(
        &self,
        node: &NodeInfo,
        params: &C::Params,
        deadline: Duration,
        retry: Retry,
        stop: &CancellationToken,
        report: &mut dyn FnMut(Progress),
    ) -> Result<C::Result, Error> {
        if stop.is_cancelled() {
            return Err(Error::Cancelled);
        }
        let request = NodeInvokeParams {
            node_id: node.node_id.clone(),
            command: C::NAME.into(),
            params: Some(serde_json::value::to_raw_value(params).map_err(CallError::Encode)?),
            timeout_ms: Some(millis(deadline)),
            idempotency_key: uuid::Uuid::new_v4().to_string(),
            session_key: None,
        };
        let settling = self.settle(node, &request, deadline, retry, report);
        let Some(reply) = stop.run_until_cancelled(settling).await else {
            return Err(self.cancel(&request).await);
        };
        frame::decode(reply?.result_json()).map_err(|error| Error::BadAnswer(error.to_string()))
    }

    /// Sends `request`, and sends it again for as long as that is safe and there is hope.
    async fn settle(
        &self,
        node: &NodeInfo,
        request: &NodeInvokeParams,
        deadline: Duration,
        retry: Retry,
        report: &mut dyn FnMut(Progress),
    ) -> Result<NodeInvokeReply, Error> {
        let mut interruptions = 0;
        let mut give_up_at = Instant::now() + RETURN_PATIENCE;
        loop {
            let link = self.link();
            let setback = match try_once(&link, request, deadline, report).await {
                Ok(reply) => return Ok(reply),
                Err(setback) => setback,
            };
            let may_have_run = interruptions > 0;
            let needs_redial = match setback {
                Setback::Final(error) => {
                    return Err(explain(error, may_have_run, &link, node, &request.command));
                }
                Setback::NodeGone(why) => return Err(Error::OutcomeUnknown(why)),
                Setback::NodeAbsent if !may_have_run => {
                    return Err(Error::Offline(lookup::label(node).to_owned()));
                }
                Setback::NodeAbsent | Setback::Unsent if Instant::now() >= give_up_at => {
                    return Err(Error::OutcomeUnknown("the node did not come back".into()));
                }
                Setback::NodeAbsent => false,
                Setback::Unsent => true,
                Setback::Interrupted(what) if !retry.is_safe_on(node) => {
                    let cause = format!("{what}, and asking this node again could run it twice");
                    return Err(Error::OutcomeUnknown(cause));
                }
                Setback::Interrupted(what) if interruptions >= MAX_INTERRUPTIONS => {
                    return Err(Error::OutcomeUnknown(format!("{what} again and again")));
                }
                Setback::Interrupted(what) => {
                    interruptions += 1;
                    give_up_at = Instant::now() + RETURN_PATIENCE;
                    report(Progress::Interrupted(what));
                    what == Interruption::GatewayLost
                }
            };
            if !needs_redial {
                sleep(NODE_RETRY_PAUSE).await;
            } else if let Err(error) = self.redial(&link, give_up_at).await {
                let unknown = || Error::OutcomeUnknown(error.to_string());
                return Err(if interruptions > 0 { unknown() } else { error.into() });
            }
        }
    }

    async fn cancel(&self, request: &NodeInvokeParams) -> Error {
        let link = self.link();
        if !link.hello.offers(NodeInvokeAbort::NAME) {
            // From protocol 4 on, OpenClaw cancels the invokes of a CLI whose link closes.
            link.client.close().await;
            let cancels = link.hello.protocol >= 4;
            return if cancels { Error::Cancelled } else { Error::CancelUnconfirmed };
        }
        let params = InvokeAbortParams {
            node_id: request.node_id.clone(),
            idempotency_key: request.idempotency_key.clone(),
        };
        let abort = async {
            match self.call::<NodeInvokeAbort>(&params).await {
                Err(CallError::LinkLost) => {
                    self.redial(&link, Instant::now() + CANCEL_PATIENCE).await.ok()?;
                    self.call::<NodeInvokeAbort>(&params).await.ok()
                }
                answer => answer.ok(),
            }
        };
        match timeout(CANCEL_PATIENCE, abort).await {
            Ok(Some(answer)) if answer.ignored != Some(true) => Error::Cancelled,
            _ => Error::CancelUnconfirmed,
        }
    }
}

async fn try_once(
    link: &Link,
    request: &NodeInvokeParams,
    deadline: Duration,
    report: &mut dyn FnMut(Progress),
) -> Result<NodeInvokeReply, Setback> {
    let mut inbox = link.relay.open(&request.idempotency_key);
    let answer = async {
        let outcome = match link.client.send::<NodeInvoke>(request.clone()).await {
            Ok(reply) => {
                let patience = deadline.saturating_add(ANSWER_GRACE);
                let answer = timeout(patience, reply.wait()).await;
                answer.unwrap_or(Err(CallError::TimedOut(patience))).map_err(Setback::from)
            }
            Err(CallError::LinkLost) => Err(Setback::Unsent),
            Err(other) => Err(Setback::Final(other)),
        };
        link.relay.close(&request.idempotency_key);
        outcome
    };
    let output = async {
        while let Some(chunk) = inbox.recv().await {
            report(Progress::Output(chunk));
        }
    };
    tokio::join!(answer, output).0
}

pub(crate) fn explain(
    error: CallError,
    may_have_run: bool,
    link: &Link,
    node: &NodeInfo,
    command: &str,
) -> Error {
    let refusal: &ErrorShape = match &error {
        CallError::Refused(refusal) => refusal,
        CallError::TimedOut(_) => return Error::OutcomeUnknown(error.to_string()),
        _ => return error.into(),
    };
    if let Some(from_node) = Error::from_node(refusal) {
        return from_node;
    }
    if may_have_run {
        return Error::OutcomeUnknown(format!("after a lost link the gateway said: {refusal}"));
    }
    not_allowed::explain(refusal, &link.hello, node, command).unwrap_or(error.into())
}

pub(crate) fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn setback(message: &str, retryable: Option<bool>) -> Setback {
        CallError::Refused(ErrorShape { retryable, ..ErrorShape::unavailable(message) }).into()
    }

    #[test]
    fn only_a_lost_node_is_waited_for() {
        assert!(matches!(setback("node disconnected", Some(true)), Setback::Interrupted(_)));
        assert!(matches!(setback("node disconnected", Some(false)), Setback::NodeGone(_)));
        assert!(matches!(setback("node not connected", Some(true)), Setback::NodeAbsent));
        assert!(matches!(setback("too many invokes", Some(true)), Setback::Final(_)));
    }
}
