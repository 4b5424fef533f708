//! Camera, screen, microphone, location and notifications on each system.
//!
//! The agent describes what it wants as a [`job`], and [`run`] has a child process do it. A hung or
//! crashing driver therefore costs one request, and the idle agent holds no media memory.

#![allow(unsafe_code)]

mod battery;
#[cfg(feature = "capture")]
mod capture;
mod consent;
mod error;
mod helper;
pub mod input;
pub mod job;
mod location;
pub mod machine;
#[cfg(feature = "capture")]
mod media;
mod os;
mod report;

pub use consent::{ASKS_FOR_CONSENT, Consent};
pub use error::{DeviceError, Fault};
pub use helper::{run, run_as_helper};

/// Whether this build can use a camera, a screen and a microphone.
pub const CAN_CAPTURE: bool = cfg!(feature = "capture");

/// Something that the system can keep from a program.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Permission {
    Camera,
    Screen,
    Microphone,
    Location,
}

impl Permission {
    /// Whether the system is known to refuse it. This is quick, and never prompts.
    pub fn is_refused(self) -> bool {
        os::is_refused(self)
    }
}

/// What to do about a list of cameras that is empty. This is quick, and opens no device.
pub fn advice_for_no_camera() -> &'static str {
    #[cfg(target_os = "linux")]
    if let Some(known) = os::why_no_camera() {
        return known;
    }
    "plug one in"
}

/// Whether the machine has the means to show a notification once somebody logs in.
pub fn can_notify() -> bool {
    os::can_notify()
}
