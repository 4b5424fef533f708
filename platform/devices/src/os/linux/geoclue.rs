//! Location from GeoClue, on the system bus.

use std::collections::HashMap;
use std::convert::Infallible;

use zbus::blocking::{Connection, Proxy};
use zbus::zvariant::{OwnedObjectPath, OwnedValue, Value};

use super::session::error_name;
use crate::error::{Fault, Result};
use crate::job::{Accuracy, Fix, Origin};
use crate::location::FixSink;

const SERVICE: &str = "org.freedesktop.GeoClue2";
const CLIENT: &str = "org.freedesktop.GeoClue2.Client";
const PROPERTIES: &str = "org.freedesktop.DBus.Properties";

pub(crate) fn watch_location(accuracy: Accuracy, found: FixSink) -> Result<Infallible> {
    Err(match watch(accuracy, found) {
        Err(error) if error_name(&error).ends_with(".AccessDenied") => Fault::Refused.because(
            "GeoClue refused; switch location services on, or give `[chela]` the lines \
             `allowed=true`, `system=true` and `users=` in /etc/geoclue/geoclue.conf",
        ),
        Err(error) => Fault::Unavailable.because(format!("cannot reach GeoClue: {error}")),
        Ok(()) => Fault::Unavailable.because("lost the connection to GeoClue"),
    })
}

fn watch(accuracy: Accuracy, found: FixSink) -> zbus::Result<()> {
    let bus = Connection::system()?;
    let manager =
        Proxy::new(&bus, SERVICE, "/org/freedesktop/GeoClue2/Manager", format!("{SERVICE}.Manager"))?;
    // This blocks for as long as GeoClue waits for an agent. The search's own deadline covers it.
    let path: OwnedObjectPath = manager.call("GetClient", &())?;
    let level: u32 = match accuracy {
        Accuracy::Coarse => 4,
        Accuracy::Balanced => 6,
        Accuracy::Precise => 8,
    };
    for (name, value) in [("DesktopId", "chela".into()), ("RequestedAccuracyLevel", level.into())] {
        let setting: (_, _, Value) = (CLIENT, name, value);
        bus.call_method(Some(SERVICE), &path, Some(PROPERTIES), "Set", &setting)?;
    }
    let client = Proxy::new(&bus, SERVICE, &path, CLIENT)?;
    let updates = client.receive_signal("LocationUpdated")?;
    client.call::<_, _, ()>("Start", &())?;
    for update in updates {
        let (_old, new): (OwnedObjectPath, OwnedObjectPath) = update.body().deserialize()?;
        let interface = format!("{SERVICE}.Location");
        // A location that has been replaced meanwhile is gone, and its successor is on its way.
        if let Ok(reply) = bus.call_method(Some(SERVICE), &new, Some(PROPERTIES), "GetAll", &interface)
        {
            fix_from(&reply.body().deserialize()?).into_iter().for_each(found);
        }
    }
    Ok(())
}

fn fix_from(location: &HashMap<String, OwnedValue>) -> Option<Fix> {
    let number = |name: &str| location.get(name)?.downcast_ref::<f64>().ok();
    let time = location.get("Timestamp")?.try_clone().ok()?;
    let (seconds, microseconds): (u64, u64) = time.try_into().ok()?;
    let description = location.get("Description").and_then(|text| text.downcast_ref::<&str>().ok());
    let origin = match description.unwrap_or_default() {
        text if text.contains("GPS") => Origin::Gps,
        text if text.contains("WiFi") => Origin::Wifi,
        text if text.contains("3GPP") => Origin::Cell,
        _ => Origin::Unknown,
    };
    Some(Fix {
        lat: number("Latitude")?,
        lon: number("Longitude")?,
        accuracy_meters: number("Accuracy"),
        altitude_meters: number("Altitude"),
        speed_mps: number("Speed"),
        heading_deg: number("Heading"),
        at_ms: seconds.saturating_mul(1000).saturating_add(microseconds / 1000),
        origin,
    })
}
