//! Answers that come later.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use chela_protocol::error::ErrorShape;

use super::{Outbox, Outcome};
use crate::shares::{Lease, Pool};
use crate::{json, limits};

impl Outbox {
    /// The means to answer request `id` later, if fewer than `most` such answers are owed to this
    /// connection, and its party has room in `owed`.
    pub fn defer(
        self: &Arc<Self>,
        id: &str,
        most: usize,
        owed: &Pool,
    ) -> Result<Responder, ErrorShape> {
        let room = owed.take(&self.party, id.len() + limits::OWED_ANSWER_BYTES);
        let _room = room.ok_or_else(|| limits::share_used("pending requests"))?;
        let pending = self.pending_requests.fetch_add(1, Relaxed);
        let responder = Responder { outbox: self.clone(), id: id.to_owned(), _room };
        if pending < most { Ok(responder) } else { Err(limits::full("pending requests", most)) }
    }
}

/// An answer that is owed.
pub struct Responder {
    outbox: Arc<Outbox>,
    id: String,
    _room: Lease,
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
            responder.answer(Ok(json::encode(&crate::answers::DONE)));
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.release();
    }
}
