//! The frames that wait to be written to one connection.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use chela_protocol::connect::LinkPolicy;
use chela_protocol::error::ErrorShape;
use chela_protocol::events::EventKind;
use chela_protocol::frame::StateVersion;
use tokio::sync::Notify;

use crate::{json, limits};

/// What a queued frame costs besides its text.
const FRAME_OVERHEAD: usize = 128;

/// The answer to a request: its payload as JSON, or its error.
pub type Outcome = Result<Bytes, ErrorShape>;

/// A frame whose text is `head`, `body` and a closing brace. Receivers share the body.
pub struct Outgoing {
    pub head: String,
    pub body: Bytes,
    _receipt: Option<Arc<Receipt>>,
}

impl Outgoing {
    pub fn response(id: &str, outcome: Outcome) -> Self {
        let (rest, body) = match outcome {
            Ok(payload) => (r#""ok":true,"payload":"#, payload),
            Err(error) => (r#""ok":false,"error":"#, json::encode(&error)),
        };
        let head = format!(r#"{{"type":"res","id":{},{rest}"#, serde_json::Value::from(id));
        Self { head, body, _receipt: None }
    }

    pub fn event(event: &EncodedEvent, seq: Option<u64>) -> Self {
        let seq = seq.map(|seq| format!(r#""seq":{seq},"#)).unwrap_or_default();
        let version = event.state_version.map(|StateVersion { presence, health }| {
            format!(r#""stateVersion":{{"presence":{presence},"health":{health}}},"#)
        });
        let (name, version) = (event.name, version.unwrap_or_default());
        let head = format!(r#"{{"type":"event","event":"{name}",{seq}{version}"payload":"#);
        Self { head, body: event.payload.clone(), _receipt: None }
    }

    pub fn text_len(&self) -> usize {
        self.head.len() + self.body.len() + 1
    }

    fn cost(&self) -> usize {
        self.text_len() + FRAME_OVERHEAD
    }
}

/// An event that is serialised once, however many receive it.
pub struct EncodedEvent {
    name: &'static str,
    pub payload: Bytes,
    pub state_version: Option<StateVersion>,
}

impl EncodedEvent {
    pub fn new<E: EventKind>(payload: &E::Payload) -> Self {
        Self { name: E::NAME, payload: json::encode(payload), state_version: None }
    }
}

/// A WebSocket close frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Close {
    pub code: u16,
    pub reason: String,
}

impl Close {
    pub const PROTOCOL: u16 = 1002;
    pub const NOT_TEXT: u16 = 1003;
    pub const NOT_UTF8: u16 = 1007;
    pub const POLICY: u16 = 1008;
    pub const TOO_BIG: u16 = 1009;
    pub const RESTARTING: u16 = 1012;
    pub const TRY_LATER: u16 = 1013;
    pub const SILENT: u16 = 4000;
    pub const REPLACED: u16 = 4001;

    pub fn new(code: u16, reason: &str) -> Self {
        // A control frame holds 125 bytes, and the code takes two.
        Self { code, reason: limits::clipped(reason, 123).to_owned() }
    }
}

/// What the writer does next.
pub enum Work {
    Write(Batch),
    Close(Close),
}

#[derive(Default)]
pub struct Batch {
    pub frames: VecDeque<Outgoing>,
    pub ping: bool,
    pub pong: Option<Vec<u8>>,
}

#[derive(Default)]
struct Queue {
    batch: Batch,
    /// The cost of the frames that are queued or being written.
    unwritten: usize,
    seq: u64,
    close: Option<Close>,
    holds: usize,
}

pub struct Outbox {
    queue: Mutex<Queue>,
    has_work: Notify,
    is_closing: Notify,
    policy: LinkPolicy,
    /// `unwritten`, summed over the whole gateway.
    all_unwritten: Arc<AtomicUsize>,
    pending_requests: AtomicUsize,
}

impl Outbox {
    pub fn new(policy: LinkPolicy, all_unwritten: Arc<AtomicUsize>) -> Arc<Self> {
        Arc::new(Self {
            queue: Mutex::default(),
            has_work: Notify::new(),
            is_closing: Notify::new(),
            policy,
            all_unwritten,
            pending_requests: AtomicUsize::new(0),
        })
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn respond(&self, id: &str, outcome: Outcome) {
        let mut frame = Outgoing::response(id, outcome);
        let (size, most) = (frame.text_len(), self.policy.max_payload);
        if size > most {
            let message = format!("the answer has {size} bytes, and max_payload is {most}");
            frame = Outgoing::response(id, Err(limits::exceeded("max_payload", message)));
        }
        let mut queue = self.queue();
        if queue.close.is_none() || queue.holds > 0 {
            self.push(&mut queue, frame);
        }
    }

    pub fn send(&self, event: &EncodedEvent) {
        self.send_with_receipt(event, None);
    }

    /// The receipt is dropped when the event has been written, or never will be.
    pub fn send_with_receipt(&self, event: &EncodedEvent, receipt: Option<Arc<Receipt>>) {
        let mut queue = self.queue();
        if queue.close.is_none() {
            queue.seq += 1;
            let frame = Outgoing { _receipt: receipt, ..Outgoing::event(event, Some(queue.seq)) };
            self.push(&mut queue, frame);
        }
    }

    /// For an event that a later one supersedes. A reader that is behind sees a gap in `seq`.
    pub fn offer(&self, event: &EncodedEvent) {
        let mut queue = self.queue();
        let too_large = event.payload.len() + FRAME_OVERHEAD > self.policy.max_payload;
        if queue.unwritten > limits::BEHIND || too_large {
            queue.seq += 1;
        } else {
            drop(queue);
            self.send(event);
        }
    }

    fn push(&self, queue: &mut Queue, frame: Outgoing) {
        let over_own = queue.unwritten + frame.text_len() > self.policy.max_buffered_bytes;
        let over_all = queue.unwritten > limits::BEHIND
            && self.all_unwritten.load(Relaxed) + frame.cost() > limits::ALL_BUFFERED;
        if over_own || over_all {
            let dropped: usize = queue.batch.frames.drain(..).map(|frame| frame.cost()).sum();
            self.discount(queue, dropped);
            self.begin_close(queue, Close::new(Close::POLICY, "slow consumer"));
            return;
        }
        queue.unwritten += frame.cost();
        self.all_unwritten.fetch_add(frame.cost(), Relaxed);
        queue.batch.frames.push_back(frame);
        self.has_work.notify_one();
    }

    fn discount(&self, queue: &mut Queue, cost: usize) {
        queue.unwritten -= cost;
        self.all_unwritten.fetch_sub(cost, Relaxed);
    }

    pub fn ping(&self) {
        self.queue().batch.ping = true;
        self.has_work.notify_one();
    }

    pub fn pong(&self, data: Vec<u8>) {
        self.queue().batch.pong = Some(data);
        self.has_work.notify_one();
    }

    /// Takes no more frames, and closes after those that are queued. The first reason stands.
    pub fn close(&self, close: Close) {
        self.begin_close(&mut self.queue(), close);
    }

    fn begin_close(&self, queue: &mut Queue, close: Close) {
        queue.close.get_or_insert(close);
        self.has_work.notify_one();
        self.is_closing.notify_one();
    }

    pub fn is_open(&self) -> bool {
        self.queue().close.is_none()
    }

    /// Waits for [`Self::close`]. Only the connection's own task may.
    pub async fn closing(&self) -> Close {
        loop {
            if let Some(close) = self.queue().close.clone() {
                return close;
            }
            self.is_closing.notified().await;
        }
    }

    /// Puts off a close, so that a request which ends its own connection is still answered.
    pub fn hold(self: &Arc<Self>) -> Hold {
        self.queue().holds += 1;
        Hold(self.clone())
    }

    /// The writer passes each frame of a batch to [`Self::written`].
    pub async fn next_work(&self) -> Work {
        loop {
            {
                let mut queue = self.queue();
                let Batch { frames, ping, pong } = &queue.batch;
                if !frames.is_empty() || *ping || pong.is_some() {
                    return Work::Write(std::mem::take(&mut queue.batch));
                }
                if let Some(close) = queue.close.clone().filter(|_| queue.holds == 0) {
                    return Work::Close(close);
                }
            }
            self.has_work.notified().await;
        }
    }

    pub fn written(&self, frame: Outgoing) {
        self.discount(&mut self.queue(), frame.cost());
    }

    /// Lets go of the frames that a dead connection never wrote.
    pub fn abandon(&self) {
        let mut queue = self.queue();
        queue.close.get_or_insert_with(|| Close::new(Close::POLICY, ""));
        queue.batch = Batch::default();
        let unwritten = queue.unwritten;
        self.discount(&mut queue, unwritten);
    }

    /// The means to answer request `id` later, if fewer than `most` such answers are owed.
    pub fn defer(self: &Arc<Self>, id: &str, most: usize) -> Result<Responder, ErrorShape> {
        let owed = self.pending_requests.fetch_add(1, Relaxed);
        let responder = Responder { outbox: self.clone(), id: id.to_owned() };
        if owed < most { Ok(responder) } else { Err(limits::full("pending requests", most)) }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.abandon();
    }
}

pub struct Hold(Arc<Outbox>);

impl Drop for Hold {
    fn drop(&mut self) {
        let mut queue = self.0.queue();
        queue.holds -= 1;
        if queue.close.is_some() {
            self.0.has_work.notify_one();
        }
    }
}

/// An answer that is owed.
pub struct Responder {
    outbox: Arc<Outbox>,
    id: String,
}

impl Responder {
    pub fn answer(self, outcome: Outcome) {
        self.outbox.respond(&self.id, outcome);
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.outbox.pending_requests.fetch_sub(1, Relaxed);
    }
}

/// Acknowledges a node's request when it is released or dropped.
///
/// Only operators' queues hold receipts, so dropping one under a queue's lock cannot deadlock.
pub struct Receipt(Mutex<Option<Responder>>);

impl Receipt {
    pub fn new(responder: Responder) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Some(responder))))
    }

    pub fn release(&self) {
        let responder = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(responder) = responder {
            responder.answer(Ok(json::encode(&crate::handlers::DONE)));
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(payload: &Bytes) -> EncodedEvent {
        EncodedEvent { name: "test", payload: payload.clone(), state_version: None }
    }

    #[test]
    fn when_all_readers_together_hold_too_much_only_those_behind_are_closed() {
        let all = Arc::<AtomicUsize>::default();
        let outbox = || Outbox::new(LinkPolicy::default(), all.clone());
        let large = Bytes::from(vec![b'1'; limits::ALL_BUFFERED / 16]);
        let behind: Vec<_> = (0..16).map(|_| outbox()).collect();
        behind.iter().for_each(|outbox| outbox.send(&event(&large)));

        let keeping_up = outbox();
        keeping_up.send(&event(&"1".into()));
        behind[0].send(&event(&"1".into()));
        assert!(keeping_up.is_open() && !behind[0].is_open());
        drop((behind, keeping_up));
        assert_eq!(all.load(Relaxed), 0);
    }

    #[test]
    fn a_reader_that_is_behind_misses_a_state_and_sees_the_gap() {
        let outbox = Outbox::new(LinkPolicy::default(), Arc::default());
        outbox.send(&event(&vec![b'1'; limits::BEHIND].into()));
        outbox.offer(&event(&"1".into()));
        outbox.send(&event(&"1".into()));
        let frames = &outbox.queue().batch.frames;
        assert!(frames.len() == 2 && frames[1].head.contains(r#""seq":3,"#));
    }
}
