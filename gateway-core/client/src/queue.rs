//! What a link's task shares with those who send on it.

use std::sync::{Arc, OnceLock};

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::LinkEnd;

/// In each direction. A larger frame is queued alone.
const QUEUED_BYTES: usize = 8 * 1024 * 1024;

pub(crate) enum Outgoing {
    Text(String, OwnedSemaphorePermit),
    Ping,
    Close,
}

/// The bytes that one queue has room for.
#[derive(Clone)]
pub(crate) struct QueueRoom(Arc<Semaphore>);

impl QueueRoom {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(QUEUED_BYTES)))
    }

    pub fn close(&self) {
        self.0.close();
    }

    /// Waits its turn. `None` means that the queue is no longer read.
    pub async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.0.clone().acquire_many_owned(bytes.min(QUEUED_BYTES) as u32).await.ok()
    }
}

#[derive(Default)]
pub(crate) struct Control {
    pub probe: Notify,
    pub abandon: Notify,
    pub end: OnceLock<LinkEnd>,
}
