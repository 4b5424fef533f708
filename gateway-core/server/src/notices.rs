//! The requests that `on_pending` has yet to be run for.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, mpsc};
use tokio::time::Instant;

/// What is answered this soon, as by `exec --yes`, never waited for a person.
const GRACE: Duration = Duration::from_millis(500);
/// Only ids wait, of 256 bytes at most.
const QUEUE: usize = 256;

pub enum Waits {
    Exec { id: String },
    Device { request_id: String },
    Commands { node_id: String, request_id: String },
}

/// Commands have a lane of their own, so that a crowd of devices cannot make one miss its time.
pub struct Notices {
    is_wanted: bool,
    pub commands: Lane,
    pub pairings: Lane,
}

pub struct Lane {
    sender: mpsc::Sender<(Instant, Waits)>,
    pub receiver: Mutex<mpsc::Receiver<(Instant, Waits)>>,
    is_full: AtomicBool,
}

impl Notices {
    pub fn new(is_wanted: bool) -> Self {
        let lane = || {
            let (sender, receiver) = mpsc::channel(QUEUE);
            Lane { sender, receiver: receiver.into(), is_full: false.into() }
        };
        Self { is_wanted, commands: lane(), pairings: lane() }
    }

    pub fn post(&self, waits: Waits) {
        if !self.is_wanted {
            return;
        }
        let lane = if let Waits::Exec { .. } = waits { &self.commands } else { &self.pairings };
        let is_full = lane.sender.try_send((Instant::now() + GRACE, waits)).is_err();
        if !lane.is_full.swap(is_full, Ordering::Relaxed) && is_full {
            tracing::warn!("on_pending is {QUEUE} requests behind, and is not run for newer ones");
        }
    }
}
