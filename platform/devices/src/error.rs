use serde::{Deserialize, Serialize};

pub(crate) type Result<T, E = DeviceError> = std::result::Result<T, E>;

/// Why a device gave no result. The message has the cause and, where there is one, the next step.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct DeviceError {
    pub fault: Fault,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// The device is absent, busy or broken.
    Unavailable,
    /// The system or the user refused access to the device.
    Refused,
    /// As [`Fault::Refused`], for the microphone of a clip.
    MicrophoneRefused,
    /// The request names something that does not exist.
    NotFound,
    /// The media cannot be made small enough.
    TooLarge,
    /// The device did not answer in time.
    TimedOut,
}

impl Fault {
    pub fn because(self, message: impl Into<String>) -> DeviceError {
        DeviceError { fault: self, message: message.into() }
    }
}

/// Turns a library's error into [`Fault::Unavailable`].
pub(crate) trait Context<T> {
    fn context(self, what_failed: &str) -> Result<T>;
}

impl<T, E: std::fmt::Display> Context<T> for Result<T, E> {
    fn context(self, what_failed: &str) -> Result<T> {
        self.map_err(|cause| Fault::Unavailable.because(format!("{what_failed}: {cause}")))
    }
}
