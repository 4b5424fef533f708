//! Notifications, through the desktop's D-Bus service.

use std::collections::HashMap;
use std::path::Path;

use zbus::blocking::Proxy;
use zbus::zvariant::Value;

use super::session;
use crate::error::{Context, Result};
use crate::job::{Notify, Urgency};

const SERVICE: &str = "org.freedesktop.Notifications";
const DEFAULT_EXPIRY: i32 = -1;

pub(crate) fn can_notify() -> bool {
    std::env::var_os("DBUS_SESSION_BUS_ADDRESS").is_some()
        || Path::new("/usr/share/dbus-1/session.conf").exists()
        || session::runtime_dir().join("bus").exists()
}

pub(crate) fn notify(job: &Notify) -> Result<()> {
    show(job).context("no desktop took the notification; is the node's user logged in to one?")
}

fn show(job: &Notify) -> zbus::Result<()> {
    let desktop = Proxy::new(&session::bus()?, SERVICE, "/org/freedesktop/Notifications", SERVICE)?;
    let abilities: Vec<String> = desktop.call("GetCapabilities", &())?;
    let body = if abilities.iter().any(|ability| ability == "body-markup") {
        job.body.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
    } else {
        job.body.clone()
    };
    let urgency: u8 = match job.urgency {
        Urgency::Low => 0,
        Urgency::Normal => 1,
        Urgency::Critical => 2,
    };
    let hints =
        HashMap::from([("urgency", Value::from(urgency)), ("suppress-sound", job.silent.into())]);
    let (replaces, icon, actions) = (0u32, "", Vec::<&str>::new());
    let notice = ("chela", replaces, icon, &job.title, body, actions, hints, DEFAULT_EXPIRY);
    desktop.call("Notify", &notice).map(|_id: u32| ())
}
