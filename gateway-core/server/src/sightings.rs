//! When each device was last seen, and what a node last said of itself.
//!
//! Nobody waits for these to be saved, and they are never synced. A row is written when a node comes,
//! goes or changes its mode, and not for its routine reports. While nodes are connected one further
//! row says each minute that the gateway still runs, which after a crash is when they were last seen.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use chela_protocol::access::Role;
use chela_protocol::commands::device::{HostStats, NodeExecMode};
use serde::{Deserialize, Serialize};

use crate::StartError;
use crate::store::{Edit, Record, Store};
use crate::trend::Trend;

/// Nodes report each minute. No node can have more than one a second sent to every gateway.
const RELAY_PAUSE_MS: u64 = 1000;
const HEARTBEAT_MS: u64 = 60_000;
/// A write holds up the event loop, so a crowd that comes at once is saved in pieces, with pauses.
const ROWS_PER_WRITE: usize = 256;
const PAUSE: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

/// About 200 bytes of memory for each device, and its trend. Times are steady ones.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Sighting {
    /// A node's device id, or an operator's behind [`OPERATOR`].
    #[serde(rename = "id")]
    key: String,
    pub at_ms: u64,
    /// Whether the node stayed on after that.
    #[serde(default)]
    is_connected: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exec_mode: Option<NodeExecMode>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stats: Option<HostStats>,
    #[serde(skip)]
    has_reported: bool,
    #[serde(skip)]
    relayed_ms: u64,
    #[serde(skip)]
    pub trend: Trend,
}

const OPERATOR: &str = "operator:";

#[derive(Serialize, Deserialize)]
struct Heartbeat {
    at_ms: u64,
}

impl Record for Sighting {
    const KIND: &'static str = "sighting";

    fn id(&self) -> &str {
        &self.key
    }
}

impl Record for Heartbeat {
    const KIND: &'static str = "heartbeat";

    fn id(&self) -> &str {
        Self::KIND
    }
}

pub struct Sightings {
    all: HashMap<String, Sighting>,
    unsaved: BTreeSet<String>,
    next_write: Instant,
    heartbeat_ms: u64,
}

fn key(device_id: &str, role: Role) -> String {
    match role {
        Role::Node => device_id.to_owned(),
        Role::Operator => format!("{OPERATOR}{device_id}"),
    }
}

impl Sightings {
    pub fn load(store: &Store, is_paired: impl Fn(&str) -> bool) -> Result<Self, StartError> {
        let heartbeat_ms = store.load::<Heartbeat>()?.pop().map_or(0, |it| it.at_ms);
        let (mut all, mut unsaved) = (HashMap::new(), BTreeSet::new());
        for mut sighting in store.load::<Sighting>()? {
            if !is_paired(sighting.key.trim_start_matches(OPERATOR)) {
                unsaved.insert(sighting.key);
                continue;
            }
            if std::mem::take(&mut sighting.is_connected) {
                sighting.at_ms = sighting.at_ms.max(heartbeat_ms);
                unsaved.insert(sighting.key.clone());
            }
            all.insert(sighting.key.clone(), sighting);
        }
        Ok(Self { all, unsaved, next_write: Instant::now(), heartbeat_ms })
    }

    pub fn of(&self, device_id: &str, role: Role) -> Option<&Sighting> {
        self.all.get(&key(device_id, role))
    }

    /// Without their trends.
    pub fn all(&self) -> impl Iterator<Item = Sighting> {
        self.all.values().map(|it| Sighting { trend: Trend::default(), ..it.clone() })
    }

    pub fn restore(&mut self, sighting: Sighting) {
        self.all.insert(sighting.key.clone(), sighting);
    }

    pub fn clear(&mut self) {
        self.all.clear();
    }

    pub fn came(&mut self, device_id: &str, role: Role, now_ms: u64) {
        self.note(device_id, role, now_ms, role == Role::Node);
    }

    pub fn went(&mut self, device_id: &str, role: Role, now_ms: u64) {
        self.note(device_id, role, now_ms, false);
    }

    fn note(&mut self, device_id: &str, role: Role, now_ms: u64, is_connected: bool) {
        let key = key(device_id, role);
        let fresh = || Sighting { key: key.clone(), ..Sighting::default() };
        let sighting = self.all.entry(key.clone()).or_insert_with(fresh);
        // An operator connects for each command, so its row follows to the minute.
        let is_news = role == Role::Node || sighting.at_ms / HEARTBEAT_MS != now_ms / HEARTBEAT_MS;
        (sighting.at_ms, sighting.is_connected) = (now_ms, is_connected);
        if is_connected {
            (sighting.exec_mode, sighting.has_reported) = (None, false);
        }
        if is_news {
            self.unsaved.insert(key);
        }
    }

    pub fn extend_trend(&mut self, node_id: &str, stats: &HostStats, now_ms: u64) {
        if let Some(sighting) = self.all.get_mut(node_id) {
            sighting.trend.add(stats, now_ms);
        }
    }

    /// Returns whether that is worth saving.
    pub fn report_stats(&mut self, node_id: &str, stats: HostStats) -> bool {
        let Some(sighting) = self.all.get_mut(node_id) else { return false };
        sighting.stats = Some(stats);
        let is_first = !std::mem::replace(&mut sighting.has_reported, true);
        self.unsaved.extend(is_first.then(|| node_id.into()));
        is_first
    }

