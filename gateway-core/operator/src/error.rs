//! Why an operator's action failed, and what to do about it.

use std::time::Duration;

use chela_client::CallError;
use chela_protocol::error::{ErrorShape, NodeError, NodeErrorCode};

use crate::DialError;

pub(crate) const MAX_MATCHES_SHOWN: usize = 8;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("no node matches `{0}`; `chela nodes` lists them")]
    NoSuchNode(String),
    #[error("nothing that waits has the id `{0}`; it may have expired, see `chela pending`")]
    NothingWaits(String),
    #[error("`{wanted}` matches {}; give more of the id", .matches.join(", "))]
    Ambiguous { wanted: String, matches: Vec<String> },
    /// What was typed names something else, and `next_step` says what to type.
    #[error("{cause}\n{next_step}")]
    Mistaken { cause: String, next_step: String },
    #[error("the name pattern is not valid: {0}")]
    Pattern(String),
    #[error("{0} is not connected; run `chela status` on that machine to see why")]
    Offline(String),
    /// The gateway does not pass the command on.
    #[error("{cause}\n{next_step}")]
    NotAllowed { cause: String, next_step: String },
    /// The node refused the command, or failed at it.
    #[error("{message}")]
    Node { code: Option<NodeErrorCode>, message: String },
    #[error("{0}\nthe command may have run; check on the node before you run it again")]
    OutcomeUnknown(String),
    #[error("{0}\nnothing ran; if a proxy is in the way, let it open more than one WebSocket")]
    NoChannel(String),
    #[error("cancelled")]
    Cancelled,
    #[error("the gateway did not confirm the cancel; the command may run on until its timeout")]
    CancelUnconfirmed,
    #[error("the node's answer cannot be used: {0}")]
    BadAnswer(String),
    #[error("the command needs an approval, and {0}")]
    NotApproved(String),
    #[error("{0}")]
    Copy(String),
    #[error("there is no setup code: {0}")]
    NoInvitation(String),
    #[error("nothing was granted for request {0}, which still waits")]
    Declined(String),
    #[error("request {0} changed after it was shown, and was not granted; see `chela pending`")]
    Changed(String),
    #[error(
        "the gateway granted more than was shown ({0}), so the device has been removed\nit can ask to be paired again; see `chela pending`"
    )]
    TakenBack(String),
    #[error(
        "the gateway granted more than was shown ({extra}), and taking it back failed: {cause}\nrun `chela revoke --remove {device_id}` now"
    )]
    Overgranted { device_id: String, extra: String, cause: Box<CallError> },
    #[error(
        "the device is admitted, but did not come back within {} s to declare its commands\nstart or restart it, then run `chela approve {device_id}`",
        .waited.as_secs()
    )]
    DidNotReturn { device_id: String, waited: Duration },
}

impl Error {
    /// The node's own error, if that is what a refused `node.invoke` holds.
    pub(crate) fn from_node(refusal: &ErrorShape) -> Option<Self> {
        Some(Self::of_node(refusal.node_error()?, refusal))
    }

    pub(crate) fn of_node(error: &NodeError, otherwise: impl ToString) -> Self {
        let message = error.message.clone().unwrap_or_else(|| otherwise.to_string());
        match &error.code {
            Some(NodeErrorCode::OutcomeUnknown) => Self::OutcomeUnknown(message),
            Some(code) if !message.contains(code.as_str()) => {
                Self::Node { code: error.code.clone(), message: format!("{code}: {message}") }
            }
            _ => Self::Node { code: error.code.clone(), message },
        }
    }

    /// Whether a policy or a person said no.
    pub fn is_refusal(&self) -> bool {
        match self {
            Self::NotAllowed { .. } | Self::NotApproved(_) => true,
            // Nodes before 2026.9 give the code in the message alone.
            Self::Node { message, .. } => message.contains(NodeErrorCode::SystemRunDenied.as_str()),
            _ => false,
        }
    }

    pub(crate) fn asks_for_approval(&self) -> bool {
        self.is_refusal()
            && matches!(self, Self::Node { message, .. } if message.contains("approval required"))
    }
}

pub(crate) fn mistaken(cause: String, next_step: String) -> Error {
    Error::Mistaken { cause, next_step }
}

/// For a gateway without one of chela's own methods. `lack` says what that means.
pub(crate) fn needs(method: &str, lack: &str) -> Error {
    let cause = format!("this gateway {lack}: it has no method {method}");
    mistaken(cause, "that needs chela's gateway, newer than 0.1.0".into())
}

pub(crate) fn ambiguous(wanted: &str, mut matches: Vec<String>) -> Error {
    if matches.len() > MAX_MATCHES_SHOWN {
        let more = matches.split_off(MAX_MATCHES_SHOWN).len();
        matches.push(format!("and {more} more"));
    }
    Error::Ambiguous { wanted: wanted.into(), matches }
}
