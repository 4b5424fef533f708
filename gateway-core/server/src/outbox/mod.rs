//! The frames that wait to be written to one connection.
//!
//! A reader pays for what it asked for, and is closed when it leaves too much of that unread. What
//! others send it comes out of their shares, so nobody can have another closed.

mod backlog;
mod frames;
mod queue;
mod responder;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

pub use backlog::Backlog;
use backlog::Debt;
use chela_protocol::connect::LinkPolicy;
use chela_protocol::events::{Tick, TickPayload};
pub use frames::{Close, EncodedEvent, Outcome, Outgoing};
pub use queue::{Batch, Postage, Work};
use queue::{Payer, Queue, Queued};
pub use responder::{Receipt, Responder};
use tokio::sync::Notify;

use crate::limits;
use crate::shares::{Party, Pool};

/// What a queued frame costs besides its text.
const FRAME_OVERHEAD: usize = 256;
/// The same, with the text around an event's payload.
pub const EVENT_OVERHEAD: usize = FRAME_OVERHEAD + 128;
/// Beyond this many, the oldest ping goes unanswered, as RFC 6455 allows.
const PONGS: usize = 16;

pub struct Outbox {
    number: u64,
    party: Party,
    queue: Mutex<Queue>,
    has_work: Notify,
    is_closing: Notify,
    policy: LinkPolicy,
    backlog: Arc<Backlog>,
    from_others: Pool,
    pending_requests: AtomicUsize,
}

