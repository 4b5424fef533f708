//! What the user has told a system that asks before a program uses a device, as macOS does.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Permission;
use crate::error::{DeviceError, Fault};

/// Whether the system asks. It then keeps the answer for the app that started the process, so a
/// terminal and a service have different ones.
pub const ASKS_FOR_CONSENT: bool = cfg!(target_os = "macos");

/// How long a request waits for the user's answer. It is less than callers wait for a photo or a
/// position, so that they get the cause and not a bare timeout.
pub(crate) const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consent {
    /// Also where the system does not ask.
    Given,
    /// The question has not been put, or not answered.
    NotAsked,
    /// Of the screen, macOS does not tell a refusal from a question that it has not put.
    Lacking,
    Denied,
    /// The user has no say.
    Restricted,
}

impl Consent {
    /// A question that is still to come is no refusal, so its answer changes nothing that a
    /// gateway has approved.
    pub fn is_refusal(self) -> bool {
        !matches!(self, Self::Given | Self::NotAsked)
    }

    /// Fails, with the cause and the next step, unless the device may be used.
    pub fn check(self, permission: Permission) -> Result<(), DeviceError> {
        if self == Self::Given { Ok(()) } else { Err(self.refusal(permission)) }
    }

    pub(crate) fn refusal(self, permission: Permission) -> DeviceError {
        let (fault, what, pane) = match permission {
            Permission::Camera => (Fault::Refused, "the camera", "Camera"),
            Permission::Screen => (Fault::Refused, "the screen", "Screen Recording"),
            Permission::Microphone => (Fault::MicrophoneRefused, "the microphone", "Microphone"),
            Permission::Location => (Fault::Refused, "the location", "Location Services"),
        };
        let settings = format!("System Settings > Privacy & Security > {pane}");
        fault.because(match self {
            Self::NotAsked => format!(
                "nobody has answered macOS's question about {what}; at the Mac, run `chela doctor --ask` and allow it (a service installed with sudo cannot ask)"
            ),
            Self::Lacking => format!(
                "macOS does not allow access to {what}; at the Mac, run `chela doctor --ask`, and turn on chela (or the terminal that runs it) in {settings}"
            ),
            Self::Restricted => format!(
                "a profile or Screen Time bars access to {what}; ask whoever manages this Mac"
            ),
            Self::Denied | Self::Given => format!(
                "macOS refused access to {what}; turn on chela (or the terminal that runs it) in {settings}"
            ),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Consent::*;
    use super::*;

    #[test]
    fn only_consent_that_was_given_opens_a_device() {
        assert_eq!(Given.check(Permission::Microphone), Ok(()));
        for consent in [NotAsked, Lacking, Denied, Restricted] {
            // Any other fault would leave the clip silent, and let it succeed.
            let error = consent.check(Permission::Microphone).unwrap_err();
            assert_eq!(error.fault, Fault::MicrophoneRefused);
            assert_eq!(consent.is_refusal(), consent != NotAsked);
        }
    }

    #[test]
    fn the_advice_fits_the_state() {
        let advice = |consent: Consent| {
            let message = consent.refusal(Permission::Camera).message;
            message.split_once("; ").unwrap().1.to_owned()
        };
        // System Settings has no switch for an app that has never asked.
        assert!(advice(NotAsked).contains("--ask") && !advice(NotAsked).contains("Settings"));
        assert!(advice(Denied).ends_with("Security > Camera") && !advice(Denied).contains("--ask"));
        assert!(!advice(Restricted).contains("Settings"));
    }
}
