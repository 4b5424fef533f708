//! Following a gateway's events, across its restarts.

use std::pin::pin;
use std::time::Duration;

use chela_client::{CallError, Client, Connection, LinkEnd, ReceivedEvent};
use chela_protocol::access::Scope;
use chela_protocol::events::{PRESENCE_CHANGES_CAP, Presence, PresenceChanged, QUIET_CAP};
use chela_protocol::methods::{PresenceEntry, SystemPresence};
use futures_util::future::{Fuse, FutureExt};
use tokio::time::Instant;

use crate::dial::{dial, dial_until};
use crate::listing::{Wanted, each_page};
pub use crate::presence::Move;
use crate::presence::Present;
use crate::session::{grants, is_chela};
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
    follow_with(dialer, News::Lists, report, |_| {}).await
}

/// How to hear of presence. A gateway without that choice sends whole lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum News {
    Lists,
    Changes,
    /// Nor of health or of the nodes' figures.
    Nothing,
}

/// Like [`follow`]. `moved` is told of each device that comes or goes while a link lasts.
pub async fn follow_with(
    dialer: &dyn Dial,
    news: News,
    mut report: impl FnMut(Sighting),
    mut moved: impl FnMut(Move),
) -> Result<std::convert::Infallible, Error> {
    let cap = match news {
        News::Lists => None,
        News::Changes => Some(PRESENCE_CHANGES_CAP),
        News::Nothing => Some(QUIET_CAP),
    };
    let mut scopes = pending::SCOPES.to_vec();
    let mut connection = dial(dialer, &scopes, cap).await?;
    if !is_chela(&connection.hello) {
        let wider = [&scopes[..], &[Scope::Admin]].concat();
        if let Ok(as_admin) = dial(dialer, &wider, cap).await {
            (connection, scopes) = (as_admin, wider);
        }
    }
    loop {
        let end = follow_link(connection, news, &mut report, &mut moved).await?;
        report(Sighting::Lost(end));
        connection = dial_until(dialer, &scopes, cap, Instant::now() + RETURN_PATIENCE).await?;
    }
}

async fn follow_link(
    Connection { mut hello, client, mut events }: Connection,
    news: News,
    report: &mut impl FnMut(Sighting),
    moved: &mut impl FnMut(Move),
) -> Result<LinkEnd, Error> {
    let mut present = Present::default();
    present.replace(hello.snapshot.take().into_iter().flat_map(|it| it.presence));
    // The link counts as connected once there is a state for its changes to start from.
    let mut greeting = Some(Sighting::Connected { missing_scopes: pending::missing_from(&hello) });
    // Events are read while the pages come, since unread ones would hold those up.
    let mut listing = pin!(Fuse::terminated());
    if news == News::Changes && hello.has_pages() && grants(&hello, &Scope::Read) {
        present.expect_listing();
        listing.set(rows(&client).fuse());
    } else {
        greeting.take().into_iter().for_each(&mut *report);
    }
    loop {
        let (moves, is_listed) = tokio::select! {
            listed = &mut listing => match listed {
                Ok(rows) => (present.replace(rows), true),
                // The events end too, and say why.
                Err(CallError::LinkLost) => continue,
                Err(error) => return Err(error.into()),
            },
            event = events.next() => {
                let event = match event {
                    Ok(event) => event,
                    Err(end) => return Ok(end),
                };
                let (list, changes) = (event.payload::<Presence>(), event.payload::<PresenceChanged>());
                report(Sighting::Event(event));
                match (list, changes) {
                    (Some(Ok(list)), _) => (present.replace(list.presence), false),
                    (_, Some(Ok(changes))) if changes.missed == Some(true) => {
                        present.expect_listing();
                        listing.set(rows(&client).fuse());
                        continue;
                    }
                    (_, Some(Ok(changes))) => (present.change(changes), false),
                    _ => continue,
                }
            }
        };
        if greeting.is_none() {
            moves.into_iter().for_each(&mut *moved);
        }
        greeting.take_if(|_| is_listed).into_iter().for_each(&mut *report);
    }
}

async fn rows(client: &Client) -> Result<Vec<PresenceEntry>, CallError> {
    let mut rows = Vec::new();
    each_page::<SystemPresence>(client, Wanted::All, |page| {
        rows.extend(page.rows.into_values());
        page.next
    })
    .await?;
    Ok(rows)
}
