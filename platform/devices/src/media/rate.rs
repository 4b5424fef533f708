//! Spreads a clip's bytes over its length: first by coarser quantising, then by dropping frames.

use std::time::Duration;

/// The quantiser while there is room. Small text is still sharp at it.
pub(super) const BEST_QP: u8 = 26;
/// Past this, fewer frames are of more use than worse ones.
pub(super) const WORST_QP: u8 = 40;
const LAST_RESORT_QP: u8 = 51;
/// The part of the budget that the first picture may take.
const OPENING_SHARE: f64 = 0.35;

pub(super) struct Rate {
    budget: usize,
    length: Duration,
    spent: usize,
    /// The time and size of the last frame, not counting the size of the first.
    last: (Duration, usize),
    pub qp: u8,
}

impl Rate {
    pub fn opening_allowance(budget: usize) -> usize {
        (budget as f64 * OPENING_SHARE) as usize
    }

    /// Starts after a first picture of `spent` bytes at `qp`.
    pub fn new(budget: usize, length: Duration, spent: usize, qp: u8) -> Self {
        Self { budget, length, spent, last: (Duration::ZERO, 0), qp }
    }

    /// Whether a frame like the last would leave the rest of the clip its share.
    pub fn has_room_at(&self, time: Duration) -> bool {
        let share = OPENING_SHARE + (1.0 - OPENING_SHARE) * time.div_duration_f64(self.length);
        (self.spent + self.last.1) as f64 <= self.budget as f64 * share
    }

    /// Counts a frame in. `false` means that it does not fit and must be thrown away.
    pub fn spend(&mut self, time: Duration, bytes: usize, interval: Duration) -> bool {
        if self.spent + bytes > self.budget {
            self.qp = (self.qp + 6).min(LAST_RESORT_QP);
            return false;
        }
        // A frame that comes after a pause may use what the pause saved, unless the pause was forced.
        let was_held_back = !self.has_room_at(time.saturating_sub(interval));
        let covers = if was_held_back { interval } else { time.saturating_sub(self.last.0) };
        let time_left = self.length.saturating_sub(self.last.0).max(interval);
        let fair = (self.budget - self.spent) as f64 * covers.div_duration_f64(time_left);
        let excess = bytes as f64 / fair.max(1.0);
        if excess > 1.1 {
            // Six steps halve a frame. Going half of the way keeps one odd frame from mattering.
            let steps = (3.0 * excess.log2()).clamp(1.0, 4.0) as u8;
            self.qp = (self.qp + steps).min(WORST_QP.max(self.qp));
        } else if excess < 0.7 {
            self.qp = (self.qp - 1).max(BEST_QP);
        }
        self.spent += bytes;
        self.last = (time, bytes);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(100);

    /// Plays 10 s whose frames take `bytes` at the best quality. Gives the kept frames' numbers.
    fn play(budget: usize, bytes: f64) -> (Rate, Vec<u32>) {
        let mut rate = Rate::new(budget, INTERVAL * 100, budget / 4, BEST_QP);
        let kept = (1..100).filter(|&frame| {
            let bytes = bytes / 2f64.powf(f64::from(rate.qp - BEST_QP) / 6.0);
            let time = INTERVAL * frame;
            rate.has_room_at(time) && rate.spend(time, bytes as usize, INTERVAL)
        });
        let kept = kept.collect();
        (rate, kept)
    }

    #[test]
    fn with_room_every_frame_is_kept_at_the_best_quality() {
        let (rate, kept) = play(1_000_000, 5_000.0);
        assert_eq!((rate.qp, kept.len()), (BEST_QP, 99));
    }

    #[test]
    fn quality_goes_before_frames_do() {
        let (rate, kept) = play(1_000_000, 20_000.0);
        assert!(rate.qp > BEST_QP && rate.spent <= 1_000_000);
        assert_eq!(kept.len(), 99);
    }

    #[test]
    fn when_frames_must_go_the_rest_cover_the_whole_clip() {
        let (rate, kept) = play(1_000_000, 200_000.0);
        assert!(rate.spent <= 1_000_000);
        assert!(kept.len() < 30 && kept[kept.len() - 1] > 90, "{kept:?}");
    }
}
