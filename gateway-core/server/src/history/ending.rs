//! How an invoke ended. Of a node's answer only a code is kept: its message may quote anything.

use chela_protocol::commands::Command;
use chela_protocol::commands::jobs::JobEnd;
use chela_protocol::commands::mcp::McpToolCall;
use chela_protocol::commands::system::{SystemRun, asks_for_approval};
use chela_protocol::error::{DetailCode, ErrorShape, NodeError, NodeErrorCode};
use chela_protocol::methods::{HistoryStatus as Status, InvokeResultParams};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::subject::is_recorded;
use crate::limits;

const CODE_BYTES: usize = 64;
/// A longer result is a picture or a file, and no failure. It is not worth a reading.
const FAILURE_BYTES: usize = 64 * 1024;

#[derive(Debug, Clone, PartialEq, serde::Serialize, Deserialize)]
pub struct Ending {
    pub(super) status: Status,
    pub(super) exit_code: Option<i32>,
    pub(super) code: Option<String>,
}

/// The ways in which a result says that its command has failed.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Signs {
    exit_code: Option<i32>,
    timed_out: Option<bool>,
    success: Option<bool>,
    error: Option<IgnoredAny>,
    ok: Option<bool>,
    is_error: Option<bool>,
    complete: Option<bool>,
    code: Option<String>,
}

impl Ending {
    pub(super) fn new(status: Status, code: Option<&str>) -> Self {
        let code = code.map(|code| limits::clipped(code, CODE_BYTES).to_owned());
        Self { status, exit_code: None, code }
    }

    /// For an invoke that its node says it has carried out.
    pub fn of_result(command: &str, result: &InvokeResultParams) -> Option<Self> {
        if !result.ok || !is_recorded(command) {
            return None;
        }
        let text = result.payload_json.as_deref().or(result.payload.as_ref().map(|raw| raw.get()));
        let is_read = |text: &&str| {
            text.len() <= FAILURE_BYTES || [SystemRun::NAME, McpToolCall::NAME].contains(&command)
        };
        let signs = text.filter(is_read).and_then(|text| serde_json::from_str(text).ok());
        let signs: Signs = signs.unwrap_or_default();
        if command == SystemRun::NAME {
            return Some(Self::of_run(&signs));
        }
        let code = signs.code.as_deref();
        let has_failed =
            [signs.ok, signs.complete].contains(&Some(false)) || signs.is_error == Some(true);
        Some(match has_failed {
            true if code.is_some_and(is_refusal) => Self::new(Status::Refused, code),
            true => Self::new(Status::Failed, code),
            false => Self::new(Status::Ok, None),
        })
    }

    fn of_run(signs: &Signs) -> Self {
        let status = match (signs.exit_code, signs.success) {
            _ if signs.timed_out == Some(true) => Status::TimedOut,
            (Some(0), _) | (None, Some(true)) => Status::Ok,
            (None, _) if signs.error.is_some() => Status::NotStarted,
            (None, None) => Status::Unknown,
            _ => Status::Failed,
        };
        Self { exit_code: signs.exit_code, ..Self::new(status, None) }
    }

    pub(super) fn of_job(end: &JobEnd) -> Self {
        match end {
            JobEnd::Result(result) => Self::of_run(&Signs {
                exit_code: result.exit_code,
                timed_out: Some(result.timed_out),
                success: Some(result.success),
                error: result.error.as_ref().map(|_| IgnoredAny),
                ..Signs::default()
            }),
            JobEnd::Error(failure) => Self::of_failure(failure, true),
        }
    }

    /// For an invoke that was sent, or was about to be.
    pub(super) fn of_error(error: &ErrorShape, claims_approval: bool) -> Self {
        let Some(failure) = error.node_error() else {
            return match error.detail_code() {
                Some(code @ DetailCode::NotConnected) => {
                    Self::new(Status::Unknown, Some(code.as_str()))
                }
                _ => Self::new(Status::Error, Some(error.code.as_str())),
            };
        };
        Self::of_failure(failure, claims_approval)
    }

    fn of_failure(failure: &NodeError, claims_approval: bool) -> Self {
        let message = failure.message.as_deref().unwrap_or_default();
        if !claims_approval && asks_for_approval(message) {
            return Self::new(Status::NeedsApproval, None);
        }
        // Nodes before OpenClaw 2026.9 give this code in the message alone.
        let denied = NodeErrorCode::SystemRunDenied;
        let code = if message.starts_with(denied.as_str()) {
            Some(&denied)
        } else {
            failure.code.as_ref()
        };
        let status = match code {
            Some(NodeErrorCode::Timeout) => Status::TimedOut,
            Some(NodeErrorCode::Cancelled) => Status::Cancelled,
            Some(NodeErrorCode::OutcomeUnknown) => Status::Unknown,
            Some(code) if is_refusal(code.as_str()) => Status::Refused,
            _ => Status::Error,
        };
        Self::new(status, code.map(NodeErrorCode::as_str))
    }
}

fn is_refusal(code: &str) -> bool {
    ["_DENIED", "_DISABLED", "_NOT_ALLOWED", "_PERMISSION_REQUIRED"]
        .iter()
        .any(|it| code.ends_with(it))
}
