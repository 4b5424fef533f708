//! Location from Windows.Devices.Geolocation.

use std::convert::Infallible;
use std::time::Duration;

use windows::Devices::Geolocation::{Geolocator, PositionAccuracy, PositionSource};
use windows::Win32::Foundation::E_ACCESSDENIED;

use super::refusal;
use crate::Permission;
use crate::error::{Fault, Result};
use crate::job::{Accuracy, Fix, FixSink, Origin};

/// From 1601, where Windows counts from, to 1970.
const EPOCH_OFFSET_MS: i64 = 11_644_473_600_000;
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) fn watch_location(accuracy: Accuracy, found: FixSink) -> Result<Infallible> {
    watch(accuracy, found).map_err(|error| match error.code() {
        E_ACCESSDENIED => refusal(Permission::Location),
        _ => Fault::Unavailable.because(format!("the Windows location service failed: {error}")),
    })
}

fn watch(accuracy: Accuracy, found: FixSink) -> windows::core::Result<Infallible> {
    let locator = Geolocator::new()?;
    let is_precise = accuracy == Accuracy::Precise;
    let level = if is_precise { PositionAccuracy::High } else { PositionAccuracy::Default };
    locator.SetDesiredAccuracy(level)?;
    loop {
        let place = locator.GetGeopositionAsync()?.join()?.Coordinate()?;
        let point = place.Point()?.Position()?;
        let has_altitude = place.AltitudeAccuracy().and_then(|meters| meters.Value()).is_ok();
        found(Fix {
            lat: point.Latitude,
            lon: point.Longitude,
            accuracy_meters: place.Accuracy().ok(),
            altitude_meters: has_altitude.then_some(point.Altitude),
            speed_mps: place.Speed().and_then(|speed| speed.Value()).ok(),
            heading_deg: place.Heading().and_then(|heading| heading.Value()).ok(),
            at_ms: (place.Timestamp()?.UniversalTime / 10_000 - EPOCH_OFFSET_MS).max(0) as u64,
            origin: match place.PositionSource() {
                Ok(PositionSource::Satellite) => Origin::Gps,
                Ok(PositionSource::WiFi) => Origin::Wifi,
                Ok(PositionSource::Cellular) => Origin::Cell,
                _ => Origin::Unknown,
            },
        });
        std::thread::sleep(POLL_INTERVAL);
    }
}