    /// Returns whether that is worth saving.
    pub fn report_mode(&mut self, node_id: &str, mode: NodeExecMode) -> bool {
        let Some(sighting) = self.all.get_mut(node_id) else { return false };
        // Any other would be text of any length.
        let mode = Some(mode).filter(|mode| !matches!(mode, NodeExecMode::Other(_)));
        let before = std::mem::replace(&mut sighting.exec_mode, mode);
        let is_new = before != sighting.exec_mode;
        self.unsaved.extend(is_new.then(|| node_id.into()));
        is_new
    }

    pub fn may_relay(&mut self, node_id: &str, now_ms: u64) -> bool {
        let rested =
            self.all.get_mut(node_id).filter(|it| now_ms >= it.relayed_ms + RELAY_PAUSE_MS);
        rested.map(|sighting| sighting.relayed_ms = now_ms).is_some()
    }

    /// Takes what a node has said at another gateway.
    pub fn copy_report(
        &mut self,
        node_id: &str,
        stats: Option<HostStats>,
        mode: Option<NodeExecMode>,
    ) {
        if let Some(sighting) = self.all.get_mut(node_id) {
            (sighting.stats, sighting.exec_mode) = (stats.or(sighting.stats), mode);
        }
    }

    pub fn forget(&mut self, device_id: &str) {
        for key in [Role::Node, Role::Operator].map(|role| key(device_id, role)) {
            if self.all.remove(&key).is_some() {
                self.unsaved.insert(key);
            }
        }
    }

    /// Saves what is due, and returns when to call again for the rest.
    pub fn save_some(&mut self, store: &Store, has_nodes: bool, now: Instant) -> Option<Instant> {
        let now_ms = store.now().steady_ms;
        // Only once all rows are true, or it would speak for a node that is gone.
        let beats = has_nodes
            && self.unsaved.len() <= ROWS_PER_WRITE
            && now_ms.abs_diff(self.heartbeat_ms) >= HEARTBEAT_MS;
        if now >= self.next_write && (beats || !self.unsaved.is_empty()) {
            let is_saved = self.write(store, ROWS_PER_WRITE, beats.then_some(now_ms));
            self.next_write = now + if is_saved { PAUSE } else { PAUSE_AFTER_FAILURE };
        }
        (!self.unsaved.is_empty()).then_some(self.next_write)
    }

    /// For a gateway that stops.
    pub fn save_all(&mut self, store: &Store) {
        let now_ms = store.now().steady_ms;
        for sighting in self.all.values_mut().filter(|it| it.is_connected) {
            (sighting.at_ms, sighting.is_connected) = (now_ms, false);
            self.unsaved.insert(sighting.key.clone());
        }
        if !self.unsaved.is_empty() {
            self.write(store, usize::MAX, None);
        }
    }

    /// The store logs a failure.
    fn write(&mut self, store: &Store, most_rows: usize, heartbeat_ms: Option<u64>) -> bool {
        let keys = Vec::from_iter(self.unsaved.iter().take(most_rows).cloned());
        let rows = keys.iter().map(|key| match self.all.get(key) {
            Some(sighting) => Edit::put(sighting),
            None => Edit::delete::<Sighting>(key),
        });
        let heartbeat = heartbeat_ms.map(|at_ms| Heartbeat { at_ms });
        if store.write(rows.chain(heartbeat.iter().map(Edit::put))).is_err() {
            return false;
        }
        for key in &keys {
            self.unsaved.remove(key);
        }
        self.heartbeat_ms = heartbeat_ms.unwrap_or(self.heartbeat_ms);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATS: HostStats = HostStats {
        cpu_count: 1,
        load_average: None,
        memory_total_bytes: 2,
        memory_free_bytes: 1,
        disk_total_bytes: None,
        disk_available_bytes: None,
    };

    #[test]
    fn ten_thousand_nodes_are_saved_in_pieces_and_their_reports_write_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&folder.path().join("store")).unwrap();
        let mut sightings = Sightings::load(&store, |_| true).unwrap();
        let ids = Vec::from_iter((0..10_000).map(|n| format!("{n:064}")));
        for id in &ids {
            sightings.came(id, Role::Node, 5);
            sightings.report_stats(id, STATS);
        }
        sightings.went(&ids[0], Role::Node, 7);
        let mut now = Instant::now();
        while let Some(next) = sightings.save_some(&store, true, now) {
            now = next;
        }
        assert_eq!(store.writes(), 40);
        assert!(ids.iter().all(|id| !sightings.report_stats(id, STATS)));
        assert_eq!(sightings.save_some(&store, true, now + PAUSE), None);
        assert_eq!(store.writes(), 40);

        let after_a_crash = Sightings::load(&store, |id| id != ids[2]).unwrap();
        let seen = |at: usize| after_a_crash.of(&ids[at], Role::Node).map(|it| it.at_ms);
        assert_eq!([0, 1, 2].map(seen), [Some(7), Some(sightings.heartbeat_ms), None]);
    }
}
