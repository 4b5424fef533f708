//! The default microphone, through AVFoundation.

use std::ptr::NonNull;
use std::time::Duration;

use objc2::rc::Retained;
use objc2::runtime::ProtocolObject;
use objc2_av_foundation::{AVCaptureAudioDataOutput, AVCaptureDevice};
use objc2_avf_audio::{
    AVFormatIDKey, AVLinearPCMBitDepthKey, AVLinearPCMIsBigEndianKey, AVLinearPCMIsFloatKey,
    AVLinearPCMIsNonInterleaved, AVNumberOfChannelsKey, AVSampleRateKey,
};
use objc2_core_media::{CMAudioFormatDescriptionGetStreamBasicDescription, CMSampleBuffer};

use super::permissions::obtain;
use super::session::{self, Session};
use crate::Permission;
use crate::capture::sound_buffer::{Tape, TapeHead};
use crate::error::{Fault, Result};
use crate::os::macos_logic::choices::{SoundFormat, code};

fn default_input() -> Result<Retained<AVCaptureDevice>> {
    let audio = session::media_type(Permission::Microphone);
    // SAFETY: this takes any media type.
    unsafe { AVCaptureDevice::defaultDeviceWithMediaType(audio) }
        .ok_or_else(|| Fault::Unavailable.because("the machine has no microphone"))
}

pub(crate) fn describe_microphone() -> Result<String> {
    let device = default_input()?;
    // SAFETY: this only reads a property.
    Ok(unsafe { device.localizedName() }.to_string())
}

/// The output mixes down and resamples, so the device is left as other programs have it.
pub(crate) fn open_microphone(rate: u32, length: Duration) -> Result<Tape> {
    let device = default_input()?;
    obtain(Permission::Microphone)?;
    let head = TapeHead::new(rate, length);
    let writer = head.clone();
    // SAFETY: `new` takes nothing.
    let output = unsafe { AVCaptureAudioDataOutput::new() };
    let session = Session::connect(&device, &output, move |sample| {
        writer.write(samples_of(sample, rate).into_iter().flatten());
    })?;
    // SAFETY: the keys are constants that take numbers, and the queue is serial.
    unsafe {
        let wanted = [
            (AVFormatIDKey, code(b"lpcm")),
            (AVSampleRateKey, rate),
            (AVNumberOfChannelsKey, 1),
            (AVLinearPCMBitDepthKey, 32),
            (AVLinearPCMIsFloatKey, 1),
            (AVLinearPCMIsBigEndianKey, 0),
            (AVLinearPCMIsNonInterleaved, 0),
        ];
        let wanted: Vec<_> =
            wanted.iter().filter_map(|&(key, value)| Some((key?, value))).collect();
        output.setAudioSettings(Some(&session::settings(&wanted)));
        let delegate = ProtocolObject::from_ref(&*session.receiver);
        output.setSampleBufferDelegate_queue(Some(delegate), Some(&session.queue));
    }
    session.start()?;
    Ok(head.into_tape(session))
}

/// `None` for a buffer that is not in the format that was asked for.
fn samples_of(sample: &CMSampleBuffer, rate: u32) -> Option<Vec<f32>> {
    // SAFETY: the basic description is null or lives as long as `description`, and the copy is of
    // as many bytes as `samples` has.
    unsafe {
        let description = sample.format_description()?;
        let basic = CMAudioFormatDescriptionGetStreamBasicDescription(&description).as_ref()?;
        let format = SoundFormat {
            code: basic.mFormatID,
            flags: basic.mFormatFlags,
            rate: basic.mSampleRate,
            channels: basic.mChannelsPerFrame,
            bits: basic.mBitsPerChannel,
        };
        let block = sample.data_buffer().filter(|_| format.is_mono_f32_at(rate))?;
        let mut samples = vec![0.0_f32; block.data_length() / size_of::<f32>()];
        let (bytes, start) = (size_of_val(&*samples), NonNull::new(samples.as_mut_ptr())?);
        (block.copy_data_bytes(0, bytes, start.cast()) == 0).then_some(samples)
    }
}
