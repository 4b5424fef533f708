//! The default input of WASAPI, through cpal.

use std::time::Duration;

use cpal::traits::{DeviceTrait, HostTrait, StreamTrait};

use crate::capture::sound_buffer::{Tape, TapeHead};
use crate::error::{Context, DeviceError, Fault, Result};
use crate::{Permission, os};

fn default_input() -> Result<cpal::Device> {
    let none = || Fault::Unavailable.because("the machine has no microphone");
    cpal::default_host().default_input_device().ok_or_else(none)
}

pub(crate) fn describe_microphone() -> Result<String> {
    let about = default_input()?.description().context("cannot read the microphone's name")?;
    Ok(about.name().to_owned())
}

/// The device keeps its own rate: changing it would disturb other programs.
pub(crate) fn open_microphone(_preferred_rate: u32, length: Duration) -> Result<Tape> {
    os::obtain(Permission::Microphone)?;
    let device = default_input()?;
    let config = device.default_input_config().map_err(explain)?;
    let channels = usize::from(config.channels()).max(1);
    let head = TapeHead::new(config.sample_rate(), length);
    let writer = head.clone();
    let mix_down = move |samples: &[f32], _: &cpal::InputCallbackInfo| {
        let mono = |frame: &[f32]| frame.iter().sum::<f32>() / channels as f32;
        writer.write(samples.chunks(channels).map(mono));
    };
    // An error in mid-stream shows as a tape that ends in silence.
    let stream = device.build_input_stream(config.into(), mix_down, drop, None).map_err(explain)?;
    stream.play().map_err(explain)?;
    Ok(head.into_tape(stream))
}

fn explain(error: cpal::Error) -> DeviceError {
    match error.kind() {
        cpal::ErrorKind::PermissionDenied => os::refusal(Permission::Microphone),
        _ => Fault::Unavailable.because(format!("cannot record from the microphone: {error}")),
    }
}
