//! What the user has allowed under Privacy & Security.

use objc2::runtime::AnyClass;
use objc2::{ClassType, msg_send};
use objc2_core_graphics::CGPreflightScreenCaptureAccess;
use objc2_core_location::{CLAuthorizationStatus, CLLocationManager};
use objc2_foundation::{NSString, ns_string};

use crate::Permission;
use crate::error::{DeviceError, Fault};

#[link(name = "AVFoundation", kind = "framework")]
unsafe extern "C" {}

pub(crate) fn is_refused(permission: Permission) -> bool {
    match permission {
        Permission::Camera => is_media_refused(ns_string!("vide")),
        Permission::Microphone => is_media_refused(ns_string!("soun")),
        Permission::Screen => !CGPreflightScreenCaptureAccess(),
        Permission::Location => {
            // SAFETY: this class method takes nothing and returns a `CLAuthorizationStatus`.
            let status: CLAuthorizationStatus =
                unsafe { msg_send![CLLocationManager::class(), authorizationStatus] };
            status == CLAuthorizationStatus::Denied || status == CLAuthorizationStatus::Restricted
        }
    }
}

fn is_media_refused(media_type: &NSString) -> bool {
    const RESTRICTED: isize = 1;
    const DENIED: isize = 2;
    let Some(device) = AnyClass::get(c"AVCaptureDevice") else { return false };
    // SAFETY: this class method takes an `AVMediaType` and returns an `NSInteger`.
    let status: isize = unsafe { msg_send![device, authorizationStatusForMediaType: media_type] };
    matches!(status, RESTRICTED | DENIED)
}

/// Has macOS ask the user if it has not yet. For the microphone it does so when the stream starts.
#[cfg(feature = "capture")]
pub(crate) fn obtain(permission: Permission) -> Result<(), DeviceError> {
    const CONSENT_PATIENCE: std::time::Duration = std::time::Duration::from_secs(60);
    let is_granted = match permission {
        Permission::Camera if !is_refused(permission) && !nokhwa::nokhwa_check() => {
            crate::helper::expect_to_take(CONSENT_PATIENCE);
            let (answer, answers) = std::sync::mpsc::channel();
            nokhwa::nokhwa_initialize(move |is_granted| {
                let _ = answer.send(is_granted);
            });
            answers.recv_timeout(CONSENT_PATIENCE).unwrap_or(false)
        }
        Permission::Screen if is_refused(permission) => {
            objc2_core_graphics::CGRequestScreenCaptureAccess()
        }
        _ => !is_refused(permission),
    };
    if is_granted { Ok(()) } else { Err(refusal(permission)) }
}

pub(crate) fn refusal(permission: Permission) -> DeviceError {
    let (fault, pane) = match permission {
        Permission::Camera => (Fault::Refused, "Camera"),
        Permission::Screen => (Fault::Refused, "Screen Recording"),
        Permission::Microphone => (Fault::MicrophoneRefused, "Microphone"),
        Permission::Location => (Fault::Refused, "Location Services"),
    };
    fault.because(format!(
        "macOS refused access; allow it in System Settings > Privacy & Security > {pane}"
    ))
}
