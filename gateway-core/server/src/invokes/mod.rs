//! The invokes that are under way: who waits for each, and until when.

mod cancel;
pub mod handover;
mod results;
mod strays;

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Instant;

use chela_protocol::error::ErrorShape;
use chela_protocol::events::{InvokeOutput, NodeInvokeOutput};
use results::Results;
use strays::Strays;

use crate::approvals::Claim;
use crate::history::Running;
use crate::key::{self, Key, KeyDigests};
use crate::limits;
use crate::outbox::{EncodedEvent, Outcome, Postage, Receipt, Responder};
use crate::sessions::Session;
use crate::shares::{Lease, Party, Pool};

/// Beyond this many callers of one invoke, a further one is refused.
const CALLERS: usize = 64;

pub struct Caller {
    pub responder: Responder,
    pub wants_output: bool,
}

/// An invoke's place among all, and among its node's.
pub struct Slots {
    overall: Lease,
    _on_node: Lease,
}

pub struct Invoke {
    pub starter: Party,
    pub slots: Slots,
    /// The `seq` of its event, once that is queued for the node.
    pub sent_as: Option<u64>,
    pub node: Arc<Session>,
    pub command: String,
    /// Absent when the gateway asks on its own account, and passes the node's payload on bare.
    pub key: Option<Key>,
    pub deadline: Option<Instant>,
    pub claim: Option<Claim>,
    /// Its entry in the history. A result's sender ends it, and an error ends it here.
    pub record: Option<Running>,
    pub callers: Vec<Caller>,
    /// For the progress that a caller has yet to read.
    pub receipts: Vec<Weak<Receipt>>,
}

impl Invoke {
    fn release_receipts(&mut self) {
        self.receipts.drain(..).filter_map(|it| it.upgrade()).for_each(|it| it.release());
    }

    pub fn has_listener(&self) -> bool {
        self.callers.iter().any(|it| it.wants_output && it.responder.outbox().is_open())
    }

    /// The node is acknowledged when the latest caller has been sent the chunk. An earlier caller
    /// is most likely the same one, on a link that has died unnoticed.
    pub fn relay(&mut self, seq: u64, chunk: String, acknowledgement: Responder) {
        let receipt = Receipt::new(acknowledgement);
        self.receipts.retain(|earlier| earlier.strong_count() > 0);
        self.receipts.push(Arc::downgrade(&receipt));
        let event = EncodedEvent::new::<NodeInvokeOutput>(&InvokeOutput {
            node_id: self.node.node_id().to_owned(),
            idempotency_key: self.key.as_ref().map(|key| key.text.clone()).unwrap_or_default(),
            seq,
            chunk,
        });
        let mut receipt = Some(receipt);
        for caller in self.callers.iter().rev().filter(|caller| caller.wants_output) {
            caller.responder.outbox().send_with_receipt(&event, receipt.take());
        }
    }
}

pub struct Invokes {
    id_prefix: String,
    started: Cell<u64>,
    slots: Pool,
    running: HashMap<u64, Box<Invoke>>,
    by_key: HashMap<[u8; 32], u64>,
    by_node: HashMap<String, BTreeSet<u64>>,
    deadlines: BTreeSet<(Instant, u64)>,
    results: Results,
    strays: Strays,
    /// How many have ended, since the start.
    pub succeeded: u64,
    pub failed: u64,
}

impl Invokes {
    pub fn new(boot_id: &str) -> Self {
        let (id_prefix, slots) = (format!("{boot_id}-"), Pool::new(limits::INVOKES));
        let (started, running, by_key, by_node, deadlines, results, strays) = Default::default();
        let (succeeded, failed) = (0, 0);
        Self {
            id_prefix,
            started,
            slots,
            running,
            by_key,
            by_node,
            deadlines,
            results,
            strays,
            succeeded,
            failed,
        }
    }

    pub fn count(&self) -> usize {
        self.running.len()
    }

    /// Whether [`Self::join`] would take a caller.
    pub fn knows(&self, key: &Key) -> bool {
        self.results.get(key).is_some() || self.by_key.contains_key(&key.digest)
    }

    /// Answers `caller` from a known result, or adds it to a running invoke. It is handed back if
    /// the key is new.
    pub fn join(&mut self, key: &Key, caller: Caller) -> Result<Option<Caller>, ErrorShape> {
        if let Some(kept) = self.results.get(key) {
            key.check_same_request(&kept.key.request_digest)?;
            caller.responder.answer(kept.outcome.clone());
            if results::is_large(&kept.outcome) {
                self.results.forget(&key.digest);
            }
            return Ok(None);
        }
        let running = self.by_key.get(&key.digest).and_then(|number| self.running.get_mut(number));
        let Some(invoke) = running else { return Ok(Some(caller)) };
        invoke.key.iter().try_for_each(|first| key.check_same_request(&first.request_digest))?;
        invoke.callers.retain(|earlier| earlier.responder.outbox().is_open());
        if invoke.callers.len() >= CALLERS {
            return Err(limits::full("callers of one invoke", CALLERS));
        }
        invoke.release_receipts();
        invoke.callers.push(caller);
        Ok(None)
    }

