//! The task that carries one admitted connection: reading, writing and watching for silence.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use chela_protocol::RawJson;
use chela_protocol::connect::LinkPolicy;
use chela_protocol::events::{EventKind, Shutdown, Tick};
use chela_protocol::frame::{self, Event, Frame, ShapeError};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use serde_json::value::RawValue;
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, sleep_until};
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::Frame as Fragment;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::{self, Message};

use crate::dial::Socket;
use crate::liveness::Liveness;
use crate::queue::{Control, Outgoing, QueueRoom};
use crate::requests::Waiting;
use crate::{Client, LinkEnd};

const QUEUED_FRAMES: usize = 64;
/// For each of the 32 events that are kept from ahead of `hello-ok`: 8 MiB.
const MAX_EARLY_EVENT_BYTES: usize = 256 * 1024;
/// The notice outlives the link, and is shown to the owner.
const MAX_SHUTDOWN_BYTES: usize = 4096;
/// Each pong takes up to 131 bytes: 2 MiB.
const MAX_UNSENT_PONGS: u64 = 16 * 1024;
/// Larger messages go out in pieces, so the WebSocket's buffer never grows to the size of one.
const FRAGMENT_BYTES: usize = 64 * 1024;
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
const SILENCE_CLOSE_CODE: u16 = 4000;

type QueuedEvent = (ReceivedEvent, Option<OwnedSemaphorePermit>);

/// An event whose payload has not been parsed yet.
#[derive(Debug)]
pub struct ReceivedEvent(pub Event<RawJson>);

impl ReceivedEvent {
    /// For an event that comes ahead of `hello-ok`. Of one that is too large, nothing is kept.
    pub(crate) fn new(event: Event<&RawValue>) -> Self {
        let size = event.event.len() + event.payload.map_or(0, |raw| raw.get().len());
        if size > MAX_EARLY_EVENT_BYTES {
            return Self(Event {
                event: String::new(),
                payload: None,
                seq: None,
                state_version: None,
            });
        }
        Self::copy_of(event)
    }

    fn copy_of(event: Event<&RawValue>) -> Self {
        let Event { event, payload, seq, state_version } = event;
        Self(Event { event, payload: payload.map(ToOwned::to_owned), seq, state_version })
    }

    pub fn name(&self) -> &str {
        &self.0.event
    }

    /// The payload, if this is an event of kind `E`.
    pub fn payload<E: EventKind>(&self) -> Option<Result<E::Payload, ShapeError>> {
        (self.name() == E::NAME)
            .then(|| frame::decode(self.0.payload.as_deref().map(RawValue::get)))
    }
}

/// The gateway's events, except ticks.
pub struct Events {
    queue: mpsc::Receiver<QueuedEvent>,
    control: Arc<Control>,
    _keeps_link_open: mpsc::Sender<Outgoing>,
}

impl Events {
    /// The next event, or why there will be no more. It is safe to cancel.
    pub async fn next(&mut self) -> Result<ReceivedEvent, LinkEnd> {
        let event = self.queue.recv().await.map(|(event, _)| event);
        event.ok_or_else(|| self.control.end.get().cloned().unwrap_or(LinkEnd::ClosedHere))
    }

    /// An event that has already arrived. All that came ahead of an answer are here by then.
    pub fn try_next(&mut self) -> Option<ReceivedEvent> {
        self.queue.try_recv().ok().map(|(event, _)| event)
    }
}

pub(crate) fn start(
    target: Arc<crate::Target>,
    socket: Socket,
    liveness: Liveness,
    policy: LinkPolicy,
    early: Vec<ReceivedEvent>,
) -> (Client, Events) {
    let (outgoing, mut to_send) = mpsc::channel(QUEUED_FRAMES);
    let (received, queue) = mpsc::channel(QUEUED_FRAMES);
    for event in early.into_iter().filter(|event| !event.name().is_empty()) {
        let _ = received.try_send((event, None));
    }
    let (waiting, control) = (Waiting::default(), Arc::<Control>::default());
    let events = Events { queue, control: control.clone(), _keeps_link_open: outgoing.clone() };
    let outgoing_room = QueueRoom::new();
    let client = Client {
        target,
        outgoing,
        room: outgoing_room.clone(),
        max_answer: None,
        waiting: waiting.clone(),
        control: control.clone(),
        max_payload: policy.max_payload,
    };
    let tick = Duration::from_millis(policy.tick_interval_ms.clamp(100, 60 * 60 * 1000));
    // A little under two ticks, so that the next dial is made within two.
    let silence = tick * 19 / 10;

    tokio::spawn(async move {
        let (mut sink, mut source) = socket.split();
        let end = tokio::select! {
            end = read(&mut source, &waiting, &received, &control, &liveness) => end,
            end = write(&mut sink, &mut to_send) => end,
            () = watch(&liveness, silence, &control.probe) => LinkEnd::Silent,
            () = control.abandon.notified() => LinkEnd::ClosedHere,
        };
        let code = match end {
            LinkEnd::Silent => SILENCE_CLOSE_CODE.into(),
            _ => CloseCode::Normal,
        };
        let _ = control.end.set(end);
        waiting.fail_all();
        outgoing_room.close();
        drop(received);
        let goodbye = sink.send(Message::Close(Some(CloseFrame { code, reason: "".into() })));
        let _ = tokio::time::timeout(Duration::from_millis(250), goodbye).await;
    });
    (client, events)
}

