//! Presence as changes, for the operators that follow it. Without one, nothing is kept here.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use chela_protocol::access::Role;
use chela_protocol::events::{PresenceChanged, PresenceChanges};
use chela_protocol::labels::{Labels, has_all};

use super::{Session, Sessions};
use crate::outbox::EncodedEvent;
use crate::page_size;
use crate::pairing::Registry;

/// Rows that are published in one turn.
const ROWS_PER_TURN: usize = 1000;
/// Rows that may wait for their turn: about 30 MiB. With more, every follower lists anew.
const WAITING_ROWS: usize = 100_000;

#[derive(Default)]
pub(super) struct Changes {
    followers: BTreeMap<u64, Follower>,
    /// The keys of `traces`, oldest first.
    waiting: VecDeque<String>,
    traces: HashMap<String, Trace>,
    /// Of each connected device, as last published. A device that is removed has no labels left to
    /// tell who may hear that it went.
    records: HashMap<String, Record>,
    /// [`Sessions::record_edits`] when `records` were last compared.
    edits: u64,
}

struct Follower {
    session: Arc<Session>,
    has_missed: bool,
}

/// Which of a row's connections came, changed or went. That decides who may hear of it.
#[derive(Default)]
struct Trace {
    as_node: bool,
    operator_limits: BTreeSet<Labels>,
}

struct Record {
    name: Option<String>,
    labels: Labels,
}

impl Record {
    fn of(registry: &Registry, id: &str) -> Option<Self> {
        registry.device(id).map(|it| Self { name: it.name().cloned(), labels: it.labels.clone() })
    }
}

struct Touched {
    key: String,
    trace: Trace,
    /// `None` for a device that was removed before it was ever published.
    labels: Option<Labels>,
}

impl Changes {
    pub(super) fn touch(&mut self, session: &Session) {
        if self.followers.is_empty() {
            return;
        }
        if self.waiting.len() >= WAITING_ROWS {
            (self.waiting, self.traces, self.records) = Default::default();
            self.followers.values_mut().for_each(|it| it.has_missed = true);
            // No count of edits is this, so the records are taken anew.
            self.edits = u64::MAX;
        }
        let trace = self.traces.entry(session.row_key()).or_insert_with_key(|key| {
            self.waiting.push_back(key.clone());
            Trace::default()
        });
        match session.role {
            Role::Node => trace.as_node = true,
            Role::Operator => _ = trace.operator_limits.insert(session.limit().clone()),
        }
    }

    pub(super) fn forget(&mut self, session: &Session) {
        if self.followers.remove(&session.number).is_some() && self.followers.is_empty() {
            *self = Self::default();
        }
    }
}

impl Sessions {
    pub fn follow(&mut self, session: Arc<Session>, registry: &Registry) {
        if self.changes.followers.is_empty() {
            self.compare_records(registry);
        }
        self.changes.followers.insert(session.number, Follower { session, has_missed: false });
    }

    pub fn has_changes(&self) -> bool {
        let Changes { followers, waiting, edits, .. } = &self.changes;
        let is_edited = !followers.is_empty() && *edits != self.record_edits();
        is_edited || !waiting.is_empty() || followers.values().any(|it| it.has_missed)
    }

    /// Sends the followers one turn's rows. Returns how many rows it looked at.
    pub fn publish_changes(&mut self, registry: &Registry, max_payload: usize) -> usize {
        let is_edited = self.changes.edits != self.record_edits();
        let compared = if is_edited { self.compare_records(registry) } else { 0 };
        let touched = std::iter::from_fn(|| self.next_touched(registry));
        let touched = Vec::from_iter(touched.take(ROWS_PER_TURN));
        let missed = PresenceChanges { missed: Some(true), ..PresenceChanges::default() };
        let missed = self.versioned::<PresenceChanged>(&missed);
        let (mut followers, room) =
            (std::mem::take(&mut self.changes.followers), page_size::room(max_payload));
        let mut by_limit = BTreeMap::new();
        for Follower { session, has_missed } in followers.values_mut() {
            if session.outbox.is_behind() {
                *has_missed |= !touched.is_empty();
                continue;
            }
            let events = by_limit
                .entry(session.limit().clone())
                .or_insert_with_key(|limit| self.events(registry, limit, &touched, room));
            match events.as_ref().filter(|_| !*has_missed) {
                Some(events) => events.iter().for_each(|event| session.outbox.send(event)),
                None => session.outbox.send(&missed),
            }
            *has_missed = false;
        }
        self.changes.followers = followers;
        compared + touched.len() * by_limit.len()
    }

    /// Finds the connected devices that were renamed or relabelled. Returns how many it looked at.
    fn compare_records(&mut self, registry: &Registry) -> usize {
        let mut changes = std::mem::take(&mut self.changes);
        changes.edits = self.record_edits();
        for key in self.row_keys_after("") {
            let Some(now) = registry.device(key) else { continue };
            match changes.records.get(key) {
                Some(it) if it.name.as_ref() == now.name() && it.labels == now.labels => {}
                Some(_) => self.of_row(key).for_each(|session| changes.touch(session)),
                None => {
                    changes.records.extend(Record::of(registry, key).map(|it| (key.into(), it)))
                }
            }
        }
        self.changes = changes;
        self.count()
    }

    fn next_touched(&mut self, registry: &Registry) -> Option<Touched> {
        let key = self.changes.waiting.pop_front()?;
        let trace = self.changes.traces.remove(&key)?;
        let (before, now) = (self.changes.records.remove(&key), Record::of(registry, &key));
        let labels = now.as_ref().or(before.as_ref()).map(|it| it.labels.clone());
        if let Some(record) = now.or(before).filter(|_| self.of_row(&key).next().is_some()) {
            self.changes.records.insert(key.clone(), record);
        }
        Some(Touched { key, trace, labels })
    }

    /// What those with `limit` are sent. `None` means that they must list anew.
    fn events(
        &self,
        registry: &Registry,
        limit: &Labels,
        touched: &[Touched],
        room: usize,
    ) -> Option<Vec<EncodedEvent>> {
        let (mut events, mut changes, mut used) = (Vec::new(), PresenceChanges::default(), 0);
        for Touched { key, trace, labels } in touched {
            let may_hear = limit.is_empty()
                || trace.operator_limits.iter().any(|it| has_all(it, limit))
                || (trace.as_node && has_all(labels.as_ref()?, limit));
            if !may_hear {
                continue;
            }
            let row = self.row(registry, limit, key);
            let size = Some(page_size::of(&(key, &row))).filter(|size| *size <= room)?;
            if used + size > room {
                events.push(self.versioned::<PresenceChanged>(&std::mem::take(&mut changes)));
                used = 0;
            }
            used += size;
            match row {
                Some(row) => drop(changes.rows.insert(key.clone(), row)),
                None => changes.went.push(key.clone()),
            }
        }
        events.extend((used > 0).then(|| self.versioned::<PresenceChanged>(&changes)));
        Some(events)
    }
}