    pub fn kept_for(&self, node_id: &str) -> Vec<(KeyDigests, Outcome)> {
        let kept = self.results.of_node(key::node_number(node_id));
        kept.map(|kept| (kept.key, kept.outcome.clone())).collect()
    }

    /// Keeps a result from its node's last gateway. All those count as one party's.
    pub fn adopt(&mut self, key: &KeyDigests, outcome: Outcome) {
        if !self.results.has(key) && !self.by_key.contains_key(&key.digest) {
            self.results.keep(*key, &Party::Connection(0), outcome, Instant::now());
        }
    }

    pub fn take_slots(&self, starter: &Party, node: &Session) -> Result<Slots, ErrorShape> {
        let take =
            |pool: &Pool, limit| pool.take(starter, 1).ok_or_else(|| limits::share_used(limit));
        let overall = take(&self.slots, "invokes under way")?;
        Ok(Slots { overall, _on_node: take(&node.invokes, "invokes under way on one node")? })
    }

    /// A number for [`Self::start`], and the id under which the node knows it.
    pub fn next_id(&self) -> (u64, String) {
        self.started.update(|started| started + 1);
        (self.started.get(), self.id(self.started.get()))
    }

    fn id(&self, number: u64) -> String {
        format!("{}{number}", self.id_prefix)
    }

    pub fn start(&mut self, number: u64, invoke: Invoke) {
        self.by_key.extend(invoke.key.as_ref().map(|key| (key.digest, number)));
        self.deadlines.extend(invoke.deadline.map(|deadline| (deadline, number)));
        self.by_node.entry(invoke.node.node_id().to_owned()).or_default().insert(number);
        self.running.insert(number, Box::new(invoke));
    }

    /// Sends a started invoke to its node, unless it has ended since.
    pub fn send(&mut self, number: u64, event: &EncodedEvent, postage: Postage) {
        if let Some(invoke) = self.running.get_mut(&number) {
            invoke.sent_as = Some(invoke.node.outbox.post(event, postage));
        }
    }

    fn number(&self, id: &str) -> Option<u64> {
        id.strip_prefix(&self.id_prefix)?.parse().ok()
    }

    /// The invoke `id`, if it was sent on the connection `node`.
    pub fn sent_to(&mut self, node: &Session, id: &str) -> Option<(u64, &mut Invoke)> {
        let number = self.number(id)?;
        let invoke = self.running.get_mut(&number)?;
        (invoke.sent_as.is_some() && invoke.node.number == node.number).then_some((number, invoke))
    }

    /// The node has answered an invoke that nobody waits for, so there is nothing left to cancel.
    pub fn answered_late(&mut self, node: &Session, id: &str) {
        let is_its =
            |number: &u64| self.strays.get(*number).is_some_and(|it| it.node_id == node.node_id());
        if let Some(number) = self.number(id).filter(is_its) {
            self.strays.remove(number);
        }
    }

    /// The node has given the outcome of `key`, so no earlier try at it still runs.
    pub fn settled(&mut self, key: &Key) {
        self.strays.settle(key);
    }

    /// The callers of an invoke that runs on an approval, for whoever will answer them instead.
    pub fn take_callers_of_claim(&mut self, number: u64) -> Option<Vec<Caller>> {
        let invoke = self.running.get_mut(&number).filter(|invoke| invoke.claim.is_some())?;
        Some(std::mem::take(&mut invoke.callers))
    }

    /// Answers the callers. With `keep_from`, a repeat of the key gets the same outcome.
    pub fn finish(
        &mut self,
        number: u64,
        outcome: Outcome,
        keep_from: Option<Instant>,
    ) -> Option<Invoke> {
        let mut invoke = *self.running.remove(&number)?;
        *(if outcome.is_ok() { &mut self.succeeded } else { &mut self.failed }) += 1;
        if let Some(deadline) = invoke.deadline {
            self.deadlines.remove(&(deadline, number));
        }
        if let Some(others) = self.by_node.get_mut(invoke.node.node_id()) {
            others.remove(&number);
            if others.is_empty() {
                self.by_node.remove(invoke.node.node_id());
            }
        }
        if let Err(error) = &outcome
            && let Some(record) = invoke.record.take()
        {
            record.fail(error);
        }
        // An invoke that has ended must not start later, or keep its sender's share.
        invoke.sent_as.into_iter().for_each(|seq| invoke.node.outbox.withdraw(seq));
        invoke.release_receipts();
        let mut delivered = false;
        for Caller { responder, .. } in invoke.callers.drain(..) {
            delivered |= responder.outbox().is_open();
            responder.answer(outcome.clone());
        }
        if let Some(key) = &invoke.key {
            self.by_key.remove(&key.digest);
            if let Some(now) = keep_from.filter(|_| !(delivered && results::is_large(&outcome))) {
                self.results.keep(key.digests(), &invoke.starter, outcome, now);
            }
        }
        Some(invoke)
    }

    /// The approvals that running invokes have claimed.
    pub fn approvals(&self) -> HashSet<&str> {
        self.running.values().filter_map(|invoke| Some(&*invoke.claim.as_ref()?.approval)).collect()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }
}
