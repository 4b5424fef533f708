//! `location.get`.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chela_devices::job::{Accuracy, Fix, Locate, Origin};
use chela_host::clock::now_ms;
use chela_protocol::commands::location::{
    self as wire, DesiredAccuracy, Location, LocationGet, LocationParams,
};
use chela_protocol::error::NodeErrorCode as Code;

use super::settings::LocationSource;
use super::{Codes, LocationSettings, describe, millis};
use crate::{Call, CommandError, Handler};

const CODES: Codes = Codes {
    unavailable: Code::LocationUnavailable,
    refused: Code::LocationPermissionRequired,
    timed_out: Code::LocationTimeout,
};
/// A coarse position is the nearest point of a grid, since noise could be averaged away.
const GRID_POINTS_PER_DEGREE: f64 = 50.0;
/// More than the way to that point.
const COARSE_METERS: f64 = 2000.0;

pub(super) struct Get {
    settings: LocationSettings,
    last: Mutex<Option<Remembered>>,
}

/// The last fix, for requests whose `maxAgeMs` lets it do again.
struct Remembered {
    fix: Fix,
    asked_for: Accuracy,
    received_ms: u64,
}

impl Remembered {
    fn serves(&self, accuracy: Accuracy, max_age: Duration, now_ms: u64) -> bool {
        // A provider's clock may be ahead of ours, and ours may have been set back.
        let since_received = now_ms.checked_sub(self.received_ms).map(Duration::from_millis);
        since_received.is_some_and(|age| age <= max_age)
            && self.fix.is_younger_than(max_age, now_ms)
            && (self.fix.is_precise()
                || (accuracy <= self.asked_for && accuracy != Accuracy::Precise))
    }
}

impl Get {
    pub fn new(settings: LocationSettings) -> Self {
        Self { settings, last: Mutex::default() }
    }

    fn last(&self) -> MutexGuard<'_, Option<Remembered>> {
        self.last.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn locate(&self, job: Locate, call: &Call) -> Result<Fix, CommandError> {
        let asked_for = job.accuracy;
        if let Some(last) = &*self.last()
            && job.max_age.is_some_and(|max_age| last.serves(asked_for, max_age, now_ms()))
        {
            return Ok(last.fix.clone());
        }
        let fix = CODES.run(job, call).await?.output;
        *self.last() = Some(Remembered { fix: fix.clone(), asked_for, received_ms: now_ms() });
        Ok(fix)
    }
}

impl Handler for Get {
    type Command = LocationGet;

    async fn run(&self, params: LocationParams, call: &Call) -> Result<Location, CommandError> {
        let accuracy = match params.desired_accuracy {
            _ if self.settings.coarse => Accuracy::Coarse,
            Some(DesiredAccuracy::Coarse) => Accuracy::Coarse,
            Some(DesiredAccuracy::Precise) => Accuracy::Precise,
            _ => Accuracy::Balanced,
        };
        describe(call, if accuracy == Accuracy::Coarse { "coarse location" } else { "location" });
        call.agent.begin("location enabled")?;
        let fix = match &self.settings.source {
            LocationSource::Fixed(place) => {
                // The owner's word is exact, unless they say otherwise.
                let accuracy_meters = place.accuracy_meters.or(Some(0.0));
                Fix { at_ms: now_ms(), accuracy_meters, ..place.clone() }
            }
            LocationSource::Providers(providers) => {
                let max_age = params.max_age_ms.filter(|&ms| ms >= 0.0);
                let job = Locate {
                    providers: providers.clone(),
                    accuracy,
                    max_age: max_age.map(|ms| Duration::from_millis(ms as u64)),
                    timeout: millis(params.timeout_ms, 10_000, [1000, 60_000]),
                };
                self.locate(job, call).await?
            }
        };
        Ok(result(if accuracy == Accuracy::Coarse { coarsened(&fix) } else { fix }))
    }
}

fn coarsened(fix: &Fix) -> Fix {
    let on_grid =
        |degrees: f64| (degrees * GRID_POINTS_PER_DEGREE).round() / GRID_POINTS_PER_DEGREE;
    Fix {
        lat: on_grid(fix.lat),
        lon: on_grid(fix.lon),
        accuracy_meters: Some(fix.accuracy_meters.unwrap_or(0.0).max(COARSE_METERS)),
        at_ms: fix.at_ms,
        origin: fix.origin,
        ..Fix::default()
    }
}

fn result(fix: Fix) -> Location {
    let time = jiff::Timestamp::from_millisecond(fix.at_ms as i64);
    Location {
        lat: fix.lat,
        lon: fix.lon,
        accuracy_meters: fix.accuracy_meters,
        altitude_meters: fix.altitude_meters,
        speed_mps: fix.speed_mps,
        heading_deg: fix.heading_deg,
        timestamp: time.ok().map(|time| format!("{time:.3}")),
        is_precise: Some(fix.is_precise()),
        source: Some(match fix.origin {
            Origin::Gps => wire::LocationSource::Gps,
            Origin::Wifi => wire::LocationSource::Wifi,
            Origin::Cell => wire::LocationSource::Cell,
            Origin::Unknown => wire::LocationSource::Unknown,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remembered_fix_serves_only_while_young_and_good_enough() {
        let fix = Fix { at_ms: 9_000, accuracy_meters: Some(500.0), ..Fix::default() };
        let last = Remembered { fix, asked_for: Accuracy::Coarse, received_ms: 10_000 };
        let five_seconds = Duration::from_secs(5);
        assert!(last.serves(Accuracy::Coarse, five_seconds, 14_000));
        assert!(!last.serves(Accuracy::Coarse, five_seconds, 14_001));
        assert!(!last.serves(Accuracy::Balanced, five_seconds, 11_000));
        assert!(!last.serves(Accuracy::Coarse, five_seconds, 9_500), "the clock was set back");
        let ahead = Remembered { fix: Fix { at_ms: 99_000, ..last.fix }, ..last };
        assert!(!ahead.serves(Accuracy::Coarse, five_seconds, 20_000));
    }
}
