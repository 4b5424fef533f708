//! The HTTP request that opens a WebSocket (RFC 6455, section 4.2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use httparse::{EMPTY_HEADER, Request, Status};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::http::Visit;
use super::own_page::is_own_page;
use crate::Settings;
use crate::admission::{Peer, is_forwarding_header};
use crate::websocket::{Reader, Writer};

/// As much as a first frame, so the lobby's bound covers it.
const MOST_BYTES: usize = chela_protocol::MAX_PRE_CONNECT_PAYLOAD;
const MOST_HEADERS: usize = 124;
/// What is not HTTP at all, such as TLS, shows within this many bytes, and has no line to wait for.
const OPENING_BYTES: usize = 64;

const BAD: &str = "400 Bad Request\r\nConnection: close";
const FORBIDDEN: &str = "403 Forbidden\r\nConnection: close";
const UPGRADE: &str = "426 Upgrade Required\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
    Connection: upgrade, close";
const TOO_LARGE: &str = "431 Request Header Fields Too Large\r\nConnection: close";

/// A status with its headers, and what to tell a person.
type Refusal = (&'static str, &'static str);

/// Never sent: such a request is plain HTTP.
const NO_UPGRADE: Refusal = ("", "");

struct Accepted {
    key: String,
    /// In lower case.
    header_names: Vec<String>,
    is_page: bool,
}

/// Answers the request. If it opened a WebSocket, returns who is at the other end.
pub async fn accept(reader: &mut Reader, writer: &mut Writer, visit: Visit<'_>) -> Option<Peer> {
    let (mut head, settings) = (Vec::new(), &visit.gateway.config.settings);
    match read_request(reader, &mut head, settings).await? {
        Ok(Accepted { key, header_names, is_page }) => {
            let answer = format!(
                "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
                 Sec-WebSocket-Accept: {key}\r\n\r\n"
            );
            writer.send(answer.as_bytes()).await.ok()?;
            let peer = Peer::new(visit.theirs, visit.ours, header_names.iter().map(String::as_str));
            Some(if is_page { peer.as_page() } else { peer })
        }
        Err(NO_UPGRADE) => {
            // Boxed, or each WebSocket's handshake would keep the room.
            Box::pin(visit.serve(&head, MOST_HEADERS, &mut reader.input, &mut writer.0)).await;
            reader.drain().await;
            None
        }
        Err((status, advice)) => {
            let length = advice.len() + 1;
            let answer = format!(
                "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {length}\r\n\r\n\
                 {advice}\n"
            );
            writer.send(answer.as_bytes()).await.ok()?;
            writer.0.shutdown().await.ok()?;
            reader.drain().await;
            None
        }
    }
}

async fn read_request(
    reader: &mut Reader,
    head: &mut Vec<u8>,
    settings: &Settings,
) -> Option<Result<Accepted, Refusal>> {
    loop {
        let buffered = reader.input.fill_buf().await.ok().filter(|bytes| !bytes.is_empty())?;
        // A line at a time, so that what follows the request stays unread.
        let line = buffered.split_inclusive(|byte| *byte == b'\n').next()?;
        let (is_opening, count) = (head.len() < OPENING_BYTES, line.len());
        if head.len() + count > MOST_BYTES {
            return Some(Err((TOO_LARGE, "The request may have 64 KiB of headers at most.")));
        }
        head.extend_from_slice(line);
        reader.input.consume(count);
        let is_over = head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n");
        if is_opening || is_over {
            match judge(head, settings).transpose() {
                Some(verdict) => return Some(verdict),
                // Nothing but empty lines, each of which would have all of them parsed again.
                None if !is_opening => return Some(Err((BAD, "The request is empty."))),
                None => {}
            }
        }
    }
}

/// `None` while the request is incomplete.
fn judge(head: &[u8], settings: &Settings) -> Result<Option<Accepted>, Refusal> {
    let mut headers = [EMPTY_HEADER; MOST_HEADERS];
    let mut request = Request::new(&mut headers);
    match request.parse(head) {
        Ok(Status::Complete(_)) => {}
        Ok(Status::Partial) => return Ok(None),
        Err(httparse::Error::TooManyHeaders) => {
            return Err((TOO_LARGE, "The request may have 124 headers at most."));
        }
        Err(_) => return Err((BAD, "This is a chela gateway, and that was not HTTP.")),
    }
    let values = |name: &'static str| {
        let named = request.headers.iter().filter(move |it| it.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value.trim_ascii())
    };
    let only = |name| values(name).next().filter(|_| values(name).count() == 1);
    let lists = |name, token: &str| {
        let mut tokens = values(name).flat_map(|list| list.split(|byte| *byte == b','));
        tokens.any(|it| it.trim_ascii().eq_ignore_ascii_case(token.as_bytes()))
    };
    let require = |holds: bool, refusal: Refusal| if holds { Ok(()) } else { Err(refusal) };

    require(lists("upgrade", "websocket"), NO_UPGRADE)?;
    require(request.method == Some("GET"), (BAD, "A WebSocket opens with GET."))?;
    // A reverse proxy causes this and a lost `Connection`, which clients know by the status.
    require(request.version == Some(1), (UPGRADE, "A WebSocket opens in HTTP/1.1."))?;
    require(only("host").is_some(), (BAD, "The request needs one Host header."))?;
    require(lists("connection", "upgrade"), (UPGRADE, "The request needs `Connection: Upgrade`."))?;
    let is_13 = only("sec-websocket-version") == Some(b"13");
    require(is_13, (UPGRADE, "The request needs `Sec-WebSocket-Version: 13`."))?;
    let is_key = |key: &&[u8]| STANDARD.decode(key).is_ok_and(|bytes| bytes.len() == 16);
    let key = (only("sec-websocket-key").filter(is_key))
        .ok_or((BAD, "The request needs one Sec-WebSocket-Key, of 16 bytes in base64."))?;
    // Any web page can make its browser dial loopback, and only `Origin` gives that away.
    let is_allowed = |origin: &[u8]| {
        settings
            .allow_origins
            .iter()
            .any(|it| it.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin))
    };
    let header_names =
        Vec::from_iter(request.headers.iter().map(|it| it.name.to_ascii_lowercase()));
    let is_page = !values("origin").all(is_allowed);
    let text = |name| only(name).and_then(|value| str::from_utf8(value).ok());
    let is_own = |(origin, host)| {
        is_own_page(settings, origin, host, header_names.iter().any(|it| is_forwarding_header(it)))
    };
    let advice = "origin not allowed; list it in allow_origins under [gateway]";
    require(!is_page || text("origin").zip(text("host")).is_some_and(is_own), (FORBIDDEN, advice))?;

    Ok(Some(Accepted { key: derive_accept_key(key), header_names, is_page }))
}
