//! What the user has allowed under Privacy & Security.

use std::time::Duration;

use objc2_core_graphics::{CGPreflightScreenCaptureAccess, CGRequestScreenCaptureAccess};

use super::location;
use crate::job::ReadConsent;
use crate::os::consent_state;
use crate::{Consent, Permission, consent, helper, report};

/// The node does nothing else meanwhile.
const HELPER_PATIENCE: Duration = Duration::from_secs(1);
/// For a user who has asked to be asked, and may have several questions to read.
const OWNERS_PATIENCE: Duration = Duration::from_secs(60);

/// A process keeps the first answer that it gets about the screen, so a new one is asked.
pub(crate) fn is_refused(permission: Permission) -> bool {
    let ask_a_helper = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
        let job = ReadConsent { permission, may_ask: false };
        runtime
            .block_on(async { helper::run(job, tokio::time::sleep(HELPER_PATIENCE)).await })?
            .ok()
    };
    // The caller's thread may be running a runtime of its own.
    let thread = std::thread::Builder::new().spawn(ask_a_helper).ok();
    let answer = thread.and_then(|thread| thread.join().ok()?);
    answer.map_or_else(|| consent_state::of(permission), |answer| answer.output).is_refusal()
}

pub(crate) fn read_consent(&ReadConsent { permission, may_ask }: &ReadConsent) -> Consent {
    consent_within(permission, may_ask.then_some(OWNERS_PATIENCE))
}

/// Without `patience`, the user is not asked.
fn consent_within(permission: Permission, patience: Option<Duration>) -> Consent {
    let so_far = match permission {
        Permission::Screen if CGPreflightScreenCaptureAccess() => Consent::Given,
        Permission::Screen => Consent::Lacking,
        Permission::Location => location::consent_so_far(),
        #[cfg(feature = "capture")]
        Permission::Camera | Permission::Microphone => media::consent_so_far(permission),
        #[cfg(not(feature = "capture"))]
        Permission::Camera | Permission::Microphone => Consent::NotAsked,
    };
    let (Consent::NotAsked | Consent::Lacking, Some(patience)) = (so_far, patience) else {
        return so_far;
    };
    report::expect_to_take(patience);
    match permission {
        // This question only points to System Settings, so there is no answer to wait for.
        Permission::Screen if CGRequestScreenCaptureAccess() => Consent::Given,
        Permission::Location => location::ask_for_consent(patience),
        #[cfg(feature = "capture")]
        Permission::Camera | Permission::Microphone => media::ask_for_consent(permission, patience),
        _ => so_far,
    }
}

/// Call it before opening a device. Without consent, macOS hands over black frames, silence or the
/// wallpaper, and reports no error.
#[cfg(feature = "capture")]
pub(super) fn obtain(permission: Permission) -> crate::error::Result<()> {
    consent_within(permission, Some(consent::PATIENCE)).check(permission)
}

#[cfg(feature = "capture")]
mod media {
    use std::time::Duration;

    use block2::RcBlock;
    use objc2::runtime::Bool;
    use objc2_av_foundation::{AVAuthorizationStatus, AVCaptureDevice};

    use super::super::session::media_type;
    use crate::{Consent, Permission};

    pub fn consent_so_far(permission: Permission) -> Consent {
        // SAFETY: the type is audio or video, which are the two that this takes.
        match unsafe { AVCaptureDevice::authorizationStatusForMediaType(media_type(permission)) } {
            AVAuthorizationStatus::Authorized => Consent::Given,
            AVAuthorizationStatus::NotDetermined => Consent::NotAsked,
            AVAuthorizationStatus::Restricted => Consent::Restricted,
            _ => Consent::Denied,
        }
    }

    pub fn ask_for_consent(permission: Permission, patience: Duration) -> Consent {
        let (answer, answers) = std::sync::mpsc::channel();
        let handler = RcBlock::new(move |is_given: Bool| {
            let _ = answer.send(is_given.as_bool());
        });
        // SAFETY: as above, and the handler may be called on any thread.
        unsafe {
            let kind = media_type(permission);
            AVCaptureDevice::requestAccessForMediaType_completionHandler(kind, &handler);
        }
        match answers.recv_timeout(patience) {
            Ok(true) => Consent::Given,
            _ => consent_so_far(permission),
        }
    }
}
