//! What all connections share, and the changes that touch several parts of it.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use chela_host::clock::now_ms;
use chela_protocol::access::Role;
use chela_protocol::error::ErrorShape;
use chela_protocol::events::{
    DevicePairRequested, DevicePairResolved, NodePairRequested, NodePairResolved, Shutdown,
    ShutdownNotice,
};
use tokio::sync::{Notify, Semaphore};

use crate::admission::Lockout;
use crate::approvals::Approvals;
use crate::command_list::CommandList;
use crate::invokes::Invokes;
use crate::net::Listening;
use crate::outbox::{Close, EncodedEvent};
use crate::pairing::{Change, Registry};
use crate::sessions::{Session, Sessions};
use crate::store::{Edit, Store};
use crate::{Config, StartError, limits};

/// Clients tell chela from OpenClaw by its start.
pub const VERSION: &str = concat!("chela/", env!("CARGO_PKG_VERSION"));

pub struct Gateway {
    pub config: Config,
    pub commands: CommandList,
    pub listening: Listening,
    pub store: Arc<Store>,
    /// Makes the ids of this run unlike those of any other.
    pub boot_id: String,
    pub started: Instant,
    /// Tells housekeeping to look again at when it is next due.
    pub reschedule: Notify,
    pub large_frames: Semaphore,
    pub unwritten: Arc<AtomicUsize>,
    state: Mutex<State>,
}

pub struct State {
    store: Arc<Store>,
    pub registry: Registry,
    pub lockout: Lockout,
    pub sessions: Sessions,
    pub invokes: Invokes,
    pub approvals: Approvals,
    /// When each node that is not connected last was, since this start.
    pub last_seen_ms: HashMap<String, u64>,
    /// When housekeeping wakes by itself.
    pub next_chores: Instant,
    pub is_stopping: bool,
    started_ms: u64,
}

impl Gateway {
    pub fn new(config: Config, listening: Listening, store: Store) -> Result<Self, StartError> {
        let (store, started) = (Arc::new(store), Instant::now());
        let boot_id = uuid::Uuid::new_v4().simple().to_string();
        let state = State {
            store: store.clone(),
            registry: Registry::load(&store)?,
            lockout: Lockout::default(),
            sessions: Sessions::default(),
            invokes: Invokes::new(&boot_id),
            approvals: Approvals::new(store.load()?),
            last_seen_ms: HashMap::new(),
            next_chores: started,
            is_stopping: false,
            started_ms: now_ms(),
        };
        Ok(Self {
            commands: CommandList::new(&config.settings),
            config,
            listening,
            store,
            boot_id,
            started,
            reschedule: Notify::new(),
            large_frames: Semaphore::new(limits::LARGE_FRAMES),
            unwritten: Arc::default(),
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
    /// Stores the changes, and only then applies and announces them.
    pub fn commit(&mut self, changes: Vec<Change>) -> Result<(), ErrorShape> {
        if !changes.is_empty() {
            self.store.write(changes.iter().map(Change::edit))?;
        }
        for change in changes {
            self.announce(&change);
            if let Change::DeviceRemoved(id) = &change {
                self.last_seen_ms.remove(id);
            }
            self.registry.apply(change);
        }
        Ok(())
    }

    fn announce(&self, change: &Change) {
        let sessions = &self.sessions;
        match change {
            Change::DeviceWaits(it) if self.registry.waiting_device(&it.request_id).is_none() => {
                let (role, id, request) = (it.role, &it.device_id, &it.request_id);
                tracing::info!("{role} {id:.12} asks to pair; run `chela approve {request}`");
                sessions.broadcast::<DevicePairRequested>(&it.view());
            }
            Change::NodeWaits(it) => {
                let (id, request) = (&it.node_id, &it.request_id);
                tracing::info!(
                    "node {id:.12} declares new commands; run `chela approve {request}`"
                );
                sessions.broadcast::<NodePairRequested>(&it.view());
            }
            Change::DeviceResolved(it) => {
                tracing::info!("pairing of device {:.12}: {}", it.device_id, it.decision);
                sessions.broadcast::<DevicePairResolved>(it);
            }
            Change::NodeResolved(it) => {
                tracing::info!("commands of node {:.12}: {}", it.node_id, it.decision);
                sessions.broadcast::<NodePairResolved>(it);
                if let Some(node) = sessions.node(&it.node_id) {
                    node.outbox.send(&EncodedEvent::new::<NodePairResolved>(it));
                }
            }
            _ => {}
        }
    }

    /// Ends stale pairing requests and setup codes. A connected node's request never goes stale.
    pub fn expire_pairings(&mut self, lifetime_ms: u64) -> Result<(), ErrorShape> {
        let now_ms = now_ms();
        let changes =
            self.registry.expire(now_ms, lifetime_ms, |id| match self.sessions.node(id) {
                Some(_) => now_ms,
                None => self.last_seen_ms.get(id).copied().unwrap_or(self.started_ms),
            });
        self.commit(changes)
    }

    /// Forgets a connection that has ended. A node's invokes fail; a caller's go on.
    pub fn disconnect(&mut self, session: &Session) {
        if !self.sessions.remove(session) || session.role != Role::Node {
            return;
        }
        let (node_id, now_ms) = (session.node_id(), now_ms());
        if self.registry.device(node_id).is_some() {
            self.last_seen_ms.insert(node_id.to_owned(), now_ms);
        }
        let may_return = self.registry.node(node_id).is_ok();
        for approval in self.invokes.fail_node(node_id, may_return) {
            self.approvals.keep_for_retry(&approval, now_ms);
        }
    }

    /// Ends an approval whose run has had an outcome. The store logs a failure to save that.
    pub fn spend_approval(&mut self, id: &str) {
        if let Some(approval) = self.approvals.spend(id) {
            let _ = self.store.write([Edit::put(approval)]);
        }
    }

    pub fn close(&mut self, session: &Session, close: Close) {
        session.outbox.close(close);
        self.disconnect(session);
    }

    /// Closes a device's connections in `role`, or in both roles.
    pub fn expel(&mut self, device_id: &str, role: Option<Role>, reason: &str) {
        tracing::info!("device {device_id:.12}: {reason}");
        let sessions = self.sessions.of_device(device_id);
        let sessions: Vec<_> =
            sessions.filter(|it| role.is_none_or(|role| role == it.role)).cloned().collect();
        for session in sessions {
            self.close(&session, Close::new(Close::POLICY, reason));
        }
    }

    pub fn shut_down(&mut self) {
        self.is_stopping = true;
        let reason = "gateway stopping";
        let notice = ShutdownNotice { reason: reason.into(), restart_expected_ms: None };
        self.sessions.broadcast::<Shutdown>(&notice);
        for session in self.sessions.all() {
            session.outbox.close(Close::new(Close::RESTARTING, reason));
        }
    }
}
