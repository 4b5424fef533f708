//! Collects a microphone's samples while the picture is recorded.

use std::any::Any;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::error::{Fault, Result};
use crate::media::aac::Sound;

/// How long after the end of the clip its last samples may arrive.
const LATENCY_ALLOWED: Duration = Duration::from_secs(2);

/// The end that a back end writes to, from any thread.
#[derive(Clone)]
pub(crate) struct TapeHead(Arc<Reel>);

struct Reel {
    rate: u32,
    capacity: usize,
    samples: Mutex<Vec<f32>>,
    filled: Condvar,
}

impl Reel {
    fn samples(&self) -> MutexGuard<'_, Vec<f32>> {
        self.samples.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl TapeHead {
    pub fn new(rate: u32, length: Duration) -> Self {
        let capacity = (length.as_secs_f64() * f64::from(rate)) as usize;
        Self(Arc::new(Reel { rate, capacity, samples: Mutex::default(), filled: Condvar::new() }))
    }

    /// Adds mono samples. What goes beyond the tape's length is dropped.
    pub fn write(&self, new: impl Iterator<Item = f32>) {
        let mut samples = self.0.samples();
        let room = self.0.capacity - samples.len();
        samples.extend(new.take(room));
        if samples.len() == self.0.capacity {
            self.0.filled.notify_all();
        }
    }

    /// Dropping `stream` must close the microphone.
    pub fn into_tape(self, stream: impl Any) -> Tape {
        Tape { reel: self.0, _stream: Box::new(stream) }
    }
}

pub(crate) struct Tape {
    reel: Arc<Reel>,
    _stream: Box<dyn Any>,
}

impl Tape {
    /// Forgets what came before the clip's first frame.
    pub(super) fn rewind(&self) {
        self.reel.samples().clear();
    }

    /// Waits for the sound up to `end`. A microphone that gave out early is followed by silence.
    pub(super) fn finish(self, end: Instant) -> Result<Sound> {
        let Reel { rate, capacity, filled, .. } = &*self.reel;
        let patience = end.saturating_duration_since(Instant::now()) + LATENCY_ALLOWED;
        let (mut held, _) = filled
            .wait_timeout_while(self.reel.samples(), patience, |held| held.len() < *capacity)
            .unwrap_or_else(PoisonError::into_inner);
        let mut samples = std::mem::take(&mut *held);
        // Closing the microphone may wait for a back end's thread, which may want the lock.
        drop(held);
        if samples.is_empty() {
            return Err(Fault::Unavailable.because("the microphone delivered no sound"));
        }
        samples.resize(*capacity, 0.0);
        Ok(Sound { rate: *rate, samples })
    }
}
