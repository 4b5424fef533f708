//! Location from GeoClue, on the system bus.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use zbus::blocking::{Connection, Proxy};
use zbus::zvariant::{OwnedObjectPath, OwnedValue, Value};

use super::session::error_name;
use crate::error::{Fault, Result};
use crate::job::{Accuracy, Fix, FixSink, Origin};

const SERVICE: &str = "org.freedesktop.GeoClue2";
const CLIENT: &str = "org.freedesktop.GeoClue2.Client";
const PROPERTIES: &str = "org.freedesktop.DBus.Properties";

/// GeoClue starts each source whose accuracy is at most the level asked for. So only the top level
/// starts a GPS receiver, and it starts all the others too.
const EXACT: u32 = 8;
/// At this level GeoClue tells no service which networks are near.
const CITY: u32 = 4;
/// How long a coarse request does without a GPS receiver.
const HEAD_START: Duration = Duration::from_secs(2);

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
    let manager = Proxy::new(
        &bus,
        SERVICE,
        "/org/freedesktop/GeoClue2/Manager",
        format!("{SERVICE}.Manager"),
    )?;
    // This blocks for as long as GeoClue waits for an agent. The search's own deadline covers it.
    let path: OwnedObjectPath = manager.call("GetClient", &())?;
    let client = Proxy::new(&bus, SERVICE, path, CLIENT)?;
    set(&client, "DesktopId", "chela".into())?;
    let updates = client.receive_signal("LocationUpdated")?;
    if accuracy == Accuracy::Coarse {
        start(&client, CITY)?;
        let client = client.clone();
        std::thread::Builder::new().spawn(move || fall_back_on_gps(&manager, &client))?;
    } else {
        start(&client, EXACT)?;
    }
    for update in updates {
        let (_old, new): (OwnedObjectPath, OwnedObjectPath) = update.body().deserialize()?;
        let interface = format!("{SERVICE}.Location");
        // A location that has been replaced meanwhile is gone, and its successor is on its way.
        if let Ok(reply) =
            bus.call_method(Some(SERVICE), &new, Some(PROPERTIES), "GetAll", &interface)
        {
            fix_from(&reply.body().deserialize()?).into_iter().for_each(found);
        }
    }
    Ok(())
}

fn set(client: &Proxy, name: &str, value: Value) -> zbus::Result<()> {
    let setting = (CLIENT, name, value);
    client
        .connection()
        .call_method(Some(SERVICE), client.path(), Some(PROPERTIES), "Set", &setting)
        .map(drop)
}

fn start(client: &Proxy, level: u32) -> zbus::Result<()> {
    set(client, "RequestedAccuracyLevel", level.into())?;
    client.call("Start", &())
}

/// A search ends with its first good fix, so this gets its turn only if the others have none.
fn fall_back_on_gps(manager: &Proxy, client: &Proxy) -> zbus::Result<()> {
    loop {
        std::thread::sleep(HEAD_START);
        if manager.get_property::<u32>("AvailableAccuracyLevel")? >= EXACT {
            client.call::<_, _, ()>("Stop", &())?;
            return start(client, EXACT);
        }
    }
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
