//! Encodes a clip's sound.

use std::time::Duration;

use rusty_aac::{AacEncoder, AacEncoderConfig};

use crate::error::{Context, Fault, Result};

/// The samples in one AAC frame. The encoder also delays the sound by this many.
pub(super) const FRAME_SAMPLES: u32 = 1024;
/// The most that an MP4's tables take for a packet.
const BYTES_PER_PACKET: usize = 4;
const BEST_BITRATE: u32 = 64_000;
const WORST_BITRATE: u32 = 8_000;

/// Mono sound, from -1 to 1.
pub(crate) struct Sound {
    pub rate: u32,
    pub samples: Vec<f32>,
}

pub(crate) struct AudioTrack {
    pub(super) rate: u32,
    pub(super) bitrate: u32,
    pub(super) packets: Vec<Vec<u8>>,
}

/// The part of a clip's `max_bytes` to keep for its sound.
pub(crate) fn share_of(max_bytes: usize, length: Duration) -> usize {
    let at_best = length.as_secs_f64() * f64::from(BEST_BITRATE) / 8.0;
    ((at_best * 1.2) as usize + 2048).min(max_bytes / 3)
}

/// The sample rate that suits sound of this length in so many bytes.
pub(crate) fn sample_rate_for(max_bytes: usize, length: Duration) -> u32 {
    if max_bytes as f64 * 8.0 / length.as_secs_f64() < 40_000.0 { 16_000 } else { 48_000 }
}

/// Lowers the bitrate until the track fits.
pub(crate) fn encode(sound: &Sound, max_bytes: usize) -> Result<AudioTrack> {
    let mut bitrate = BEST_BITRATE.min(sound.rate * 2);
    loop {
        let config = AacEncoderConfig { bitrate_bps: bitrate, ..Default::default() };
        let mut encoder = AacEncoder::new(config);
        encoder.push_pcm(&sound.samples, 1, sound.rate).context("cannot encode the sound")?;
        encoder.finish();
        let packets: Vec<_> =
            std::iter::from_fn(|| encoder.next_packet().ok()).map(|packet| packet.data).collect();
        let bytes: usize = packets.iter().map(|packet| packet.len() + BYTES_PER_PACKET).sum();
        if bytes <= max_bytes {
            return Ok(AudioTrack { rate: sound.rate, bitrate, packets });
        }
        if bitrate == WORST_BITRATE {
            return Err(
                Fault::TooLarge.because("the gateway's maxPayload leaves no room for sound")
            );
        }
        let lower = f64::from(bitrate) * 0.85 * max_bytes as f64 / bytes as f64;
        bitrate = (lower as u32).max(WORST_BITRATE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loud_noise_fits_the_share_that_the_smallest_gateway_leaves_it() {
        // A twentieth of the longest clip, in a twentieth of 512 KiB less base64.
        let length = Duration::from_secs(3);
        let share = share_of(390_000 / 20, length);
        let rate = sample_rate_for(share, length);
        let mut random = fastrand::Rng::with_seed(1);
        let samples = (0..rate * 3).map(|_| random.f32() - 0.5).collect();
        let track = encode(&Sound { rate, samples }, share).unwrap();
        assert!(track.packets.iter().map(Vec::len).sum::<usize>() <= share);
        assert!(track.packets.len() as u32 * FRAME_SAMPLES >= rate * 3);
    }
}
