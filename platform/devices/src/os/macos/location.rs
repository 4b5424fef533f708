//! Location from Core Location.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use objc2::rc::{Retained, autoreleasepool};
use objc2::runtime::{NSObject, NSObjectProtocol, ProtocolObject};
use objc2::{ClassType, define_class, msg_send};
use objc2_core_location::{
    CLAuthorizationStatus, CLLocation, CLLocationManager, CLLocationManagerDelegate,
};
use objc2_foundation::{NSArray, NSDate, NSError, NSRunLoop};

use crate::error::Result;
use crate::job::{Accuracy, Fix, FixSink, Origin};
use crate::{Consent, Permission, consent};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

define_class!(
    /// A manager needs a delegate in order to ask and to update. The results are read from the
    /// manager itself.
    // SAFETY: `NSObject` asks nothing of a subclass, and this one has no `Drop`.
    #[unsafe(super(NSObject))]
    struct Listener;

    // SAFETY: `NSObject` implements the protocol.
    unsafe impl NSObjectProtocol for Listener {}

    // SAFETY: each method has the types that the protocol declares.
    unsafe impl CLLocationManagerDelegate for Listener {
        #[unsafe(method(locationManagerDidChangeAuthorization:))]
        fn answered(&self, _: &CLLocationManager) {}

        #[unsafe(method(locationManager:didUpdateLocations:))]
        fn updated(&self, _: &CLLocationManager, _: &NSArray<CLLocation>) {}

        #[unsafe(method(locationManager:didFailWithError:))]
        fn failed(&self, _: &CLLocationManager, _: &NSError) {}
    }
);

/// A manager that is updating. It is served by the run loop of the thread that made it.
struct Updates {
    manager: Retained<CLLocationManager>,
    /// The manager does not keep its delegate alive.
    _listener: Retained<Listener>,
}

impl Updates {
    /// Has macOS ask the user, if it has not yet.
    fn start(accuracy: Accuracy) -> Self {
        // SAFETY: `new` takes nothing, and the manager cannot leave this thread.
        unsafe {
            let listener: Retained<Listener> = msg_send![Listener::class(), new];
            let manager = CLLocationManager::new();
            manager.setDelegate(Some(ProtocolObject::from_ref(&*listener)));
            manager.setDesiredAccuracy(match accuracy {
                Accuracy::Coarse => 3000.0,
                Accuracy::Balanced => 100.0,
                Accuracy::Precise => 10.0,
            });
            manager.requestWhenInUseAuthorization();
            manager.startUpdatingLocation();
            Self { manager, _listener: listener }
        }
    }

    fn consent(&self) -> Consent {
        // SAFETY: this only reads a property.
        match consent_from(unsafe { self.manager.authorizationStatus() }) {
            // A new manager says so until the location service has answered it.
            Consent::NotAsked => consent_so_far(),
            known => known,
        }
    }

    fn await_consent(&self, patience: Duration) -> Consent {
        let started = Instant::now();
        while self.consent() == Consent::NotAsked && started.elapsed() < patience {
            serve_run_loop();
        }
        self.consent()
    }
}

fn serve_run_loop() {
    let started = Instant::now();
    autoreleasepool(|_| {
        let until = NSDate::dateWithTimeIntervalSinceNow(POLL_INTERVAL.as_secs_f64());
        NSRunLoop::currentRunLoop().runUntilDate(&until);
    });
    // A run loop with nothing to wait for returns at once.
    std::thread::sleep(POLL_INTERVAL.saturating_sub(started.elapsed()));
}

pub(super) fn consent_so_far() -> Consent {
    #[expect(deprecated, reason = "its successor needs a manager whose run loop has run")]
    // SAFETY: this class method takes nothing.
    consent_from(unsafe { CLLocationManager::authorizationStatus_class() })
}

pub(super) fn ask_for_consent(patience: Duration) -> Consent {
    Updates::start(Accuracy::Coarse).await_consent(patience)
}

fn consent_from(status: CLAuthorizationStatus) -> Consent {
    match status {
        CLAuthorizationStatus::NotDetermined => Consent::NotAsked,
        CLAuthorizationStatus::Restricted => Consent::Restricted,
        CLAuthorizationStatus::Denied => Consent::Denied,
        _ => Consent::Given,
    }
}

pub(crate) fn watch_location(accuracy: Accuracy, found: FixSink) -> Result<Infallible> {
    let updates = Updates::start(accuracy);
    updates.await_consent(consent::PATIENCE).check(Permission::Location)?;
    // SAFETY: it takes nothing. Updates that began before the answer may have been turned down.
    unsafe { updates.manager.startUpdatingLocation() };
    loop {
        serve_run_loop();
        updates.consent().check(Permission::Location)?;
        // SAFETY: this only reads a property.
        let fix = autoreleasepool(|_| fix_from(&*unsafe { updates.manager.location() }?));
        fix.into_iter().for_each(found);
    }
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
