//! Location from Core Location.

use std::convert::Infallible;
use std::time::Duration;

use objc2::rc::autoreleasepool;
use objc2_core_location::{CLLocation, CLLocationManager};
use objc2_foundation::{NSDate, NSRunLoop};

use super::permissions::{is_refused, refusal};
use crate::Permission;
use crate::error::Result;
use crate::job::{Accuracy, Fix, Origin};
use crate::location::FixSink;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) fn watch_location(accuracy: Accuracy, found: FixSink) -> Result<Infallible> {
    // SAFETY: the manager is made and used on this one thread, whose run loop is run below.
    let manager = unsafe {
        let manager = CLLocationManager::new();
        manager.setDesiredAccuracy(match accuracy {
            Accuracy::Coarse => 3000.0,
            Accuracy::Balanced => 100.0,
            Accuracy::Precise => 10.0,
        });
        manager.requestWhenInUseAuthorization();
        manager.startUpdatingLocation();
        manager
    };
    while !is_refused(Permission::Location) {
        autoreleasepool(|_| {
            let until = NSDate::dateWithTimeIntervalSinceNow(POLL_INTERVAL.as_secs_f64());
            NSRunLoop::currentRunLoop().runUntilDate(&until);
            // SAFETY: as above.
            unsafe { manager.location() }.and_then(|at| fix_from(&at)).into_iter().for_each(found);
        });
        // A run loop with nothing to wait for returns at once.
        std::thread::sleep(POLL_INTERVAL);
    }
    Err(refusal(Permission::Location))
}

/// A negative accuracy marks a value as invalid.
fn fix_from(location: &CLLocation) -> Option<Fix> {
    // SAFETY: these only read the properties of an immutable object.
    unsafe {
        (location.horizontalAccuracy() >= 0.0).then(|| Fix {
            lat: location.coordinate().latitude,
            lon: location.coordinate().longitude,
            accuracy_meters: Some(location.horizontalAccuracy()),
            altitude_meters: (location.verticalAccuracy() > 0.0).then(|| location.altitude()),
            speed_mps: Some(location.speed()),
            heading_deg: Some(location.course()),
            at_ms: (location.timestamp().timeIntervalSince1970() * 1000.0) as u64,
            origin: Origin::Unknown,
        })
    }
}
