//! Waits for a camera's automatic exposure, so that its first dark frames are never kept.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Source;
use crate::error::Result;
use crate::report;

/// After this, the scene is taken to be as dark or as restless as it looks.
const PATIENCE: Duration = Duration::from_secs(3);
/// Exposure moves slowly, so frames that follow each other directly look settled when they are not.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
const SAMPLES: usize = 4;
const DARK: f64 = 20.0;
const STEADY: f64 = 2.5;

/// Runs the camera for `delay`, and then until its brightness holds still.
pub(super) fn let_settle(camera: &mut dyn Source, delay: Duration) -> Result<()> {
    camera.refresh()?;
    report::expect_to_take(delay + PATIENCE);
    let started = Instant::now();
    let watching = SAMPLE_INTERVAL * (SAMPLES as u32 - 1);
    camera.idle_until(started + delay.saturating_sub(watching))?;
    let mut exposure = Exposure::default();
    loop {
        let is_new = camera.refresh()?;
        if is_new {
            exposure.observe(camera.frame().brightness());
        }
        if is_new && started.elapsed() >= delay && exposure.is_settled(started.elapsed()) {
            return Ok(());
        }
        camera.idle_until(Instant::now() + SAMPLE_INTERVAL)?;
    }
}

/// The brightness of the last few frames.
#[derive(Default)]
struct Exposure(VecDeque<f64>);

impl Exposure {
    fn observe(&mut self, brightness: f64) {
        self.0.push_front(brightness);
        self.0.truncate(SAMPLES);
    }

    fn is_settled(&self, running_for: Duration) -> bool {
        let darkest = self.0.iter().copied().fold(f64::INFINITY, f64::min);
        let brightest = self.0.iter().copied().fold(0.0, f64::max);
        let is_steady = self.0.len() == SAMPLES && darkest > DARK && brightest - darkest <= STEADY;
        is_steady || running_for >= PATIENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The number of the first sample at which the exposure counts as settled.
    fn settles_at(brightness: impl Fn(u32) -> f64) -> u32 {
        let mut exposure = Exposure::default();
        let settled = |&sample: &u32| {
            exposure.observe(brightness(sample));
            exposure.is_settled(SAMPLE_INTERVAL * sample)
        };
        (0..).find(settled).unwrap()
    }

    #[test]
    fn steady_darkness_and_a_slow_rise_are_both_waited_out() {
        let waking = |sample: u32| (f64::from(sample.saturating_sub(8)) * 12.0).clamp(2.0, 120.0);
        assert_eq!(waking(settles_at(waking)), 120.0);
    }

    #[test]
    fn a_ready_camera_is_quick_and_a_dark_room_still_gets_its_picture() {
        assert_eq!(settles_at(|_| 110.0), 3);
        assert_eq!(settles_at(|_| 3.0), 30);
    }
}
