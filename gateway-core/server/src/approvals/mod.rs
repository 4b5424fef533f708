//! Exec approvals: a question to operators, and then the right to run one plan on one node once.

mod claim;
mod raw_command;
mod record;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chela_protocol::error::{ErrorCode, ErrorShape};
pub use claim::Claimant;
pub use raw_command::describes;
pub use record::{Approval, Claim, DECISIONS, Fallback};

use crate::clock::Now;
use crate::outbox::Responder;
use crate::shares::{Lease, Party, Pool};
use crate::{json, limits};

struct Entry {
    approval: Approval,
    asker: Party,
    /// Stands for the id in the indexes.
    serial: u64,
    _room: [Lease; 2],
}

pub struct Approvals {
    entries: HashMap<String, Entry>,
    added: u64,
    count: Pool,
    bytes: Pool,
    /// Of those that nobody has answered.
    expiries: BTreeSet<(u64, String)>,
    /// By serial and connection, and the same the other way round.
    waiters: BTreeMap<(u64, u64), Vec<Responder>>,
    awaited: BTreeSet<(u64, u64)>,
}

impl Approvals {
    pub fn new(stored: Vec<Approval>) -> Self {
        let (entries, added, expiries, waiters, awaited) = Default::default();
        let (count, bytes) = (Pool::new(limits::APPROVALS), Pool::new(limits::APPROVAL_BYTES));
        let mut approvals = Self { entries, added, count, bytes, expiries, waiters, awaited };
        for approval in stored {
            let asker = approval.stored_asker();
            approvals.add(approval, asker);
        }
        approvals
    }

    pub fn all(&self) -> impl Iterator<Item = &Approval> {
        self.entries.values().map(|entry| &entry.approval)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, id: &str) -> Result<&Approval, ErrorShape> {
        self.entries.get(id).map(|entry| &entry.approval).ok_or_else(not_found)
    }

    pub fn asker(&self, id: &str) -> Option<&Party> {
        self.entries.get(id).map(|entry| &entry.asker)
    }

    /// Those that no run has used, oldest first, each with its asker.
    pub fn unclaimed(&self) -> Vec<(&Approval, &Party)> {
        let unclaimed = self.entries.values().filter(|it| !it.approval.is_claimed());
        let mut all = Vec::from_iter(unclaimed.map(|it| (&it.approval, &it.asker)));
        all.sort_by_key(|(approval, _)| approval.created_at_ms);
        all
    }

    pub fn open(&self, now_ms: u64) -> impl Iterator<Item = &Approval> {
        self.all().filter(move |approval| approval.is_open(now_ms))
    }

    /// Those that could still let something run, and that the device asked for or granted.
    pub fn depending_on(&self, device_id: &str) -> impl Iterator<Item = &Approval> {
        let is_it = move |id: &Option<String>| id.as_deref() == Some(device_id);
        self.all()
            .filter(move |it| !it.is_done() && (is_it(&it.requested_by) || is_it(&it.resolved_by)))
    }

    /// The records to drop so that `new` fits: those that can no longer let anything run, and the
    /// asker's own if they are enough.
    pub fn make_room(&self, new: &Approval, asker: &Party) -> Result<Vec<String>, ErrorShape> {
        if self.entries.contains_key(&new.id) {
            return Err(ErrorShape::invalid_request("approval id already in use; choose another"));
        }
        let without = |dropped: &[&Entry]| {
            let freed = |amount: fn(&Entry) -> usize| {
                let own = dropped.iter().filter(|it| it.asker == *asker).map(|it| amount(it)).sum();
                (own, dropped.iter().map(|it| amount(it)).sum())
            };
            let fits = self.count.would_fit(asker, 1, freed(|_| 1))
                && self.bytes.would_fit(asker, new.size(), freed(|it| it.approval.size()));
            fits.then(|| dropped.iter().map(|it| it.approval.id.clone()).collect())
        };
        let done = || self.entries.values().filter(|it| it.approval.is_done());
        (without(&[]))
            .or_else(|| without(&Vec::from_iter(done().filter(|it| it.asker == *asker))))
            .or_else(|| without(&Vec::from_iter(done())))
            .ok_or_else(|| limits::share_used("exec approvals"))
    }

    /// Takes a new record that the store has.
    pub fn add(&mut self, approval: Approval, asker: Party) {
        self.added += 1;
        self.insert(approval, asker, self.added);
    }

    fn insert(&mut self, approval: Approval, asker: Party, serial: u64) {
        if approval.ending.is_none() {
            self.expiries.insert((approval.expires_at_ms, approval.id.clone()));
        }
        let _room = [self.count.charge(&asker, 1), self.bytes.charge(&asker, approval.size())];
        self.entries.insert(approval.id.clone(), Entry { approval, asker, serial, _room });
    }

    /// Takes a record that has ended in place of its earlier self, and answers those who wait.
    pub fn update(&mut self, approval: Approval, now: Now) {
        let Some(Entry { asker, serial, .. }) = self.entries.remove(&approval.id) else { return };
        self.expiries.remove(&(approval.expires_at_ms, approval.id.clone()));
        let status = json::encode(&approval.status(now));
        let waiters = self.waiters.extract_if((serial, 0)..=(serial, u64::MAX), |_, _| true);
        for ((_, connection), waiters) in waiters {
            self.awaited.remove(&(connection, serial));
            waiters.into_iter().for_each(|waiter| waiter.answer(Ok(status.clone())));
        }
        self.insert(approval, asker, serial);
    }

    /// For a record that has ended.
    pub fn remove(&mut self, id: &str) {
        if let Some(Entry { approval, .. }) = self.entries.remove(id) {
            self.expiries.remove(&(approval.expires_at_ms, approval.id));
        }
    }

    pub fn wait(&mut self, id: &str, connection: u64, waiter: Responder) {
        if let Some(&Entry { serial, .. }) = self.entries.get(id) {
            let waiters = self.waiters.entry((serial, connection));
            waiters.or_insert_with(|| Vec::with_capacity(1)).push(waiter);
            self.awaited.insert((connection, serial));
        }
    }

    pub fn forget_waiters(&mut self, connection: u64) {
        let own = (connection, 0)..=(connection, u64::MAX);
        for (_, serial) in self.awaited.extract_if(own, |_| true) {
            self.waiters.remove(&(serial, connection));
        }
    }

    pub fn next_expiry_ms(&self) -> Option<u64> {
        self.expiries.first().map(|(at_ms, _)| *at_ms)
    }

    /// The requests that have gone unanswered, now ended.
    pub fn unanswered(&self, now_ms: u64) -> Vec<Approval> {
        let over = self.expiries.iter().take_while(|(at_ms, _)| *at_ms <= now_ms);
        over.filter_map(|(at_ms, id)| Some(self.get(id).ok()?.ended(None, None, *at_ms))).collect()
    }

    /// The ids of the records that are of no more use.
    pub fn stale(&self, now_ms: u64, is_running: impl Fn(&Approval) -> bool) -> Vec<String> {
        let is_stale = |it: &&Approval| {
            it.ending.is_some_and(|ending| now_ms >= ending.kept_until_ms) && !is_running(it)
        };
        self.all().filter(is_stale).map(|it| it.id.clone()).collect()
    }
}

pub fn not_found() -> ErrorShape {
    let message = "unknown or expired approval id; see `chela pending`";
    ErrorShape::new(ErrorCode::ApprovalNotFound, message).with_reason("APPROVAL_NOT_FOUND")
}
