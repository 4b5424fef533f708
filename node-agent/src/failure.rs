//! What a failed attempt to connect means, and what the owner can do about it.

use std::time::Duration;

use chela_client::ConnectError;
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};
use chela_protocol::{MAX_PROTOCOL, MIN_PROTOCOL};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FailureKind {
    /// The gateway is down, starting or out of reach.
    Unreachable,
    AwaitingApproval,
    /// The token or password is wrong, and each try counts towards a lock-out.
    CredentialRejected,
    LockedOut,
    /// Trying again soon will not help: someone has to change something.
    Blocked,
}

#[derive(Debug, Clone)]
pub(crate) struct Failure {
    pub kind: FailureKind,
    pub cause: String,
    pub next_step: String,
    pub request_id: Option<String>,
    pub retry_after: Option<Duration>,
    pub local_network_suspected: bool,
}

impl Failure {
    fn new(kind: FailureKind, cause: impl ToString, next_step: impl Into<String>) -> Self {
        // Part of a cause may come from the peer.
        let cause = cause.to_string().chars().take(500).collect();
        Self {
            kind,
            cause,
            next_step: next_step.into(),
            request_id: None,
            retry_after: None,
            local_network_suspected: false,
        }
    }

    pub fn bad_settings(error: impl ToString) -> Self {
        Self::new(FailureKind::Blocked, error, "mend the file; the node reads it again by itself")
    }

    pub fn replaced() -> Self {
        let step = "stop the other one, or give each machine its own identity by moving identity.json away";
        Self::new(FailureKind::Blocked, "another process connected with this node's identity", step)
    }

    fn refusal(error: &ErrorShape) -> Self {
        use FailureKind::*;
        let details = error.details.as_deref();
        let code = error.detail_code();
        // The oldest release sends only a message.
        let says = |start: &str| code.is_none() && error.message.starts_with(start);

        if code == Some(&DetailCode::PairingRequired)
            || (error.code == ErrorCode::NotPaired && code.is_none() && !says("device identity"))
        {
            let id =
                details.and_then(|details| details.request_id.clone()).filter(|id| is_plain_id(id));
            let step = match &id {
                Some(id) => format!(
                    "on the operator's side, run `chela approve {id}` (or `openclaw devices approve {id}`)"
                ),
                None => "on the operator's side, find the request with `chela pending`".into(),
            };
            return Self {
                request_id: id,
                ..Self::new(AwaitingApproval, "this device is not approved yet", step)
            };
        }
        if code == Some(&DetailCode::ProtocolMismatch) || says("protocol mismatch") {
            return Self::protocol_mismatch(details.and_then(|details| details.expected_protocol));
        }
        if code == Some(&DetailCode::AuthRateLimited) {
            let step = "wait, and find the client at this address that sends a wrong token";
            return Self::new(LockedOut, error, step);
        }
        if code == Some(&DetailCode::AuthBootstrapTokenInvalid) {
            let step = "make a new one with `chela invite`, and run `chela pair CODE` here";
            return Self::new(
                CredentialRejected,
                "the setup code has expired or was already used",
                step,
            );
        }
        if code.is_some_and(|code| code.as_str().starts_with("AUTH_")) || says("unauthorized") {
            let step = "run `chela pair CODE` with a code from `chela invite`, or give the gateway's token in OPENCLAW_GATEWAY_TOKEN or --token-file";
            return Self::new(CredentialRejected, error, step);
        }
        if error.code == ErrorCode::Unavailable || error.retryable == Some(true) {
            return Self::new(Unreachable, error, "wait for the gateway to be ready");
        }
        Self::new(
            Blocked,
            format_args!("the gateway refused the connection: {error}"),
            "see the gateway's log",
        )
    }

    fn protocol_mismatch(expected: Option<u32>) -> Self {
        let (theirs, step) = match expected {
            Some(version) if version > MAX_PROTOCOL => {
                (format!("protocol {version}"), "upgrade chela")
            }
            Some(version) => (format!("protocol {version}"), "upgrade the gateway"),
            None => {
                ("another protocol".into(), "upgrade whichever of chela and the gateway is older")
            }
        };
        let cause = format!(
            "the gateway speaks {theirs}, and this chela speaks {MIN_PROTOCOL} to {MAX_PROTOCOL}"
        );
        Self::new(FailureKind::Blocked, cause, step)
    }
}

impl From<ConnectError> for Failure {
    fn from(error: ConnectError) -> Self {
        let retry_after = match &error {
            ConnectError::Refused(refusal) => {
                let retry_after = refusal.retry_after_ms.map(Duration::from_millis);
                return Self { retry_after, ..Self::refusal(refusal) };
            }
            ConnectError::Http { retry_after, .. } => *retry_after,
            _ => None,
        };
        let kind = match error {
            ConnectError::PlaintextToPublic
            | ConnectError::ServerSpeaksTls
            | ConnectError::ServerSpeaksPlain
            | ConnectError::PinMismatch(_)
            | ConnectError::Untrusted(_)
            | ConnectError::Certificate(_)
            | ConnectError::ProxySetting(_)
            | ConnectError::Roots(_) => FailureKind::Blocked,
            _ => FailureKind::Unreachable,
        };
        let local_network_suspected = matches!(error, ConnectError::LocalNetwork(_));
        Self { retry_after, local_network_suspected, ..Self::new(kind, &error, error.next_step()) }
    }
}

/// An id goes into a command that the owner is told to type, so it must be only an id.
pub(crate) fn is_plain_id(id: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    (1..=128).contains(&id.len()) && !id.starts_with('-') && id.chars().all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::FailureKind::*;
    use super::*;

    fn failure(json: &str) -> Failure {
        ConnectError::Refused(serde_json::from_str(json).unwrap()).into()
    }

    #[test]
    fn refusals_are_read_with_and_without_detail_codes() {
        for (json, kind) in [
            (
                r#"{"code":"NOT_PAIRED","message":"pairing required","details":{"requestId":"r"}}"#,
                AwaitingApproval,
            ),
            (
                r#"{"code":"INVALID_REQUEST","message":"unauthorized: gateway token mismatch"}"#,
                CredentialRejected,
            ),
            (
                r#"{"code":"INVALID_REQUEST","message":"x","details":{"code":"AUTH_SOMETHING_NEW"}}"#,
                CredentialRejected,
            ),
            (
                r#"{"code":"INVALID_REQUEST","message":"x","details":{"code":"AUTH_RATE_LIMITED"}}"#,
                LockedOut,
            ),
            (r#"{"code":"UNAVAILABLE","message":"starting","retryable":true}"#, Unreachable),
            (r#"{"code":"INVALID_REQUEST","message":"invalid connect params"}"#, Blocked),
        ] {
            assert_eq!(failure(json).kind, kind, "{json}");
        }
    }

    #[test]
    fn a_protocol_mismatch_says_which_side_to_upgrade() {
        let step = |version: u32| {
            let details = format!(r#""details":{{"expectedProtocol":{version}}}"#);
            failure(&format!(
                r#"{{"code":"INVALID_REQUEST","message":"protocol mismatch",{details}}}"#
            ))
            .next_step
        };
        assert_eq!((&*step(5), &*step(2)), ("upgrade chela", "upgrade the gateway"));
    }

    #[test]
    fn a_request_id_cannot_extend_the_suggested_command() {
        let waiting =
            failure(r#"{"code":"NOT_PAIRED","message":"","details":{"requestId":"x; reboot"}}"#);
        assert!(waiting.request_id.is_none() && !waiting.next_step.contains("reboot"));
    }
}
