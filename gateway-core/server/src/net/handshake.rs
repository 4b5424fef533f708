//! From an accepted socket to an admitted session.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use chela_host::clock::now_ms;
use chela_protocol::MAX_PRE_CONNECT_PAYLOAD;
use chela_protocol::error::{DetailCode, ErrorShape};
use chela_protocol::events::{Challenge, ConnectChallenge};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::handshake::server::{ErrorResponse, Request};
use tokio_tungstenite::tungstenite::http::{StatusCode, header};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, error::ProtocolError};

use super::connection::{LINGER, Link};
use super::websocket::{self, Intake, ReadEnd, Transport};
use super::welcome::open_session;
use crate::admission::{Greeting, Peer};
use crate::outbox::{Close, EncodedEvent, Outbox, Outgoing};
use crate::sessions::Session;
use crate::state::Gateway;

const NOT_A_WEBSOCKET: &[u8] = b"HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\n\
    Connection: close\r\nContent-Type: text/plain\r\n\r\n\
    This is a chela gateway. It speaks only WebSocket.\n";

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
    number: u64,
) -> Option<Admitted> {
    let settings = &gateway.config.settings;
    let deadline = Instant::now() + Duration::from_millis(settings.connect_timeout_ms);
    let (mut link, peer) = timeout_at(deadline, upgrade(gateway, stream, tls)).await.ok()??;
    let outbox = Outbox::new(settings.link_policy(), gateway.unwritten.clone());

    let nonce = uuid::Uuid::new_v4().to_string();
    let first_frame = async {
        let challenge = Challenge { nonce: nonce.clone(), ts: now_ms() };
        let challenge = EncodedEvent::new::<ConnectChallenge>(&challenge);
        link.writer.write_one(Outgoing::event(&challenge, None)).await?;
        let intake = Intake {
            most_bytes: MAX_PRE_CONNECT_PAYLOAD,
            turns: None,
            outbox: &outbox,
            heard: &AtomicBool::new(false),
        };
        link.reader.message(intake).await.map(|message| message.bytes)
    };
    let (answer, close) = match timeout_at(deadline, first_frame).await {
        Err(_) => (None, Close::new(Close::POLICY, "handshake timeout: no connect request")),
        Ok(Err(ReadEnd::Lost)) => return None,
        Ok(Err(ReadEnd::Close(close))) => (None, close),
        Ok(Ok(frame)) => {
            let text = str::from_utf8(&frame).unwrap_or_default();
            let (id, greeting) = Greeting::read(text, &nonce, peer, now_ms());
            let writes = gateway.store.writes();
            match greeting.and_then(|it| open_session(gateway, it, &id, number, outbox)) {
                Ok(session) => {
                    let needs_flush = gateway.store.writes() != writes;
                    return Some(Admitted { link, session, needs_flush });
                }
                Err(error) => {
                    tracing::debug!("refused {}: {error}", peer.address);
                    let close = close_for(&error);
                    (Some(Outgoing::response(&id, Err(error))), close)
                }
            }
        }
    };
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
    let mut transport: Box<dyn Transport> = match tls {
        Some(acceptor) => Box::new(Box::pin(acceptor.accept(stream)).await.ok()?),
        None => Box::new(stream),
    };
    let mut peer = None;
    let inspect = |request: &Request, response| {
        if !is_origin_allowed(request, &gateway.config.settings.allow_origins) {
            let advice = "origin not allowed; list it in allow_origins under [gateway]\n";
            let mut refusal = ErrorResponse::new(Some(advice.into()));
            *refusal.status_mut() = StatusCode::FORBIDDEN;
            return Err(refusal);
        }
        peer = Some(Peer::new(theirs, ours, request.headers().keys().map(|name| name.as_str())));
        Ok(response)
    };
    // tungstenite refuses bytes that follow the request, so its stream holds none of ours.
    let unbuffered = Some(WebSocketConfig::default().read_buffer_size(0));
    let upgraded =
        tokio_tungstenite::accept_hdr_async_with_config(&mut transport, inspect, unbuffered);
    match upgraded.await.map(drop) {
        Ok(()) => {
            let (reader, writer) = websocket::split(transport);
            return Some((Link { reader, writer }, peer?));
        }
        Err(Error::Protocol(problem)) if problem != ProtocolError::HandshakeIncomplete => {
            let _ = transport.write_all(NOT_A_WEBSOCKET).await;
        }
        Err(_) => {}
    }
    let _ = transport.shutdown().await;
    None
}

/// Any web page can make its browser dial loopback, and only `Origin` gives that away.
fn is_origin_allowed(request: &Request, allowed: &[String]) -> bool {
    request.headers().get_all(header::ORIGIN).iter().all(|origin| {
        let same =
            |it: &String| it.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin.as_ref());
        allowed.iter().any(same)
    })
}
