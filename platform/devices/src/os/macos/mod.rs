//! macOS: AVFoundation, ScreenCaptureKit, Core Location, notifications and the battery.

#[cfg(feature = "capture")]
mod camera;
mod location;
#[cfg(feature = "capture")]
mod microphone;
mod permissions;
#[cfg(feature = "capture")]
mod pixels;
#[cfg(feature = "capture")]
mod screen;
#[cfg(feature = "capture")]
mod session;

use std::process::{Command, Stdio};

#[cfg(feature = "capture")]
pub(crate) use camera::{cameras, open_camera};
pub(crate) use location::watch_location;
#[cfg(feature = "capture")]
pub(crate) use microphone::{describe_microphone, open_microphone};
pub(crate) use permissions::{is_refused, read_consent};
#[cfg(feature = "capture")]
pub(crate) use screen::{describe_screens, open_screen};

use crate::battery::Battery;
use crate::error::{Context, Fault, Result};
use crate::job::Notify;

pub(crate) fn can_notify() -> bool {
    true
}

/// The notification framework serves only app bundles, so this goes through AppleScript. The text
/// is passed as arguments, and never becomes part of the script.
pub(crate) fn notify(job: &Notify) -> Result<()> {
    let sound = if job.silent { "" } else { " sound name \"default\"" };
    let show = format!("display notification (item 2 of argv) with title (item 1 of argv){sound}");
    let status = Command::new("/usr/bin/osascript")
        .args(["-e", "on run argv", "-e", &show, "-e", "end run", "--", &job.title, &job.body])
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .status()
        .context("cannot start osascript")?;
    if !status.success() {
        return Err(Fault::Unavailable.because("macOS did not show it; is the user logged in?"));
    }
    Ok(())
}

/// Reads a report such as `Now drawing from 'AC Power'` and ` -InternalBattery-0 (id=1) 87%; ...`.
pub(crate) fn battery() -> Option<Battery> {
    let report = Command::new("/usr/bin/pmset").args(["-g", "batt"]).output().ok()?.stdout;
    let report = String::from_utf8_lossy(&report);
    let line = report.lines().find(|line| line.contains("InternalBattery"))?;
    let percent: u8 = line.split_once('%')?.0.rsplit(char::is_whitespace).next()?.parse().ok()?;
    let on_mains = report.contains("'AC Power'");
    Some(Battery { level: f64::from(percent.min(100)) / 100.0, on_mains })
}
