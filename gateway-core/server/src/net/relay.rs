//! The one task of each channel, which passes messages between its two connections.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use chela_protocol::Secret;
use chela_protocol::channel::{ChannelJoinParams, JOIN, MAX_MESSAGE, SILENCE};
use chela_protocol::error::ErrorShape;
use chela_protocol::frame::{self, Request};
use tokio::sync::{Mutex, oneshot};
use tokio::time::timeout;

use crate::channels::{End, Side};
use crate::limits;
use crate::outbox::Close;
use crate::peers::{Broken, Errand, Pipe};
use crate::shares::Lease;
use crate::state::Gateway;
use crate::websocket::{Arrival, Intake, Link, Message, Reader, Writer};

/// The last byte of a message between gateways says whether it is the client's, or its end.
const DATA: u8 = 1;
const END: u8 = 0;

/// Where a connection with a good ticket is awaited.
pub enum Door {
    Here(oneshot::Sender<Side>),
    Elsewhere(Pipe),
}

impl Door {
    pub fn enter(self, link: Link) {
        match self {
            Self::Here(door) => drop(door.send(Side::Socket(link))),
            // The channel's own gateway bounds it, and ends it with either session.
            Self::Elsewhere(pipe) => {
                drop(tokio::spawn(splice(Side::Socket(link), Side::Far(pipe))))
            }
        }
    }
}

/// If `text` asks to join a channel: the id to answer under, and where its connection is awaited.
pub async fn read_ticket(
    gateway: &Gateway,
    text: &str,
) -> Option<(String, Result<Door, ErrorShape>)> {
    let request = Request::parse(text).ok()??;
    if request.method != JOIN || request.id.len() > limits::NAME_BYTES {
        return None;
    }
    let params = frame::decode::<ChannelJoinParams>(request.params.map(|raw| raw.get()));
    let door = match params {
        Ok(params) => door_for(gateway, params.ticket).await,
        Err(_) => None,
    };
    let unknown = "the ticket is wrong, used or too old; get another with node.channel.open";
    Some((request.id, door.ok_or_else(|| ErrorShape::invalid_request(unknown))))
}

async fn door_for(gateway: &Gateway, ticket: Secret) -> Option<Door> {
    let owner = ticket.expose().split_once('.').and_then(|(owner, _)| owner.parse().ok());
    let owner = owner.filter(|it| gateway.state().roster.members.contains_key(it));
    let Some((peers, owner)) = gateway.peers.as_ref().zip(owner) else {
        return gateway.state().channels.door_for(&ticket).map(Door::Here);
    };
    let pipe = peers.open(owner, Errand::Join(ticket));
    pipe.receive_json::<bool>().await.ok()?.then_some(Door::Elsewhere(pipe))
}

pub async fn relay(gateway: Arc<Gateway>, mut ends: [End; 2], _place: Lease) {
    let [operator, node] = &mut ends;
    let arrivals = async { tokio::try_join!(&mut operator.arrival, &mut node.arrival) };
    let carry = async {
        let Ok(Ok((one, other))) = timeout(limits::TICKET_TIME, arrivals).await else { return };
        splice(one, other).await;
    };
    tokio::select! {
        biased;
        _ = &mut operator.tie => {}
        _ = &mut node.tie => {}
        () = carry => {}
    }
    let channels = &mut gateway.state().channels;
    ends.iter().for_each(|end| channels.forget(end));
}

async fn splice(one: Side, other: Side) {
    let ((from_one, to_one), (from_other, to_other)) = (halves(one), halves(other));
    // After a broken pipe the socket is dropped without a goodbye, so its client resumes.
    let _ =
        tokio::try_join!(pass(from_one, &to_one, &to_other), pass(from_other, &to_other, &to_one));
}

enum Source {
    Socket(Reader),
    Far(Arc<Pipe>),
}

enum Sink {
    Socket(Mutex<Writer>),
    Far(Arc<Pipe>),
}

fn halves(side: Side) -> (Source, Sink) {
    match side {
        Side::Socket(Link { reader, writer }) => {
            (Source::Socket(reader), Sink::Socket(writer.into()))
        }
        Side::Far(pipe) => {
            let pipe = Arc::new(pipe);
            (Source::Far(pipe.clone()), Sink::Far(pipe))
        }
    }
}

impl Sink {
    /// If a socket has gone, the other side is still read, so that it gets what was sent to it.
    async fn send(&self, bytes: &[u8]) -> Result<(), Broken> {
        match self {
            Self::Socket(writer) => drop(writer.lock().await.binary(bytes).await),
            Self::Far(pipe) => pipe.send(&[bytes, &[DATA]]).await?,
        }
        Ok(())
    }

    async fn close(&self) {
        match self {
            Self::Socket(writer) => {
                drop(writer.lock().await.close(&Close::new(Close::NORMAL, "")).await)
            }
            Self::Far(pipe) => drop(pipe.send(&[&[END]]).await),
        }
    }
}

/// One direction. A message is read only when the last has been written, which is the back-pressure.
async fn pass(from: Source, back: &Sink, on: &Sink) -> Result<(), Broken> {
    match from {
        Source::Socket(reader) => pass_from_socket(reader, back, on).await?,
        Source::Far(pipe) => {
            while let Some((&DATA, bytes)) = pipe.receive(MAX_MESSAGE + 1).await?.split_last() {
                on.send(bytes).await?;
            }
        }
    }
    on.close().await;
    Ok(())
}

async fn pass_from_socket(mut from: Reader, back: &Sink, on: &Sink) -> Result<(), Broken> {
    let heard = AtomicBool::new(false);
    let intake = Intake { most_bytes: MAX_MESSAGE, stall: SILENCE, room: None, heard: &heard };
    let mut message = Message::binary(Vec::new());
    loop {
        match (timeout(2 * SILENCE, from.read(&mut message, intake)).await, back) {
            (Ok(Ok(Arrival::Whole)), _) => {
                on.send(&message.bytes).await?;
                message = Message::binary(std::mem::take(&mut message.bytes));
            }
            (Ok(Ok(Arrival::Ping(data))), Sink::Socket(back)) => {
                drop(back.lock().await.pong(data).await)
            }
            _ => return Ok(()),
        }
    }
}