impl Outbox {
    pub fn new(number: u64, party: Party, policy: LinkPolicy, backlog: &Arc<Backlog>) -> Arc<Self> {
        let queue = Queue {
            waiting: Batch::default(),
            unwritten: 0,
            backlogged: 0,
            moved_at: Instant::now(),
            seq: 0,
            close: None,
            is_cut: false,
            holds: 0,
        };
        let share = (policy.max_buffered_bytes / 2).max(policy.max_payload + EVENT_OVERHEAD);
        let outbox = Arc::new(Self {
            number,
            party,
            queue: Mutex::new(queue),
            has_work: Notify::new(),
            is_closing: Notify::new(),
            policy,
            backlog: backlog.clone(),
            from_others: Pool::new(share),
            pending_requests: AtomicUsize::new(0),
        });
        backlog.watch(number, Arc::<Self>::downgrade(&outbox));
        outbox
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
            self.push(&mut queue, frame, Payer::Reader { _receipt: None });
        }
    }

    pub fn send(&self, event: &EncodedEvent) {
        self.send_with_receipt(event, None);
    }

    /// The receipt is dropped when the event has been written, or never will be.
    pub fn send_with_receipt(&self, event: &EncodedEvent, receipt: Option<Arc<Receipt>>) {
        self.push_event(event, Payer::Reader { _receipt: receipt });
    }

    /// For an event that a later one supersedes. A reader that is behind sees a gap in `seq`.
    pub fn offer(&self, event: &EncodedEvent) {
        let mut queue = self.queue();
        let too_large = event.payload.len() + EVENT_OVERHEAD > self.policy.max_payload;
        if queue.backlogged > limits::BEHIND || too_large {
            queue.seq += 1;
        } else {
            drop(queue);
            self.send(event);
        }
    }

    /// For news of what `sender` did. Beyond that party's share, the reader sees a gap in `seq`.
    pub fn tell(&self, sender: &Party, event: &EncodedEvent) {
        match self.from_others.take(sender, event.payload.len() + EVENT_OVERHEAD) {
            Some(_room) => _ = self.push_event(event, Payer::Sender { _room }),
            None => self.queue().seq += 1,
        }
    }

    /// For a small event that must arrive, even if `sender` has used its share.
    pub fn insist(&self, sender: &Party, event: &EncodedEvent) {
        let _room = self.from_others.charge(sender, event.payload.len() + EVENT_OVERHEAD);
        self.push_event(event, Payer::Sender { _room });
    }

    /// `None` when `sender` has used its share, here or of `overall`.
    pub fn postage(&self, sender: &Party, event: &EncodedEvent, overall: &Pool) -> Option<Postage> {
        let cost = event.payload.len() + EVENT_OVERHEAD;
        let _here = self.from_others.take(sender, cost)?;
        Some(Postage { _here, _overall: overall.take(sender, cost)? })
    }

    /// Returns the event's `seq`, for [`Self::withdraw`].
    pub fn post(&self, event: &EncodedEvent, _postage: Postage) -> u64 {
        self.push_event(event, Payer::Invoker { _postage })
    }

    /// Takes back a posted event, if it still waits. A tick keeps its place, so `seq` has no gap.
    pub fn withdraw(&self, seq: u64) {
        let mut queue = self.queue();
        let at = queue.waiting.frames.partition_point(|queued| queued.seq < seq);
        let is_it = |it: &Queued| it.seq == seq && matches!(it.payer, Payer::Invoker { .. });
        if queue.waiting.frames.get(at).is_some_and(is_it) {
            let tick = EncodedEvent::new::<Tick>(&TickPayload { ts: chela_host::clock::now_ms() });
            let (frame, payer) =
                (Outgoing::event(&tick, Some(seq)), Payer::Reader { _receipt: None });
            let tick = self.counted(&mut queue, Queued { charge: None, frame, payer, seq });
            queue.waiting.frames[at] = tick;
        }
    }

    fn push_event(&self, event: &EncodedEvent, payer: Payer) -> u64 {
        let mut queue = self.queue();
        if queue.close.is_none() {
            queue.seq += 1;
            let frame = Outgoing::event(event, Some(queue.seq));
            self.push(&mut queue, frame, payer);
        }
        queue.seq
    }

    fn push(&self, queue: &mut Queue, frame: Outgoing, payer: Payer) {
        let is_too_much = queue.unwritten + frame.text_len() > self.policy.max_buffered_bytes;
        if is_too_much && matches!(payer, Payer::Reader { .. }) {
            return self.close_as_slow(queue);
        }
        let queued = Queued { charge: None, frame, payer, seq: queue.seq };
        let queued = self.counted(queue, queued);
        queue.waiting.frames.push_back(queued);
        self.has_work.notify_one();
    }

    fn counted(&self, queue: &mut Queue, mut queued: Queued) -> Queued {
        if matches!(queued.payer, Payer::Reader { .. }) {
            queue.unwritten += queued.cost();
        }
        if !matches!(queued.payer, Payer::Invoker { .. }) {
            if queue.backlogged == 0 {
                queue.moved_at = Instant::now();
            }
            queue.backlogged += queued.cost();
            queued.charge = Some(self.backlog.charge(queued.cost(), &queued.frame.body));
        }
        queued
    }

    fn close_as_slow(&self, queue: &mut Queue) {
        queue.clear();
        self.begin_close(queue, Close::new(Close::POLICY, "slow consumer"));
    }

    pub fn ping(&self) {
        self.queue().waiting.ping = true;
        self.has_work.notify_one();
    }

    pub fn pong(&self, data: Vec<u8>) {
        let pongs = &mut self.queue().waiting.pongs;
        if pongs.len() >= PONGS {
            pongs.pop_front();
        }
        pongs.push_back(data);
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

    pub fn is_behind(&self) -> bool {
        self.queue().backlogged > limits::BEHIND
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

    /// Waits until the connection must end without a goodbye. Only its own task may.
    pub async fn being_cut(&self) {
        while !self.queue().is_cut {
            self.is_closing.notified().await;
        }
    }

    /// Puts off a close, so that a request which ends its own connection is still answered.
    pub fn hold(self: &Arc<Self>) -> Hold {
        self.queue().holds += 1;
        Hold(self.clone())
    }

    pub fn holds(&self) -> usize {
        self.queue().holds
    }

    /// The writer passes each batch back to [`Self::written`].
    pub async fn next_work(&self) -> Work {
        loop {
            {
                let mut queue = self.queue();
                let Batch { frames, ping, pongs } = &queue.waiting;
                if !frames.is_empty() || *ping || !pongs.is_empty() {
                    return Work::Write(queue.waiting.take_some());
                }
                if let Some(close) = queue.close.clone().filter(|_| queue.holds == 0) {
                    return Work::Close(close);
                }
            }
            self.has_work.notified().await;
        }
    }

    /// The reader has taken part of a batch.
    pub fn moved(&self) {
        self.queue().moved_at = Instant::now();
    }

    pub fn written(&self, batch: Batch) {
        let mut queue = self.queue();
        queue.discount(batch.frames);
        if queue.backlogged > 0 {
            queue.moved_at = Instant::now();
        }
    }

    /// Lets go of the frames that a dead connection never wrote.
    pub fn abandon(&self) {
        self.backlog.forget(self.number);
        let mut queue = self.queue();
        queue.close.get_or_insert_with(|| Close::new(Close::POLICY, ""));
        queue.clear();
    }
}

impl backlog::Reader for Outbox {
    fn debt(&self) -> Debt {
        let Queue { backlogged: bytes, moved_at: since, is_cut, .. } = *self.queue();
        Debt { party: self.party.clone(), bytes, since, is_cut }
    }

    fn cut(&self) {
        let mut queue = self.queue();
        queue.is_cut = true;
        self.close_as_slow(&mut queue);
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
