//! From the event loop to the writer's thread.

use std::sync::atomic::AtomicBool;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chela_protocol::error::ErrorShape;
use tokio::sync::Notify;

use super::note::Note;
use super::query::Query;
use crate::limits;
use crate::outbox::Responder;
use crate::shares::{Lease, Party, Pool};

/// A note, and its room in the queue.
pub struct Paid {
    pub note: Note,
    _room: Lease,
}

pub struct Asked {
    pub query: Query,
    pub answer: Responder,
    _room: Lease,
}

impl Asked {
    pub fn put_off(self) {
        let message = "this gateway is still copying the cluster's history; try again";
        self.answer.answer(Err(ErrorShape::unavailable(message).worth_retrying()));
    }
}

/// What the writer has to do.
#[derive(Default)]
pub struct Work {
    pub notes: Vec<Paid>,
    pub queries: Vec<Asked>,
    /// How many notes have found no room.
    pub lost: u64,
    pub is_last: bool,
}

#[derive(Default)]
struct Inner {
    work: Work,
    /// Only then does a note wake the writer. While notes keep coming, it wakes by the clock.
    is_idle: bool,
    is_failing: bool,
}

pub struct Queue {
    inner: Mutex<Inner>,
    wake: Condvar,
    notes: Pool,
    queries: Pool,
    pub drained: Notify,
    /// Set with `drained`, if nothing was left unwritten.
    pub is_whole: AtomicBool,
    /// For a task that takes the work in place of the writer.
    has_work: Notify,
}

impl Queue {
    pub fn new() -> Self {
        let (inner, wake, drained, has_work, is_whole) = Default::default();
        let (notes, queries) =
            (Pool::new(limits::UNWRITTEN_HISTORY), Pool::new(limits::HISTORY_QUERIES));
        Self { inner, wake, notes, queries, drained, has_work, is_whole }
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A client that outruns the disk is refused, or it could flood to go unrecorded. A disk that
    /// fails refuses nobody, since it may take a command to mend it: the note is counted as lost.
    pub fn pay(&self, party: &Party, note: Note) -> Result<Option<Paid>, ErrorShape> {
        if let Some(_room) = self.notes.take(party, note.size()) {
            return Ok(Some(Paid { note, _room }));
        }
        let mut inner = self.inner();
        if !inner.is_failing {
            return Err(limits::share_used("history that has yet to be written"));
        }
        inner.work.lost += 1;
        Ok(None)
    }

    pub fn push(&self, paid: Paid) {
        let mut inner = self.inner();
        inner.work.notes.push(paid);
        self.has_work.notify_one();
        if std::mem::take(&mut inner.is_idle) {
            self.wake.notify_one();
        }
    }

    /// For a note of something that ran nothing.
    pub fn offer(&self, party: &Party, note: Note) {
        if !self.try_push(party, note) {
            self.inner().work.lost += 1;
        }
    }

    pub fn try_push(&self, party: &Party, note: Note) -> bool {
        self.notes.take(party, note.size()).map(|_room| self.push(Paid { note, _room })).is_some()
    }

    /// For the end of what was paid for, of which there is only one.
    pub fn insist(&self, party: &Party, note: Note) {
        self.push(Paid { _room: self.notes.charge(party, note.size()), note });
    }

    pub fn ask(&self, party: &Party, query: Query, answer: Responder) -> Result<(), ErrorShape> {
        let room = self.queries.take(party, query.size());
        let _room = room.ok_or_else(|| limits::share_used("history queries"))?;
        self.push_query(Asked { query, answer, _room });
        Ok(())
    }

    pub fn push_query(&self, asked: Asked) {
        let mut inner = self.inner();
        if inner.work.is_last {
            let error = ErrorShape::unavailable("gateway stopping").worth_retrying();
            return asked.answer.answer(Err(error));
        }
        inner.work.queries.push(asked);
        self.wake.notify_one();
        self.has_work.notify_one();
    }

    pub fn close(&self) {
        self.inner().work.is_last = true;
        self.wake.notify_one();
        self.has_work.notify_one();
    }

    pub fn has_room(&self, party: &Party, note: &Note) -> bool {
        self.notes.would_fit(party, note.size().min(limits::UNWRITTEN_HISTORY), (0, 0))
    }

    /// As [`Self::take`], for a task.
    pub async fn next(&self) -> Work {
        self.has_work.notified().await;
        let mut inner = self.inner();
        let rest = Work { is_last: inner.work.is_last, ..Work::default() };
        std::mem::replace(&mut inner.work, rest)
    }

    /// Lets notes gather for `pause`, and then waits for one for up to `patience`. A query or the
    /// end cuts both short.
    pub fn take(&self, pause: Duration, patience: Duration, is_failing: bool) -> Work {
        let is_calm = |inner: &mut Inner| inner.work.queries.is_empty() && !inner.work.is_last;
        let mut inner = self.inner();
        inner.is_failing = is_failing;
        let waited = self.wake.wait_timeout_while(inner, pause, is_calm);
        let (mut inner, _) = waited.unwrap_or_else(PoisonError::into_inner);
        inner.is_idle = true;
        let is_empty = |inner: &mut Inner| inner.work.notes.is_empty() && is_calm(inner);
        let waited = self.wake.wait_timeout_while(inner, patience, is_empty);
        let (mut inner, _) = waited.unwrap_or_else(PoisonError::into_inner);
        inner.is_idle = false;
        let rest = Work { is_last: inner.work.is_last, ..Work::default() };
        std::mem::replace(&mut inner.work, rest)
    }
}

#[cfg(test)]
mod tests {
    use super::super::note::Answer;
    use super::*;

    #[test]
    fn a_full_share_refuses_its_holder_alone_unless_the_disk_has_failed() {
        let (queue, flooder) = (Queue::new(), Party::device("flooder"));
        let note = || Note::Answered([0; 16], Answer { decision: None, by: None, at_ms: 0 }.into());
        let held = Vec::from_iter(std::iter::from_fn(|| queue.pay(&flooder, note()).ok()?));
        assert_eq!(held.len(), limits::UNWRITTEN_HISTORY / note().size());
        assert!(queue.pay(&Party::device("modest"), note()).unwrap().is_some());

        assert_eq!(queue.take(Duration::ZERO, Duration::ZERO, true).lost, 0);
        assert!(queue.pay(&flooder, note()).unwrap().is_none());
        assert_eq!(queue.take(Duration::ZERO, Duration::ZERO, true).lost, 1);
    }
}
