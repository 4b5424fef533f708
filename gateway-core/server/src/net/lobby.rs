//! The connections that have yet to pass `connect`.
//!
//! When it is full, the longest stay ends, so that idle sockets cannot keep a real client out. Each
//! connection first gets a moment, so that a crowd which returns at once does not push itself out.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use crate::limits;
use crate::network::network_of;

const GRACE: Duration = Duration::from_secs(2);

pub struct Lobby {
    capacity: usize,
    balancers: Vec<IpAddr>,
    guests: Mutex<Guests>,
    has_room: Notify,
}

#[derive(Default)]
struct Guests {
    arrivals: u64,
    by_arrival: BTreeMap<u64, Guest>,
}

struct Guest {
    network: IpAddr,
    /// `None` while it is the gateway that keeps it waiting.
    since: Option<Instant>,
    _keeps_seat: mpsc::Receiver<()>,
}

/// A place in the lobby, given up on drop.
pub struct Seat {
    lobby: Arc<Lobby>,
    arrival: u64,
    lost: mpsc::Sender<()>,
}

impl Lobby {
    pub fn new(capacity: usize, balancers: Vec<IpAddr>) -> Arc<Self> {
        Arc::new(Self { capacity, balancers, guests: Mutex::default(), has_room: Notify::new() })
    }

    fn guests(&self) -> MutexGuard<'_, Guests> {
        self.guests.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` when `address` has its share already. Meanwhile, the kernel queues later arrivals.
    pub async fn enter(self: &Arc<Self>, address: IpAddr) -> Option<Seat> {
        let network = network_of(address);
        // A proxy brings everyone from the one address.
        if !network.is_loopback() && !self.balancers.contains(&address.to_canonical()) {
            let from_there =
                self.guests().by_arrival.values().filter(|it| it.network == network).count();
            if from_there >= limits::UNAUTHENTICATED_PER_ADDRESS {
                return None;
            }
        }
        while let Some(oldest) = self.oldest_if_full() {
            match oldest {
                Some((arrival, since)) if since.elapsed() >= GRACE => {
                    self.guests().by_arrival.remove(&arrival);
                }
                _ => {
                    let since = oldest.map_or_else(Instant::now, |(_, since)| since);
                    let _ = tokio::time::timeout_at(since + GRACE, self.has_room.notified()).await;
                }
            }
        }
        let (lost, keeps_seat) = mpsc::channel(1);
        let mut guests = self.guests();
        guests.arrivals += 1;
        let arrival = guests.arrivals;
        let guest = Guest { network, since: Some(Instant::now()), _keeps_seat: keeps_seat };
        guests.by_arrival.insert(arrival, guest);
        Some(Seat { lobby: self.clone(), arrival, lost })
    }

    /// If it is full: the guest that has kept the gateway waiting longest, if any has.
    fn oldest_if_full(&self) -> Option<Option<(u64, Instant)>> {
        let guests = &self.guests().by_arrival;
        let oldest = || guests.iter().find_map(|(arrival, guest)| Some((*arrival, guest.since?)));
        (guests.len() >= self.capacity).then(oldest)
    }

    /// Sends everyone away.
    pub fn clear(&self) {
        self.guests().by_arrival.clear();
    }
}

impl Seat {
    /// Counts the connections since the start.
    pub fn number(&self) -> u64 {
        self.arrival
    }

    /// Keeps the seat while a cluster's log takes the admission, whose token must not go undelivered.
    pub async fn keep_during<T>(&self, work: impl Future<Output = T>) -> T {
        let set = |since| {
            let mut guests = self.lobby.guests();
            guests
                .by_arrival
                .get_mut(&self.arrival)
                .and_then(|it| std::mem::replace(&mut it.since, since))
        };
        let since = set(None);
        let outcome = work.await;
        set(since);
        outcome
    }

    /// Ends when the seat has been given to another.
    pub async fn lost(&self) {
        self.lost.closed().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.lobby.guests().by_arrival.remove(&self.arrival);
        self.lobby.has_room.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_address_gets_only_its_share() {
        let balancer = "192.0.2.3".parse().unwrap();
        let (lobby, mut seats) = (Lobby::new(512, vec![balancer]), Vec::new());
        for _ in 0..=limits::UNAUTHENTICATED_PER_ADDRESS {
            seats.push(lobby.enter(balancer).await.unwrap());
        }
        let (crowd, other) = ("192.0.2.1".parse().unwrap(), "192.0.2.2".parse().unwrap());
        for _ in 0..limits::UNAUTHENTICATED_PER_ADDRESS {
            seats.push(lobby.enter(crowd).await.unwrap());
        }
        assert!(lobby.enter(crowd).await.is_none());
        assert!(lobby.enter(other).await.is_some());
        seats.pop();
        assert!(lobby.enter(crowd).await.is_some());
    }

    #[tokio::test]
    async fn one_that_waits_for_the_gateway_keeps_its_seat() {
        use futures_util::FutureExt;
        let (lobby, address) = (Lobby::new(2, Vec::new()), "192.0.2.1".parse().unwrap());
        let (first, second) =
            (lobby.enter(address).await.unwrap(), lobby.enter(address).await.unwrap());
        first.keep_during(lobby.enter(address)).await.unwrap();
        assert_eq!([&first, &second].map(|it| it.lost().now_or_never().is_some()), [false, true]);
    }
}
