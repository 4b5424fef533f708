//! The channels that are open, and their unused tickets. `net::relay` moves the bytes.

use std::collections::{BTreeMap, HashMap};

use chela_protocol::Secret;
use tokio::sync::oneshot;

use crate::limits;
use crate::peers::Pipe;
use crate::shares::{Lease, Party, Pool};
use crate::websocket::Link;

/// How a client has joined.
pub enum Side {
    Socket(Link),
    /// At another gateway of the cluster.
    Far(Pipe),
}

pub struct Channels {
    places: Pool,
    opened: u64,
    doors: HashMap<[u8; 32], oneshot::Sender<Side>>,
    /// By the numbers of a session and of a channel. Dropping one closes that channel.
    ties: BTreeMap<(u64, u64), oneshot::Sender<()>>,
}

/// One side of a channel.
pub struct End {
    pub arrival: oneshot::Receiver<Side>,
    /// Fails once the session of this side has ended.
    pub tie: oneshot::Receiver<()>,
    ticket: [u8; 32],
    key: (u64, u64),
}

impl Default for Channels {
    fn default() -> Self {
        let places = Pool::new(limits::CHANNELS);
        Self { places, opened: 0, doors: HashMap::new(), ties: BTreeMap::new() }
    }
}

impl Channels {
    pub fn take_place(&self, party: &Party) -> Option<Lease> {
        self.places.take(party, 1)
    }

    /// Lets one connection in with `ticket`, for as long as that session lasts.
    pub fn expect(&mut self, ticket: &Secret, session: u64) -> End {
        self.opened += 1;
        let ((door, arrival), (holder, tie)) = (oneshot::channel(), oneshot::channel());
        let (ticket, key) = (ticket.digest(), (session, self.opened));
        self.doors.insert(ticket, door);
        self.ties.insert(key, holder);
        End { arrival, tie, ticket, key }
    }

    /// Uses up `ticket`.
    pub fn door_for(&mut self, ticket: &Secret) -> Option<oneshot::Sender<Side>> {
        self.doors.remove(&ticket.digest())
    }

    pub fn forget(&mut self, end: &End) {
        self.doors.remove(&end.ticket);
        self.ties.remove(&end.key);
    }

    pub fn close_those_of(&mut self, session: u64) {
        self.ties.extract_if((session, 0)..=(session, u64::MAX), |_, _| true).for_each(drop);
    }
}
