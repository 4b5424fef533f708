//! Opening an operator's connections.

use std::time::Duration;

use chela_client::Connection;
use chela_protocol::access::Scope;
use chela_protocol::events::INVOKE_OUTPUT_CAP;
use chela_protocol::methods::TokenRotated;
use futures_util::future::LocalBoxFuture;
use tokio::time::{Instant, sleep};

/// OpenClaw sends approval events only to operators that declare this.
const APPROVALS_CAP: &str = "exec-approvals";
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Opens connections to one gateway as one operator.
pub trait Dial {
    fn dial<'a>(
        &'a self,
        scopes: &'a [Scope],
        caps: &'a [&'a str],
    ) -> LocalBoxFuture<'a, Result<Connection, DialError>>;

    /// Stores the new token if it is this operator's own, so that later dials use it. Returns
    /// whether it did.
    fn keep_token(&self, _rotated: &TokenRotated) -> Result<bool, DialError> {
        Ok(false)
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct DialError {
    pub message: String,
    /// Trying again would not help, and could lock this address out.
    pub lasting: bool,
}

/// Dials with the caps that go with `scopes`, and with `news`, which says what to hear of the fleet.
pub(crate) async fn dial(
    dialer: &dyn Dial,
    scopes: &[Scope],
    news: Option<&str>,
) -> Result<Connection, DialError> {
    let caps = [(Scope::Write, INVOKE_OUTPUT_CAP), (Scope::Approvals, APPROVALS_CAP)];
    let caps = caps.iter().filter(|(scope, _)| scopes.contains(scope)).map(|(_, cap)| *cap);
    dialer.dial(scopes, &caps.chain(news).collect::<Vec<_>>()).await
}

/// Dials until it works, the failure is a lasting one, or `deadline` has passed.
pub(crate) async fn dial_until(
    dialer: &dyn Dial,
    scopes: &[Scope],
    news: Option<&str>,
    deadline: Instant,
) -> Result<Connection, DialError> {
    let mut pause = FIRST_PAUSE;
    loop {
        sleep(pause).await;
        match dial(dialer, scopes, news).await {
            Err(error) if !error.lasting && Instant::now() < deadline => {}
            outcome => return outcome,
        }
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
