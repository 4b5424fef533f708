//! Following a gateway's events, across its restarts.

use std::time::Duration;

use chela_client::{LinkEnd, ReceivedEvent};
use chela_protocol::access::Scope;
use tokio::time::Instant;

use crate::session::{dial, dial_until, is_chela};
use crate::{Dial, DialError, Error};

/// How long the gateway may stay away.
const RETURN_PATIENCE: Duration = Duration::from_secs(60 * 60);

pub enum Sighting {
    Connected,
    /// OpenClaw refused the admin scope, without which it hides the requests of others.
    PartialView(DialError),
    Event(ReceivedEvent),
    /// Events are missed from here to the next `Connected`.
    Lost(LinkEnd),
}

/// Reports all that an operator can see, until the gateway cannot be reached any more.
pub async fn follow(
    dialer: &dyn Dial,
    mut report: impl FnMut(Sighting),
) -> Result<std::convert::Infallible, Error> {
    let mut scopes = vec![Scope::Read, Scope::Pairing, Scope::Approvals];
    let mut connection = dial(dialer, &scopes).await?;
    if !is_chela(&connection.hello) {
        let wider = [&scopes[..], &[Scope::Admin]].concat();
        match dial(dialer, &wider).await {
            Ok(as_admin) => (connection, scopes) = (as_admin, wider),
            Err(refusal) => report(Sighting::PartialView(refusal)),
        }
    }
    loop {
        let mut events = connection.events;
        report(Sighting::Connected);
        let end = loop {
            match events.next().await {
                Ok(event) => report(Sighting::Event(event)),
                Err(end) => break end,
            }
        };
        report(Sighting::Lost(end));
        connection = dial_until(dialer, &scopes, Instant::now() + RETURN_PATIENCE).await?;
    }
}
