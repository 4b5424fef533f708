//! The time that waits and codes are measured in.
//!
//! It begins as the wall clock, and then only ever passes: setting the system's clock does not move
//! it. Deadlines are stored in it, and turned into wall time for the wire.

use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use chela_host::clock::Boot;
use serde::{Deserialize, Serialize};

/// A smaller change of the wall clock goes unnoticed.
const STEP_MS: u64 = 1000;

/// One moment, on both clocks.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub wall_ms: u64,
    pub steady_ms: u64,
}

impl Now {
    /// Where the clock has never been set.
    pub fn at(ms: u64) -> Self {
        Self { wall_ms: ms, steady_ms: ms }
    }

    /// What the wall clock, as it is set now, shows at a steady time.
    pub fn wall_at(self, steady_ms: u64) -> u64 {
        steady_ms.saturating_add(self.wall_ms).saturating_sub(self.steady_ms)
    }
}

/// A reading that is stored, for the next start to go on from.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mark {
    steady_ms: u64,
    wall_ms: u64,
    boot: Option<Boot>,
}

impl Mark {
    fn after(&self, passed_ms: u64) -> Self {
        let later = |ms: u64| ms.saturating_add(passed_ms);
        let boot = self.boot.clone().map(|it| Boot { uptime_ms: later(it.uptime_ms), ..it });
        Self { steady_ms: later(self.steady_ms), wall_ms: later(self.wall_ms), boot }
    }

    /// The mark for a later reading. `otherwise_ms` has passed, unless the system knows better.
    fn followed_by(&self, wall_ms: u64, boot: Option<Boot>, otherwise_ms: u64) -> Self {
        let same_boot = self.boot.as_ref().zip(boot.as_ref()).filter(|(a, b)| a.id == b.id);
        // Uptime is coarse, so it may seem to have gone back a little. In a container it can restart.
        let counted = same_boot.filter(|(then, now)| then.uptime_ms <= now.uptime_ms + STEP_MS);
        let passed = counted.map(|(then, now)| now.uptime_ms.saturating_sub(then.uptime_ms));
        let expected = self.after(passed.unwrap_or(otherwise_ms));
        let was_set = expected.wall_ms.abs_diff(wall_ms) > STEP_MS;
        Self { wall_ms: if was_set { wall_ms } else { expected.wall_ms }, boot, ..expected }
    }

    /// After a reboot only the wall clock knows how long the gateway was down, and if that has gone
    /// back, no time is counted.
    fn resumed(&self, wall_ms: u64, boot: Option<Boot>) -> Self {
        self.followed_by(wall_ms, boot, wall_ms.saturating_sub(self.wall_ms))
    }
}

/// A mark, and when it was true.
pub struct Clock(Mutex<(Mark, Instant)>);

impl Clock {
    pub fn new(stored: Option<Mark>) -> Self {
        let (wall_ms, boot) = (chela_host::clock::now_ms(), Boot::read());
        let mark = match stored {
            Some(stored) => stored.resumed(wall_ms, boot),
            None => Mark { steady_ms: wall_ms, wall_ms, boot },
        };
        Self(Mutex::new((mark, Instant::now())))
    }

    /// For a cluster, whose log tells the time.
    pub fn from_zero() -> Self {
        let mark = Mark { steady_ms: 0, wall_ms: chela_host::clock::now_ms(), boot: Boot::read() };
        Self(Mutex::new((mark, Instant::now())))
    }

    /// Goes forward to `steady_ms`, unless it is past that. So all gateways keep the fastest one's time.
    pub fn advance_to(&self, steady_ms: u64) {
        let behind_ms = steady_ms.saturating_sub(self.now().steady_ms);
        let (mark, _) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        mark.steady_ms = mark.steady_ms.saturating_add(behind_ms);
    }

    pub fn now(&self) -> Now {
        self.read(|mark, passed_ms| Now {
            wall_ms: mark.wall_ms.saturating_add(passed_ms),
            steady_ms: mark.steady_ms.saturating_add(passed_ms),
        })
    }

    pub fn mark(&self) -> Mark {
        self.read(Mark::after)
    }

    fn read<T>(&self, view: impl FnOnce(&Mark, u64) -> T) -> T {
        let (mark, at) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (wall_ms, passed_ms) = (chela_host::clock::now_ms(), at.elapsed().as_millis() as u64);
        if mark.wall_ms.saturating_add(passed_ms).abs_diff(wall_ms) <= STEP_MS {
            return view(mark, passed_ms);
        }
        // The clock has been set, or the machine has slept, which `Instant` does not count.
        (*mark, *at) =
            (mark.after(passed_ms).followed_by(wall_ms, Boot::read(), 0), Instant::now());
        view(mark, 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000;

    #[test]
    fn time_that_passed_is_counted_and_a_set_clock_is_not() {
        let boot = |id: &str, hours| Some(Boot { id: id.into(), uptime_ms: hours * HOUR });
        let mark = Mark { steady_ms: 500 * HOUR, wall_ms: 100 * HOUR, boot: boot("a", 5) };
        for (what, wall_hours, boot, steady_hours) in [
            ("two hours of sleep or of being stopped", 102, boot("a", 7), 502),
            ("the same, with the clock set back", 50, boot("a", 7), 502),
            ("the same, with the clock set forward", 200, boot("a", 7), 502),
            ("a reboot", 103, boot("b", 1), 503),
            ("a reboot into the past", 50, boot("b", 9), 500),
            ("a new container", 103, boot("a", 0), 503),
            ("a system that does not count", 103, None, 503),
        ] {
            let later = mark.resumed(wall_hours * HOUR, boot);
            assert_eq!(
                (later.steady_ms, later.wall_ms),
                (steady_hours * HOUR, wall_hours * HOUR),
                "{what}"
            );
        }
    }
}