async fn read(
    source: &mut SplitStream<Socket>,
    waiting: &Waiting,
    received: &mpsc::Sender<QueuedEvent>,
    control: &Control,
    liveness: &Liveness,
) -> LinkEnd {
    let room = QueueRoom::new();
    loop {
        let text = match source.next().await {
            Some(Ok(Message::Text(text))) => text,
            Some(Ok(Message::Close(Some(close)))) => {
                return LinkEnd::Closed {
                    code: close.code.into(),
                    reason: close.reason.to_string(),
                };
            }
            Some(Ok(Message::Close(None))) | None => return LinkEnd::Broken("closed".into()),
            Some(Ok(Message::Ping(_))) if liveness.note_ping() > MAX_UNSENT_PONGS => {
                return LinkEnd::Broken("the gateway sends pings and reads nothing".into());
            }
            Some(Ok(_)) => continue,
            Some(Err(error)) => return LinkEnd::Broken(crate::wording::socket(&error)),
        };
        match Frame::parse(&text) {
            Ok(Frame::Response(mut response)) => {
                let id = std::mem::take(&mut response.id);
                let view =
                    |raw: &RawValue| Bytes::from(text.clone()).slice_ref(raw.get().as_bytes());
                waiting.answer(
                    &id,
                    text.len(),
                    response.into_outcome().map(|payload| payload.map(view)),
                );
            }
            Ok(Frame::Event(event)) if event.event != Tick::NAME => {
                let taken = room.take(text.len()).await;
                let event = ReceivedEvent::copy_of(event);
                if text.len() <= MAX_SHUTDOWN_BYTES
                    && let Some(Ok(notice)) = event.payload::<Shutdown>()
                {
                    // It explains the end better than the close that follows.
                    let _ = control.end.set(LinkEnd::Shutdown(notice));
                }
                let _ = received.send((event, taken)).await;
            }
            Ok(_) => {}
            Err(error) => tracing::debug!("ignored a frame: {error}"),
        }
    }
}

async fn write(
    sink: &mut SplitSink<Socket, Message>,
    queue: &mut mpsc::Receiver<Outgoing>,
) -> LinkEnd {
    let sending = async {
        while let Some(outgoing) = queue.recv().await {
            match outgoing {
                Outgoing::Text(text, _room) => feed_text(sink, text.into()).await?,
                Outgoing::Ping => sink.feed(Message::Ping(Bytes::new())).await?,
                Outgoing::Close => break,
            }
            if queue.is_empty() {
                sink.flush().await?;
            }
        }
        sink.flush().await
    };
    sending.await.map_or_else(
        |error| LinkEnd::Broken(crate::wording::socket(&error)),
        |()| LinkEnd::ClosedHere,
    )
}

async fn feed_text(
    sink: &mut SplitSink<Socket, Message>,
    mut text: Bytes,
) -> tungstenite::Result<()> {
    let mut kind = Data::Text;
    while !text.is_empty() {
        let piece = text.split_to(text.len().min(FRAGMENT_BYTES));
        let fragment = Fragment::message(piece, OpCode::Data(kind), text.is_empty());
        sink.feed(Message::Frame(fragment)).await?;
        if kind == Data::Continue {
            sink.flush().await?;
        }
        kind = Data::Continue;
    }
    Ok(())
}

/// Ends when the peer has shown no life for `silence`, or has let a probe go unanswered.
async fn watch(liveness: &Liveness, silence: Duration, probe: &Notify) {
    loop {
        let last_sign = liveness.last_sign();
        tokio::select! {
            () = sleep_until(last_sign + silence) => {
                if liveness.last_sign() == last_sign {
                    return;
                }
            }
            () = probe.notified() => {
                let asked = Instant::now();
                sleep_until(asked + PROBE_PATIENCE).await;
                if liveness.last_sign() < asked {
                    return;
                }
            }
        }
    }
}
