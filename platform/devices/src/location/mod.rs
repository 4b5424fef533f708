//! Asks every provider at once, and picks a fix that is fresh and accurate enough.

mod gpsd;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use chela_host::clock::now_ms;

use crate::error::{Context, DeviceError, Fault, Result};
use crate::job::{Accuracy, Fix, Locate, Provider};
use crate::os::consent_state;
use crate::{Consent, Permission, consent, os, report};

/// The accuracy from which OpenClaw calls a fix precise.
const PRECISE_METERS: f64 = 100.0;
/// Some 10 000 years, and still within what a calendar library can print.
const LAST_PLAUSIBLE_MS: u64 = 250_000_000_000_000;

impl Fix {
    pub fn is_precise(&self) -> bool {
        let from_satellites = self.origin == crate::job::Origin::Gps;
        self.accuracy_meters.map_or(from_satellites, |meters| meters <= PRECISE_METERS)
    }

    pub fn is_younger_than(&self, max_age: Duration, now_ms: u64) -> bool {
        u128::from(now_ms.saturating_sub(self.at_ms)) <= max_age.as_millis()
    }

    /// Drops what a provider uses to say "unknown". `None` means that the fix is nowhere on Earth.
    fn checked(self) -> Option<Self> {
        let on_earth = self.lat.abs() <= 90.0 && self.lon.abs() <= 180.0;
        let known = |value: Option<f64>, least: f64| value.filter(|v| v.is_finite() && *v >= least);
        (on_earth && self.at_ms < LAST_PLAUSIBLE_MS).then(|| Self {
            accuracy_meters: known(self.accuracy_meters, 0.0),
            altitude_meters: known(self.altitude_meters, -20_000.0),
            speed_mps: known(self.speed_mps, 0.0),
            heading_deg: known(self.heading_deg, 0.0),
            ..self
        })
    }
}

pub(crate) fn locate(job: &Locate) -> Result<Fix> {
    // The time that the user takes over the system's question is not the search's.
    let will_ask = job.providers.contains(&Provider::System)
        && consent_state::of(Permission::Location) == Consent::NotAsked;
    let timeout = job.timeout + if will_ask { consent::PATIENCE } else { Duration::ZERO };
    report::expect_to_take(timeout);
    let deadline = Instant::now() + timeout;
    let mut search = Search::new(job, now_ms());
    let (events, inbox) = mpsc::sync_channel(16);
    for provider in job.providers.clone() {
        let (events, accuracy) = (events.clone(), job.accuracy);
        // A provider that hangs keeps only its thread, which ends with the process.
        let watch = move || {
            let found = |fix| drop(events.send(Ok(fix)));
            let Err(error) = match provider {
                Provider::Gpsd(address) => gpsd::watch(&address, &found),
                Provider::System => os::watch_location(accuracy, &found),
            };
            let _ = events.send(Err(error));
        };
        std::thread::Builder::new().spawn(watch).context("cannot start a thread")?;
    }
    drop(events);
    loop {
        let Some(left) = deadline.checked_duration_since(Instant::now()) else {
            return search.give_up(true, now_ms());
        };
        match inbox.recv_timeout(left) {
            Ok(Ok(fix)) => {
                if let Some(fix) = search.offer(fix, now_ms()) {
                    return Ok(fix);
                }
            }
            Ok(Err(error)) => search.failures.push(error),
            Err(why) => return search.give_up(why == RecvTimeoutError::Timeout, now_ms()),
        }
    }
}

struct Search<'a> {
    job: &'a Locate,
    asked_at_ms: u64,
    /// The best fix so far that is less accurate than was asked for.
    fallback: Option<Fix>,
    saw_stale: bool,
    failures: Vec<DeviceError>,
}

impl<'a> Search<'a> {
    fn new(job: &'a Locate, asked_at_ms: u64) -> Self {
        Self { job, asked_at_ms, fallback: None, saw_stale: false, failures: Vec::new() }
    }

    /// A fix made after the request is fresh at any `max_age`, or 0 could never be met.
    fn is_fresh(&self, fix: &Fix, now_ms: u64) -> bool {
        fix.at_ms >= self.asked_at_ms
            || self.job.max_age.is_none_or(|max_age| fix.is_younger_than(max_age, now_ms))
    }

