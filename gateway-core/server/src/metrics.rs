//! What the gateway counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Settings, StartError};
use chela_host::clock::now_ms;
use chela_host::settings;
use chela_protocol::Secret;
use chela_protocol::access::Role;
use chela_protocol::error::{DetailCode, ErrorShape};

#[derive(Clone, Copy)]
pub enum FailedLogin {
    Credential,
    Signature,
    LockedOut,
}

/// The counts that no other part of the state holds.
#[derive(Default)]
pub struct Metrics {
    /// Opens the report, and nothing else.
    pub token: Option<Secret>,
    pub started_ms: u64,
    pub node_logins: AtomicU64,
    pub operator_logins: AtomicU64,
    /// By [`FailedLogin`].
    pub failed_logins: [AtomicU64; 3],
}

impl Metrics {
    pub fn new(settings: &Settings) -> Result<Self, StartError> {
        let token = settings.metrics_token_file.as_ref().map(|path| {
            let text = settings::read_text(path)?.unwrap_or_default();
            match text.trim() {
                token if token.is_empty() || token.contains('\n') => {
                    Err(StartError::Refused(format!(
                        "metrics_token_file names {}, which must exist and hold the token as its \
                         only line",
                        path.display()
                    )))
                }
                token => Ok(Secret::new(token)),
            }
        });
        Ok(Self { token: token.transpose()?, started_ms: now_ms(), ..Self::default() })
    }

    pub fn count_login(&self, role: Role) {
        let logins = if role == Role::Node { &self.node_logins } else { &self.operator_logins };
        logins.fetch_add(1, Relaxed);
    }

    pub fn count_failed_login(&self, why: FailedLogin) {
        self.failed_logins[why as usize].fetch_add(1, Relaxed);
    }

    /// A `connect` that waits for pairing, is malformed or meets a limit is no failed login.
    pub fn count_refusal(&self, error: &ErrorShape) {
        let why = match error.detail_code() {
            Some(DetailCode::AuthRateLimited) => FailedLogin::LockedOut,
            Some(code) if code.as_str().starts_with("AUTH_") => FailedLogin::Credential,
            Some(code) if code.as_str().starts_with("DEVICE_AUTH_") => FailedLogin::Signature,
            _ => return,
        };
        self.count_failed_login(why);
    }
}
