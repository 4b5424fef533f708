//! What a gateway's cluster tasks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::Notify;

use super::format::Entry;
use super::stream::Stream;
use crate::peers::Peers;
use crate::state::Gateway;

pub struct Member {
    pub gateway: Arc<Gateway>,
    pub peers: Arc<Peers>,
    pub log: Arc<Stream>,
    pub history: Arc<Stream>,
    pub fleet: String,
    /// The number of the last message that was read.
    pub position: AtomicU64,
    /// While it is set, the gateway writes no beats.
    pub is_loading: AtomicBool,
    /// The log is shorter than what was read from it.
    pub is_rolled_back: Notify,
    pub is_snapshot_due: Notify,
}

impl Member {
    pub fn new(
        gateway: Arc<Gateway>,
        peers: Arc<Peers>,
        [log, history]: [Arc<Stream>; 2],
        fleet: String,
    ) -> Self {
        let (position, is_rolled_back, is_snapshot_due) = Default::default();
        let is_loading = true.into();
        Self {
            gateway,
            peers,
            log,
            history,
            fleet,
            position,
            is_loading,
            is_rolled_back,
            is_snapshot_due,
        }
    }

    pub fn entry<B>(&self, body: B) -> Entry<B> {
        Entry::new(&self.fleet, self.peers.me, self.gateway.store.now().steady_ms, body)
    }
}
