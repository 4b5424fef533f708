//! From an accepted socket to an admitted session.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use chela_host::clock::now_ms;
use chela_protocol::MAX_PRE_CONNECT_PAYLOAD;
use chela_protocol::error::{DetailCode, ErrorShape};
use chela_protocol::events::{Challenge, ConnectChallenge};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::http::Visit;
use super::lobby::Seat;
use super::relay::Door;
use super::upgrade::accept;
use super::welcome::open_session;
use crate::admission::{Greeting, Peer};
use crate::outbox::{Close, EncodedEvent, Outgoing};
use crate::peers::CUT_OFF;
use crate::sessions::Session;
use crate::state::Gateway;
use crate::websocket::{self, Arrival, Intake, Link, Message, ReadEnd, Transport};
use crate::{answers, json};

/// How long a peer has to take the last frames and close its side.
pub const LINGER: Duration = Duration::from_secs(2);
/// Longer than NATS takes to elect a leader.
const NATS_PATIENCE: Duration = Duration::from_secs(10);

/// An admitted connection, whose `hello-ok` is queued and not yet written.
pub struct Admitted {
    pub link: Link,
    pub session: Arc<Session>,
    /// Whether the admission wrote to the store.
    pub needs_flush: bool,
}

/// Once a session exists this returns without waiting, so it is safe to cancel.
pub async fn admit(
    gateway: &Gateway,
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    seat: &Seat,
) -> Option<Admitted> {
    let settings = &gateway.config.settings;
    let deadline = Instant::now() + Duration::from_millis(settings.connect_timeout_ms);
    let (mut link, peer) = timeout_at(deadline, upgrade(gateway, stream, tls)).await.ok()??;

    // Before the challenge, so that a client with a list of addresses tries the next.
    if let Some(reason) = reason_to_go_elsewhere(gateway, peer) {
        return send_away(link, None, Close::new(Close::TRY_LATER, reason)).await;
    }

    let nonce = uuid::Uuid::new_v4().to_string();
    let first_frame = async {
        let challenge = Challenge { nonce: nonce.clone(), ts: now_ms() };
        let challenge = EncodedEvent::new::<ConnectChallenge>(&challenge);
        link.writer.write_one(Outgoing::event(&challenge, None)).await?;
        let intake = Intake {
            most_bytes: MAX_PRE_CONNECT_PAYLOAD,
            stall: settings.frame_stall(),
            room: None,
            heard: &AtomicBool::new(false),
        };
        let mut message = Message::default();
        while let Arrival::Ping(data) = link.reader.read(&mut message, intake).await? {
            link.writer.pong(data).await?;
        }
        Ok(message.bytes)
    };
    let (answer, close) = match timeout_at(deadline, first_frame).await {
        Err(_) => (None, Close::new(Close::POLICY, "handshake timeout: no connect request")),
        Ok(Err(ReadEnd::Lost)) => return None,
        Ok(Err(ReadEnd::Close(close))) => (None, close),
        Ok(Ok(frame)) => {
            let text = str::from_utf8(&frame).unwrap_or_default();
            if let Some((id, door)) = super::relay::read_ticket(gateway, text).await {
                return join_channel(link, &id, door, deadline).await;
            }
            let (id, greeting) = Greeting::read(text, &nonce, peer, now_ms());
            let writes = gateway.store.writes();
            let opening = async { open_session(gateway, greeting?, &id, seat.number()).await };
            let unsettled =
                || ErrorShape::unavailable("NATS does not answer; try again").worth_retrying();
            match seat
                .keep_during(timeout(NATS_PATIENCE, opening))
                .await
                .unwrap_or_else(|_| Err(unsettled()))
            {
                Ok(session) => {
                    gateway.metrics.count_login(session.role);
                    let needs_flush = gateway.store.writes() != writes;
                    return Some(Admitted { link, session, needs_flush });
                }
                Err(error) => {
                    tracing::debug!("refused {}: {error}", peer.address);
                    gateway.metrics.count_refusal(&error);
                    let close = close_for(&error);
                    (Some(Outgoing::response(&id, Err(error))), close)
                }
            }
        }
    };
    send_away(link, answer, close).await
}

fn reason_to_go_elsewhere(gateway: &Gateway, peer: Peer) -> Option<&'static str> {
    if gateway.peers.as_ref()?.standing.is_cut_off() {
        return Some(CUT_OFF);
    }
    let is_full = gateway.state().own_connections() >= gateway.config.settings.max_connections;
    (is_full && !peer.is_local)
        .then_some("this gateway has its max_connections; use another, or try again")
}

/// Hands the connection to the task of its channel.
async fn join_channel(
    mut link: Link,
    id: &str,
    door: Result<Door, ErrorShape>,
    deadline: Instant,
) -> Option<Admitted> {
    match door {
        Ok(door) => {
            let answer = Outgoing::response(id, Ok(json::encode(&answers::DONE)));
            timeout_at(deadline, link.writer.write_one(answer)).await.ok()?.ok()?;
            door.enter(link);
            None
        }
        Err(error) => {
            let close = close_for(&error);
            send_away(link, Some(Outgoing::response(id, Err(error))), close).await
        }
    }
}

async fn send_away(mut link: Link, answer: Option<Outgoing>, close: Close) -> Option<Admitted> {
    let _ = timeout(LINGER, async {
        if let Some(answer) = answer {
            link.writer.write_one(answer).await?;
        }
        link.writer.close(&close).await?;
        link.reader.drain().await;
        std::io::Result::Ok(())
    })
    .await;
    None
}

fn close_for(error: &ErrorShape) -> Close {
    let code = match error.detail_code() {
        Some(DetailCode::ProtocolMismatch) => Close::PROTOCOL,
        Some(DetailCode::AuthRateLimited) => Close::POLICY,
        _ if error.retryable == Some(true) => Close::TRY_LATER,
        _ => Close::POLICY,
    };
    Close::new(code, &error.message)
}

async fn upgrade(
    gateway: &Gateway,
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
) -> Option<(Link, Peer)> {
    let (theirs, ours) = (stream.peer_addr().ok()?.ip(), stream.local_addr().ok()?.ip());
    let _ = stream.set_nodelay(true);
    let transport: Box<dyn Transport> = match tls {
        Some(acceptor) => Box::new(Box::pin(acceptor.accept(stream)).await.ok()?),
        None => Box::new(stream),
    };
    let (mut reader, mut writer) = websocket::split(transport);
    let visit = Visit { gateway, theirs, ours };
    let peer = accept(&mut reader, &mut writer, visit).await?;
    Some((Link { reader, writer }, peer))
}
