//! The one task of each connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chela_host::clock::now_ms;
use chela_protocol::access::Role;
use chela_protocol::events::{Tick, TickPayload};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio_rustls::TlsAcceptor;

use super::handshake::{self, Admitted, LINGER};
use super::lobby::Seat;
use super::tunnel::Tunnels;
use crate::dispatch::Served;
use crate::outbox::{Close, EncodedEvent, Outbox, Work};
use crate::sessions::Session;
use crate::state::Gateway;
use crate::websocket::{Arrival, Intake, Link, Message, ReadEnd, Reader, Writer};
use crate::{dispatch, limits};

/// However short the tick, a node may be silent for this long.
const LEAST_SILENCE: Duration = Duration::from_secs(10);

pub async fn serve(gateway: Arc<Gateway>, stream: TcpStream, tls: Option<TlsAcceptor>, seat: Seat) {
    let admitted = tokio::select! {
        // Boxed, or each task would keep the room for a handshake for as long as it lives.
        admitted = Box::pin(handshake::admit(&gateway, stream, tls, &seat)) => admitted,
        () = seat.lost() => None,
    };
    drop(seat);
    let Some(Admitted { mut link, session, needs_flush }) = admitted else { return };
    let _leaves = Departure { gateway: &gateway, session: &session };
    if needs_flush {
        // The store logs a failure. The token is written, and withholding it would strand a device.
        let _ = Box::pin(gateway.store.sync()).await;
    }
    tracing::debug!("{} {} connected", session.role, session.label());
    let close = converse(&gateway, &session, &mut link).await;
    match close.filter(|close| !close.reason.is_empty() && close.code != Close::RESTARTING) {
        Some(close) => {
            tracing::info!("closed {} {}: {}", session.role, session.label(), close.reason)
        }
        None => tracing::debug!("{} {} disconnected", session.role, session.label()),
    }
}

/// Takes the session out of the state, however its task ends.
pub(super) struct Departure<'a> {
    pub gateway: &'a Gateway,
    pub session: &'a Session,
}

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        self.session.outbox.abandon();
        self.gateway.state().disconnect(self.session);
        self.gateway.reschedule.notify_one();
    }
}

/// Returns the close frame, unless the link was simply lost.
async fn converse(
    gateway: &Arc<Gateway>,
    session: &Arc<Session>,
    link: &mut Link,
) -> Option<Close> {
    let (outbox, heard) = (&*session.outbox, AtomicBool::new(false));
    let mut writing = std::pin::pin!(write(&mut link.writer, outbox, &heard));
    let close = tokio::select! {
        biased;
        close = outbox.closing() => close,
        end = read(gateway, session, &mut link.reader, &heard) => match end {
            ReadEnd::Close(close) => close,
            ReadEnd::Lost => return None,
        },
        _ = &mut writing => return None,
        close = tick(gateway, session, &heard) => close,
    };
    gateway.state().close(session, close.clone());
    gateway.reschedule.notify_one();
    let goodbye = async {
        tokio::select! {
            biased;
            _ = async { tokio::join!(writing, link.reader.drain()) } => {}
            () = outbox.being_cut() => {}
        }
    };
    let _ = Box::pin(tokio::time::timeout(LINGER, goodbye)).await;
    Some(close)
}

async fn read(
    gateway: &Arc<Gateway>,
    session: &Arc<Session>,
    reader: &mut Reader,
    heard: &AtomicBool,
) -> ReadEnd {
    let intake = Intake {
        most_bytes: gateway.config.settings.max_payload,
        stall: gateway.config.settings.frame_stall(),
        room: Some((&gateway.frame_room, &session.account)),
        heard,
    };
    let mut tunnels = Tunnels::default();
    loop {
        gateway.backlog.shed();
        let mut message = Message::default();
        loop {
            match reader.read(&mut message, intake).await {
                Ok(Arrival::Whole) => break,
                Ok(Arrival::Ping(data)) => session.outbox.pong(data),
                Err(end) => return end,
            }
        }
        let frame = std::mem::take(&mut message.bytes);
        let parser = match message.turn.tier().filter(|_| frame.len() > limits::INLINE_FRAME) {
            Some(tier) => tier.parser.acquire().await.ok(),
            None => None,
        };
        let served = serve_frame(gateway, session, frame).await;
        drop(parser);
        match served {
            Served::Done => {}
            // The next request must find what this one has changed.
            Served::Deciding(answered) => drop(answered.await),
            Served::Elsewhere { gateway: to, id, frame } => {
                Box::pin(tunnels.pass(gateway, session, to, id, frame)).await;
            }
        }
        drop(message);
        if session.outbox.holds() >= limits::UNSYNCED_ANSWERS {
            let _ = Box::pin(gateway.store.sync()).await;
        }
    }
}

pub(super) async fn serve_frame(
    gateway: &Arc<Gateway>,
    session: &Arc<Session>,
    frame: Vec<u8>,
) -> Served {
    // The operator may have been revoked meanwhile. A node only answers what it was asked.
    if let Some(peers) = gateway.peers.as_ref().filter(|_| session.role == Role::Operator)
        && !peers.standing.is_in_touch()
    {
        Box::pin(peers.standing.in_touch()).await;
    }
    if frame.len() <= limits::INLINE_FRAME {
        return serve_in_turn(gateway, session, frame).await;
    }
    let (gateway, session) = (gateway.clone(), session.clone());
    spawn_blocking(move || dispatch::serve(&gateway, &session, frame)).await.unwrap_or(Served::Done)
}

/// The event loop goes round the parties, not the connections, and by time, not by requests: a
/// listing can cost as much as a thousand invokes.
async fn serve_in_turn(gateway: &Arc<Gateway>, session: &Arc<Session>, frame: Vec<u8>) -> Served {
    let mut worked = session.account.work.lock().await;
    let began = Instant::now();
    let served = dispatch::serve(gateway, session, frame);
    *worked += began.elapsed();
    if *worked >= limits::WORK_TURN {
        *worked = Duration::ZERO;
        gateway.backlog.shed();
        tokio::task::yield_now().await;
    }
    served
}

async fn write(writer: &mut Writer, outbox: &Outbox, heard: &AtomicBool) -> std::io::Result<()> {
    loop {
        match outbox.next_work().await {
            Work::Write(batch) => {
                let progress = || {
                    heard.store(true, Relaxed);
                    outbox.moved();
                };
                writer.write(&batch, progress).await?;
                outbox.written(batch);
            }
            Work::Close(close) => return writer.close(&close).await,
        }
    }
}

/// Each connection ticks on its own, so ten thousand of them do not all tick in one turn.
///
/// Nodes are pinged as well, and dropped when silent. An operator may have stopped reading on
/// purpose, to slow a command down.
async fn tick(gateway: &Gateway, session: &Session, heard: &AtomicBool) -> Close {
    let interval = gateway.config.settings.tick();
    let mut silence = Duration::ZERO;
    loop {
        tokio::time::sleep(interval).await;
        session.outbox.send(&EncodedEvent::new::<Tick>(&TickPayload { ts: now_ms() }));
        if session.role == Role::Node {
            silence = if heard.swap(false, Relaxed) { Duration::ZERO } else { silence + interval };
            if silence >= LEAST_SILENCE.max(2 * interval) {
                return Close::new(Close::SILENT, "no answer to pings");
            }
            session.outbox.ping();
        }
    }
}
