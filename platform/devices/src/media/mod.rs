//! Pixels and sound in, JPEG, PNG and MP4 out. Nothing here touches a device.

pub(crate) mod aac;
pub(crate) mod decode;
mod encoder_lag;
mod h264;
pub(crate) mod image;
pub(crate) mod jpeg;
mod mp4;
mod rate;
#[cfg_attr(target_os = "macos", allow(dead_code, reason = "AVFoundation converts the frames"))]
pub(crate) mod raw;
pub(crate) mod still;
pub(crate) mod video;
