//! Following a gateway's events, across its restarts.

use std::time::Duration;

use chela_client::{LinkEnd, ReceivedEvent};
use chela_protocol::access::Scope;
use chela_protocol::connect::HelloOk;
use tokio::time::Instant;

use crate::dial::{dial, dial_until};
use crate::session::is_chela;
use crate::{Dial, Error, pending};

/// How long the gateway may stay away.
const RETURN_PATIENCE: Duration = Duration::from_secs(60 * 60);

pub enum Sighting {
    /// Without the scopes named here, some events stay hidden.
    Connected {
        missing_scopes: Vec<Scope>,
    },
    Event(ReceivedEvent),
    /// Events are missed from here to the next `Connected`.
    Lost(LinkEnd),
}

/// Reports all that an operator can see, until the gateway cannot be reached any more.
pub async fn follow(
    dialer: &dyn Dial,
    report: impl FnMut(Sighting),
) -> Result<std::convert::Infallible, Error> {
    follow_from(dialer, |_| {}, report).await
}

/// Like [`follow`]. `greeted` is shown the state that each link's events start from.
pub async fn follow_from(
    dialer: &dyn Dial,
    mut greeted: impl FnMut(&HelloOk),
    mut report: impl FnMut(Sighting),
) -> Result<std::convert::Infallible, Error> {
    let mut scopes = pending::SCOPES.to_vec();
    let mut connection = dial(dialer, &scopes).await?;
    if !is_chela(&connection.hello) {
        let wider = [&scopes[..], &[Scope::Admin]].concat();
        if let Ok(as_admin) = dial(dialer, &wider).await {
            (connection, scopes) = (as_admin, wider);
        }
    }
    loop {
        greeted(&connection.hello);
        report(Sighting::Connected { missing_scopes: pending::missing_from(&connection.hello) });
        let mut events = connection.events;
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
