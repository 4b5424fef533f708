//! Capture on macOS and Windows, through crates that cover both.

mod camera;
mod microphone;
mod screen;

pub(crate) use camera::{cameras, open_camera};
pub(crate) use microphone::{describe_microphone, open_microphone};
pub(crate) use screen::{describe_screens, open_screen};
