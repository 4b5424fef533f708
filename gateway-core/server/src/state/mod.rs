//! What all connections share, and the changes that touch several parts of it.

pub mod apply;
pub mod commit;
mod grants;
pub mod reach;
mod recording;
pub mod roster;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use chela_protocol::DEFAULT_MAX_PAYLOAD;
use chela_protocol::access::Role;
use chela_protocol::connect::LinkPolicy;
use chela_protocol::events::{NodeHostStats, NodeHostStatsPayload, Shutdown, ShutdownNotice};
use tokio::sync::Notify;

use crate::admission::Lockout;
use crate::approvals::Approvals;
use crate::channels::Channels;
use crate::command_list::CommandList;
use crate::history::History;
use crate::intake::Room;
use crate::invokes::Invokes;
use crate::listening::Listening;
use crate::metrics::Metrics;
use crate::notices::Notices;
use crate::outbox::{Backlog, Close, EVENT_OVERHEAD};
use crate::pairing::{Change, Registry};
use crate::peers::Peers;
use crate::readiness::Readiness;
use crate::sessions::Sessions;
use crate::shares::Pool;
use crate::sightings::Sightings;
use crate::store::Store;
use crate::{Config, StartError, limits};
use commit::Proposals;
use roster::Roster;

/// Clients tell chela from OpenClaw by its start.
pub const VERSION: &str = concat!("chela/", env!("CARGO_PKG_VERSION"));

pub struct Gateway {
    pub config: Config,
    pub commands: CommandList,
    pub listening: Listening,
    pub store: Arc<Store>,
    pub history: Arc<History>,
    /// Absent unless this gateway is one of a cluster.
    pub peers: Option<Arc<Peers>>,
    /// Makes the ids of this run unlike those of any other.
    pub boot_id: String,
    pub started: Instant,
    /// Tells housekeeping to look again at when it is next due.
    pub reschedule: Notify,
    pub metrics: Metrics,
    pub readiness: Readiness,
    pub frame_room: Room,
    pub backlog: Arc<Backlog>,
    /// The bytes of invokes that nodes have yet to read.
    pub unsent: Pool,
    /// The bytes that it takes to answer requests later.
    pub owed: Pool,
    /// The bytes of the tools and skills that nodes have published.
    pub published: Pool,
    state: Mutex<State>,
}

pub struct State {
    pub store: Arc<Store>,
    pub history: Arc<History>,
    pub peers: Option<Arc<Peers>>,
    pub proposals: Proposals,
    pub roster: Roster,
    pub link_policy: LinkPolicy,
    pub backlog: Arc<Backlog>,
    pub registry: Registry,
    pub lockout: Lockout,
    pub sessions: Sessions,
    pub invokes: Invokes,
    pub channels: Channels,
    pub approvals: Approvals,
    pub sightings: Sightings,
    pub notices: Arc<Notices>,
    /// When housekeeping wakes by itself.
    pub next_chores: Instant,
    pub is_stopping: bool,
    /// In steady time.
    pub started_ms: u64,
}

impl Gateway {
    pub fn new(
        config: Config,
        listening: Listening,
        store: Store,
        peers: Option<Arc<Peers>>,
    ) -> Result<Self, StartError> {
        let (store, started) = (Arc::new(store), Instant::now());
        let history = Arc::new(History::open(&store, &config, peers.is_some())?);
        let boot_id = uuid::Uuid::new_v4().simple().to_string();
        let registry = Registry::load(&store)?;
        let (settings, policy) = (&config.settings, config.settings.link_policy());
        let one_reader = policy.max_buffered_bytes.max(2 * DEFAULT_MAX_PAYLOAD);
        let backlog = Backlog::new(one_reader + one_reader / 2);
        let state = State {
            peers: peers.clone(),
            proposals: Proposals::default(),
            roster: Roster::default(),
            link_policy: policy,
            backlog: backlog.clone(),
            store: store.clone(),
            history: history.clone(),
            sightings: Sightings::load(&store, |id| registry.device(id).is_some())?,
            registry,
            lockout: Lockout::default(),
            sessions: Sessions::default(),
            invokes: Invokes::new(&boot_id),
            channels: Channels::default(),
            approvals: Approvals::new(store.load()?),
            notices: Notices::new(config.settings.on_pending.is_some()).into(),
            next_chores: started,
            is_stopping: false,
            started_ms: store.now().steady_ms,
        };
        state.record_stored_approvals();
        let one_connection = settings.max_pending_requests * (limits::OWED_ANSWER_BYTES + 64);
        Ok(Self {
            commands: CommandList::new(settings),
            metrics: Metrics::new(settings)?,
            readiness: Readiness::default(),
            frame_room: Room::new(policy.max_payload),
            backlog,
            unsent: Pool::new(limits::UNSENT_INVOKE_BYTES.max(policy.max_payload + EVENT_OVERHEAD)),
            owed: Pool::new(limits::OWED_BYTES.max(one_connection)),
            published: Pool::new(limits::PUBLISHED_BYTES),
            config,
            listening,
            store,
            history,
            peers,
            boot_id,
            started,
            reschedule: Notify::new(),
            state: Mutex::new(state),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn uptime_ms(&self) -> u64 {
        u64::try_from(self.started.elapsed().as_millis()).unwrap_or(u64::MAX)
    }
}

impl State {
    /// Ends stale pairing requests and setup codes.
    pub fn expired_pairings(&self, lifetime_ms: u64) -> Vec<Change> {
        let now = self.store.now();
        self.registry.expire(now, lifetime_ms, |id| self.node_seen_ms(id, now.steady_ms))
    }

    /// A connected node's request never goes stale, and none does while the gateway is down.
    pub fn node_seen_ms(&self, id: &str, now_ms: u64) -> u64 {
        match self.sessions.node(id) {
            Some(_) => now_ms,
            None => self.sightings.of(id, Role::Node).map_or(0, |it| it.at_ms).max(self.started_ms),
        }
    }

    /// Returns whether the report is worth saving.
    pub fn hear_stats(&mut self, report: &NodeHostStatsPayload) -> bool {
        let NodeHostStatsPayload { node_id, host_stats } = report;
        self.sessions
            .publish_about::<NodeHostStats>(self.registry.labels_of(Some(node_id)), report);
        self.sightings.extend_trend(node_id, host_stats, self.store.now().steady_ms);
        self.sightings.report_stats(node_id, *host_stats)
    }

    pub fn shut_down(&mut self) {
        self.is_stopping = true;
        self.sightings.save_all(&self.store);
        let reason = "gateway stopping";
        let notice = ShutdownNotice { reason: reason.into(), restart_expected_ms: None };
        self.sessions.broadcast::<Shutdown>(&notice);
        for session in self.sessions.all() {
            session.outbox.close(Close::new(Close::RESTARTING, reason));
        }
    }
}
