//! Whether this gateway knows the latest records, and what it does when it may not.
//!
//! It writes a beat to the log twice a second. When one comes back, it has read all that was written
//! before that one was sent.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::watch;

pub const CUT_OFF: &str = "this gateway is cut off from NATS; use another, or try again";
/// How old its knowledge may be while a gateway serves requests.
pub const LEASE: Duration = Duration::from_secs(3);

/// How often [`Lookout::look`] is called. It counts in ticks, so a stall of its own misleads it less.
pub const TICK: Duration = Duration::from_millis(250);
/// A NATS server that has not passed a pulse for this long is left for the next.
const SILENT_TICKS: u32 = 6;
/// A beat that is only late has this long after the lease.
const GRACE_TICKS: u32 = 2;
/// After an election, one gateway is always back first.
const OUTRUN_TICKS: u32 = 4;
/// NATS takes up to 9 s to elect a leader. With the lease this makes 12 s.
const ELECTION_TICKS: u32 = 36;

#[derive(Default)]
pub struct Standing {
    lease: watch::Sender<Option<Instant>>,
    is_admitting: AtomicBool,
}

impl Standing {
    /// For a beat that has come back.
    pub fn confirm(&self, sent: Instant) {
        self.lease.send_replace(Some(sent + LEASE));
        self.is_admitting.fetch_or(self.is_in_touch(), Relaxed);
    }

    pub fn is_in_touch(&self) -> bool {
        self.lease.borrow().is_some_and(|until| Instant::now() < until)
    }

    pub async fn in_touch(&self) {
        let is_good = |lease: &Option<Instant>| lease.is_some_and(|until| Instant::now() < until);
        let _ = self.lease.subscribe().wait_for(is_good).await;
    }

    /// Until the next beat comes back. Returns whether that is news.
    pub fn cut_off(&self) -> bool {
        self.lease.send_replace(None);
        self.is_admitting.swap(false, Relaxed)
    }

    pub fn is_cut_off(&self) -> bool {
        !self.is_admitting.load(Relaxed)
    }
}

/// The pulses of one tick. They go through core NATS, which needs no leader.
#[derive(Default, Clone, Copy)]
pub struct Sight {
    pub own: bool,
    pub other: bool,
    pub other_in_touch: bool,
}

/// Tells a gateway that is cut off from a cluster whose NATS is electing a leader. In an election no
/// gateway could do better, so links stay open.
#[derive(Default)]
pub struct Lookout {
    without_own: u32,
    without_other: u32,
    out_of_touch: u32,
    outrun: u32,
}

#[derive(Debug, PartialEq)]
pub struct Advice {
    pub close_links: bool,
    pub try_another_server: bool,
}

impl Lookout {
    pub fn look(&mut self, sight: Sight, is_in_touch: bool, has_others: bool) -> Advice {
        let count = |ticks: u32, goes_on: bool| if goes_on { ticks.saturating_add(1) } else { 0 };
        self.without_own = count(self.without_own, !sight.own);
        self.without_other = count(self.without_other, has_others && !sight.other);
        self.out_of_touch = count(self.out_of_touch, !is_in_touch);
        self.outrun = if is_in_touch { 0 } else { self.outrun + u32::from(sight.other_in_touch) };

        let is_alone = self.without_own.max(self.without_other) >= SILENT_TICKS;
        let is_hopeless =
            is_alone || self.outrun >= OUTRUN_TICKS || self.out_of_touch >= ELECTION_TICKS;
        let close_links = self.out_of_touch >= GRACE_TICKS && is_hopeless;
        let is_due = |ticks: u32| ticks > 0 && ticks.is_multiple_of(SILENT_TICKS);
        let is_stuck = close_links && self.without_own == 0 && is_due(self.out_of_touch);
        Advice { close_links, try_another_server: self.without_own == SILENT_TICKS || is_stuck }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When links are first closed and another server is first tried, in ms from the trouble's start.
    fn reaction(own: bool, other: bool, other_in_touch: bool, has_others: bool) -> [u128; 2] {
        let mut lookout = Lookout::default();
        let advice = Vec::from_iter((1..100).map(|tick| {
            let sight = Sight { own, other, other_in_touch };
            ((TICK * tick).as_millis(), lookout.look(sight, TICK * tick <= LEASE, has_others))
        }));
        let first = |is: fn(&Advice) -> bool| advice.iter().find(|it| is(&it.1)).unwrap().0;
        [first(|it| it.close_links), first(|it| it.try_another_server)]
    }

    #[test]
    fn a_gateway_that_is_cut_off_closes_its_links_soon_and_one_in_an_election_late() {
        assert_eq!(reaction(false, false, false, true), [3500, 1500], "no NATS");
        assert_eq!(reaction(true, false, false, true), [3500, 4500], "its server is cut off");
        assert_eq!(reaction(true, true, true, true), [4000, 4500], "only it cannot write");
        assert_eq!(reaction(true, true, false, true), [12_000, 12_000], "an election");
        assert_eq!(reaction(true, false, false, false), [12_000, 12_000], "the same, alone");
    }
}
