//! Notices when the encoder's screen tuning is costing a clip its frames.

use std::time::Duration;

/// Turning a page or two is not worth giving the tuning up for.
const SLOW_IN_A_ROW: u8 = 3;

pub(super) struct Strain {
    slow: Duration,
    in_a_row: u8,
}

impl Strain {
    /// The camera tuning takes about as long as `key_frame` for any picture, so a frame that is late
    /// but not far slower than that would be late either way.
    pub fn new(key_frame: Duration, interval: Duration) -> Self {
        Self { slow: interval.max(key_frame * 2), in_a_row: 0 }
    }

    pub fn observe(&mut self, took: Duration) {
        self.in_a_row = if took > self.slow { self.in_a_row.saturating_add(1) } else { 0 };
    }

    pub fn is_too_much(&self) -> bool {
        self.in_a_row >= SLOW_IN_A_ROW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gives_up(key_frame_ms: u64, frames_ms: &[u64]) -> bool {
        let ms = Duration::from_millis;
        let mut strain = Strain::new(ms(key_frame_ms), ms(100));
        frames_ms.iter().any(|&took| {
            strain.observe(ms(took));
            strain.is_too_much()
        })
    }

    #[test]
    fn only_a_run_of_frames_that_the_tuning_makes_late_ends_it() {
        assert!(gives_up(25, &[20, 190, 190, 190]));
        assert!(!gives_up(25, &[190, 190, 20, 190, 190]));
        assert!(!gives_up(25, &[90, 90, 90]));
        assert!(!gives_up(120, &[190, 190, 190]));
    }
}