    /// Returns the fix if the search can end with it.
    fn offer(&mut self, fix: Fix, now_ms: u64) -> Option<Fix> {
        let fix = fix.checked()?;
        if !self.is_fresh(&fix, now_ms) {
            self.saw_stale = true;
            return None;
        }
        if self.job.accuracy != Accuracy::Precise || fix.is_precise() {
            return Some(fix);
        }
        let radius = |fix: &Fix| fix.accuracy_meters.unwrap_or(f64::INFINITY);
        if self.fallback.as_ref().is_none_or(|best| radius(&fix) <= radius(best)) {
            self.fallback = Some(fix);
        }
        None
    }

    fn give_up(mut self, timed_out: bool, now_ms: u64) -> Result<Fix> {
        if let Some(fix) = self.fallback.take().filter(|fix| self.is_fresh(fix, now_ms)) {
            return Ok(fix);
        }
        let mut reasons = Vec::new();
        if self.saw_stale {
            reasons
                .push("every fix was older than maxAgeMs; allow more, or check the clock".into());
        } else if timed_out {
            let waited = self.job.timeout.as_millis();
            reasons.push(format!("no fix came within {waited} ms; allow a longer timeoutMs"));
        }
        let fault = if timed_out {
            Fault::TimedOut
        } else if self.failures.iter().any(|failure| failure.fault == Fault::Refused) {
            Fault::Refused
        } else {
            Fault::Unavailable
        };
        reasons.extend(self.failures.into_iter().map(|failure| failure.message));
        Err(fault.because(reasons.join("; ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(accuracy: Accuracy, max_age_ms: Option<u64>) -> Locate {
        let max_age = max_age_ms.map(Duration::from_millis);
        Locate { providers: Vec::new(), accuracy, max_age, timeout: Duration::from_secs(1) }
    }

    fn fix(at_ms: u64, accuracy: f64) -> Fix {
        Fix { lat: 1.0, lon: 2.0, at_ms, accuracy_meters: Some(accuracy), ..Fix::default() }
    }

    #[test]
    fn a_fix_older_than_asked_is_never_returned() {
        let job = job(Accuracy::Precise, Some(500));
        let mut search = Search::new(&job, 10_000);
        assert_eq!(search.offer(fix(9_499, 5.0), 10_000), None);
        // Fresh when it came, but not by the time that nothing better has turned up.
        assert_eq!(search.offer(fix(9_900, 5000.0), 10_000), None);
        let error = search.give_up(true, 11_000).unwrap_err();
        assert_eq!(error.fault, Fault::TimedOut);
        assert!(error.message.contains("maxAgeMs"), "{error}");
    }

    #[test]
    fn an_age_of_zero_takes_a_fix_made_after_the_request() {
        let job = job(Accuracy::Balanced, Some(0));
        let mut search = Search::new(&job, 10_000);
        assert_eq!(search.offer(fix(9_999, 5.0), 10_001), None);
        assert_eq!(search.offer(fix(10_500, 5.0), 10_700), Some(fix(10_500, 5.0)));
    }

    #[test]
    fn a_precise_request_waits_and_then_settles_for_the_best() {
        let job = job(Accuracy::Precise, None);
        let mut search = Search::new(&job, 0);
        for meters in [3000.0, 400.0, 900.0] {
            assert_eq!(search.offer(fix(1, meters), 1), None);
        }
        assert_eq!(search.offer(fix(1, 100.0), 1), Some(fix(1, 100.0)));
        assert_eq!(search.give_up(true, 2), Ok(fix(1, 400.0)));
    }

    #[test]
    fn unknown_and_impossible_values_are_dropped() {
        let unknown = Fix {
            speed_mps: Some(-1.0),
            heading_deg: Some(f64::NAN),
            altitude_meters: Some(f64::MIN),
            ..fix(1, 5.0)
        };
        assert_eq!(unknown.checked(), Some(fix(1, 5.0)));
        assert_eq!(Fix { lat: 90.5, ..fix(1, 5.0) }.checked(), None);
        assert_eq!(Fix { lon: f64::NAN, ..fix(1, 5.0) }.checked(), None);
    }
}
