//! Answers that several parts of the gateway give.

use chela_host::clock::now_ms;
use chela_protocol::error::{DetailCode, ErrorShape, NodeError, NodeErrorCode};
use chela_protocol::methods::{Acknowledged, HealthSnapshot};

pub const DONE: Acknowledged = Acknowledged { ok: true, ignored: None };
pub const IGNORED: Acknowledged = Acknowledged { ok: true, ignored: Some(true) };
/// The id of the answer to a frame whose own cannot be read.
pub const UNREADABLE_ID: &str = "invalid";

/// A node's error, in OpenClaw's shape.
pub fn node_failure(error: NodeError) -> ErrorShape {
    let text = error.message.as_deref().unwrap_or("node invoke failed");
    let mut failure = ErrorShape::unavailable(match &error.code {
        Some(code) if !text.starts_with(code.as_str()) => format!("{code}: {text}"),
        _ => text.to_owned(),
    });
    failure.details_mut().node_error = Some(error);
    failure
}

/// For a caller whose invoke may have reached the node.
pub fn disconnected(may_return: bool) -> ErrorShape {
    let message = if may_return {
        "node disconnected; repeat the request with the same idempotencyKey"
    } else {
        "node disconnected: it is no longer paired"
    };
    let error = ErrorShape::unavailable(message).because(DetailCode::NotConnected);
    ErrorShape { retryable: Some(may_return), ..error }
}

pub fn cancelled(message: &str) -> NodeError {
    NodeError { code: Some(NodeErrorCode::Cancelled), message: Some(message.into()) }
}

/// The core has no channels or plugins to probe: a gateway that answers is healthy.
pub fn health() -> HealthSnapshot {
    HealthSnapshot { ok: Some(true), ts: Some(now_ms()), duration_ms: None }
}
