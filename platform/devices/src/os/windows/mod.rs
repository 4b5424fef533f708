//! Windows: capture, permissions, location, notifications and the battery.

#[cfg(feature = "capture")]
mod camera;
#[cfg(feature = "capture")]
mod library;
mod location;
#[cfg(feature = "capture")]
mod microphone;
#[cfg(feature = "capture")]
mod screen;

#[cfg(feature = "capture")]
pub(crate) use camera::{cameras, open_camera};
pub(crate) use location::watch_location;
#[cfg(feature = "capture")]
pub(crate) use microphone::{describe_microphone, open_microphone};
#[cfg(feature = "capture")]
pub(crate) use screen::{describe_screens, open_screen};
use windows::Security::Authorization::AppCapabilityAccess::{
    AppCapability, AppCapabilityAccessStatus as Access,
};
use windows::UI::Notifications::{
    NotificationSetting, ToastNotification, ToastNotificationManager, ToastTemplateType,
};
use windows::Win32::System::Power::{GetSystemPowerStatus, SYSTEM_POWER_STATUS};
use windows::core::{HSTRING, h};

use crate::Permission;
use crate::battery::Battery;
use crate::error::{Context, DeviceError, Fault, Result};
use crate::job::Notify;

pub(crate) fn is_refused(permission: Permission) -> bool {
    let capability = match permission {
        Permission::Camera => h!("webcam"),
        Permission::Microphone => h!("microphone"),
        Permission::Location => h!("location"),
        // A desktop program needs no leave to read the screen.
        Permission::Screen => return false,
    };
    let access = AppCapability::Create(capability).and_then(|capability| capability.CheckAccess());
    matches!(access, Ok(Access::DeniedByUser | Access::DeniedBySystem))
}

/// Windows does not prompt on behalf of a desktop program; its switches are all there is.
#[cfg(feature = "capture")]
pub(crate) fn obtain(permission: Permission) -> Result<()> {
    if is_refused(permission) { Err(refusal(permission)) } else { Ok(()) }
}

pub(crate) fn refusal(permission: Permission) -> DeviceError {
    let (fault, page) = match permission {
        Permission::Camera => (Fault::Refused, "Camera"),
        Permission::Screen => (Fault::Refused, "Screenshots"),
        Permission::Microphone => (Fault::MicrophoneRefused, "Microphone"),
        Permission::Location => (Fault::Refused, "Location"),
    };
    fault.because(format!(
        "Windows refused access; allow it for desktop apps in Settings > Privacy & security > {page}"
    ))
}

pub(crate) fn can_notify() -> bool {
    true
}

pub(crate) fn notify(job: &Notify) -> Result<()> {
    if show_toast(job).context("Windows did not show the notification")? {
        return Ok(());
    }
    Err(Fault::Refused.because("notifications are off; turn them on in Settings > System"))
}

/// `false` means that the user has switched them off.
fn show_toast(job: &Notify) -> windows::core::Result<bool> {
    // A toast must come from an app with a Start menu entry. PowerShell has one everywhere.
    let sender =
        h!(r"{1AC14E77-02E7-4E5D-B744-2EB1AE5198B7}\WindowsPowerShell\v1.0\powershell.exe");
    let notifier = ToastNotificationManager::CreateToastNotifierWithId(sender)?;
    if notifier.Setting().is_ok_and(|setting| setting != NotificationSetting::Enabled) {
        return Ok(false);
    }
    let toast = ToastNotificationManager::GetTemplateContent(ToastTemplateType::ToastText02)?;
    let lines = toast.GetElementsByTagName(h!("text"))?;
    for (line, text) in (0..).zip([&job.title, &job.body]) {
        lines.Item(line)?.SetInnerText(&HSTRING::from(text))?;
    }
    if job.silent {
        let audio = toast.CreateElement(h!("audio"))?;
        audio.SetAttribute(h!("silent"), h!("true"))?;
        toast.DocumentElement()?.AppendChild(&audio)?;
    }
    notifier.Show(&ToastNotification::CreateToastNotification(&toast)?)?;
    // Delivery is asynchronous, and a toast whose sender ends at once can be lost.
    std::thread::sleep(std::time::Duration::from_millis(200));
    Ok(true)
}

pub(crate) fn battery() -> Option<Battery> {
    const NO_BATTERY: u8 = 128;
    let mut power = SYSTEM_POWER_STATUS::default();
    // SAFETY: the pointer is to a struct of the type that the function fills.
    unsafe { GetSystemPowerStatus(&raw mut power) }.ok()?;
    (power.BatteryFlag & NO_BATTERY == 0 && power.BatteryLifePercent <= 100).then(|| Battery {
        level: f64::from(power.BatteryLifePercent) / 100.0,
        on_mains: power.ACLineStatus == 1,
    })
}
