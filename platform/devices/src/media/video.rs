//! Turns timed frames into an H.264 track that stays within a number of bytes.

use std::time::{Duration, Instant};

use super::aac::AudioTrack;
use super::encoder_lag::Strain;
pub(crate) use super::h264::Tuning;
use super::h264::{Encoder, Packet, Planes};
use super::image::{Frame, Scaler, Size};
use super::mp4::{self, VideoTrack};
use super::rate::{BEST_QP, Rate, WORST_QP};
use crate::error::{Fault, Result};

/// The longer and shorter side of the largest picture that the encoder takes.
const LARGEST: (f64, f64) = (3840.0, 2160.0);
/// The encoder needs one whole macroblock.
const SHORTEST_SIDE: u32 = 16;
/// A picture is not shrunk further than this to make it fit.
const SMALLEST_LONG_SIDE: u32 = 160;
/// With fewer bits a second than this for each pixel, any motion turns into a slide show.
const BITS_PER_PIXEL_SECOND: f64 = 0.2;

pub(crate) struct VideoEncoder {
    encoder: Encoder,
    converter: Converter,
    /// The last picture that was encoded, and a buffer for the next.
    shown: Planes,
    next: Planes,
    rate: Rate,
    /// Watched while the screen tuning is in use.
    strain: Option<Strain>,
    interval: Duration,
    track: VideoTrack,
}

impl VideoEncoder {
    /// Encodes the first frame, at the largest size and best quality that leave room for the rest.
    pub fn start(
        first: Frame,
        length: Duration,
        fps: f64,
        max_bytes: usize,
        tuning: Tuning,
    ) -> Result<Self> {
        let budget = max_bytes.saturating_sub(mp4::FIXED_BYTES);
        let (mut factor, mut qp) = (starting_factor(first.size, length, budget), BEST_QP);
        let (mut converter, mut shown) = (Converter::default(), Planes::default());
        loop {
            let size = even(first.size.shrunk(factor));
            let mut encoder = Encoder::new(size, fps, qp, tuning)?;
            converter.convert(first, size, &mut shown)?;
            let started = Instant::now();
            let packet = encoder.encode(&shown, qp)?;
            let excess = cost(&packet) as f64 / Rate::opening_allowance(budget).max(1) as f64;
            if excess <= 1.0 {
                let rate = Rate::new(budget, length, cost(&packet), qp);
                let mut track = VideoTrack::new(size, length, &encoder.sps, &encoder.pps);
                track.push(Duration::ZERO, &packet);
                let (next, interval) = (Planes::default(), Duration::from_secs_f64(1.0 / fps));
                let strain =
                    (tuning == Tuning::Screen).then(|| Strain::new(started.elapsed(), interval));
                return Ok(Self { encoder, converter, shown, next, rate, strain, interval, track });
            } else if qp < WORST_QP {
                qp = (f64::from(qp) + 2.0 + 8.0 * excess.log2()).min(WORST_QP.into()) as u8;
            } else if size.width.max(size.height) > SMALLEST_LONG_SIDE {
                factor *= (0.9 / excess.sqrt()).max(0.5);
            } else {
                return Err(Fault::TooLarge.because(format!(
                    "even at {size} the video needs more than the {max_bytes} bytes that the \
                     gateway leaves for it; raise its maxPayload"
                )));
            }
        }
    }

    /// `false` means that a frame at `time` must be left out for the clip to fit.
    pub fn has_room_at(&self, time: Duration) -> bool {
        self.rate.has_room_at(time)
    }

    /// Adds a frame, unless it equals the last.
    pub fn push(&mut self, time: Duration, frame: Frame) -> Result<()> {
        self.converter.convert(frame, self.encoder.size, &mut self.next)?;
        if self.next == self.shown {
            return Ok(());
        }
        std::mem::swap(&mut self.next, &mut self.shown);
        self.encode_shown(time)
    }

    /// Repeats the picture at `last_time` if need be, since players that seek or measure by the
    /// frames would take a clip that ends in stillness for a shorter one.
    pub fn finish(mut self, last_time: Duration) -> Result<Video> {
        if self.track.last_time() < last_time {
            self.encode_shown(last_time)?;
        }
        Ok(Video(self.track))
    }

    fn encode_shown(&mut self, time: Duration) -> Result<()> {
        if self.strain.take_if(|strain| strain.is_too_much()).is_some() {
            self.encoder.tune_for_camera()?;
        }
        let started = Instant::now();
        let packet = self.encoder.encode(&self.shown, self.rate.qp)?;
        if let Some(strain) = &mut self.strain {
            strain.observe(started.elapsed());
        }
        if self.rate.spend(time, cost(&packet), self.interval) {
            self.track.push(time, &packet);
            Ok(())
        } else {
            // The next frame must not refer to the one that was thrown away.
            self.encoder.force_key_frame()
        }
    }
}

/// A finished video track.
pub(crate) struct Video(VideoTrack);

impl Video {
    /// The most that the MP4 takes without sound.
    pub fn file_bytes(&self) -> usize {
        self.0.file_bytes()
    }

    pub fn into_mp4(self, audio: Option<AudioTrack>) -> Result<Vec<u8>> {
        mp4::write(self.0, audio)
    }
}

#[derive(Default)]
struct Converter(Scaler);

impl Converter {
    fn convert(&mut self, frame: Frame, size: Size, planes: &mut Planes) -> Result<()> {
        // An odd last row or column is cut off, since scaling by one pixel would blur all text.
        let fits = |have: u32, want: u32| have == want || have == want + 1;
        if fits(frame.size.width, size.width) && fits(frame.size.height, size.height) {
            planes.convert(frame, size)
        } else {
            planes.convert(self.0.scale(frame, size)?, size)
        }
    }
}

fn cost(packet: &Packet) -> usize {
    packet.data.len() + mp4::BYTES_PER_FRAME
}

fn even(size: Size) -> Size {
    let side = |side: u32| (side & !1).max(SHORTEST_SIDE);
    Size { width: side(size.width), height: side(size.height) }
}

fn starting_factor(size: Size, length: Duration, budget: usize) -> f64 {
    let (long, short) = (size.width.max(size.height), size.width.min(size.height));
    let affordable = budget as f64 * 8.0 / length.as_secs_f64() / BITS_PER_PIXEL_SECOND;
    let for_budget = (affordable.max(640.0 * 360.0) / size.pixels() as f64).sqrt();
    for_budget.min(LARGEST.0 / f64::from(long)).min(LARGEST.1 / f64::from(short)).min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::image::Image;
    use crate::media::image::tests::noise;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn sizes_are_brought_within_the_encoder() {
        let encoded = |width, height| {
            let size = Size { width, height };
            even(size.shrunk(starting_factor(size, SECOND * 10, 19_000_000))).to_string()
        };
        assert_eq!(encoded(1920, 1080), "1920x1080");
        assert_eq!(encoded(1365, 767), "1364x766");
        assert_eq!(encoded(5120, 2880), "3840x2160");
        assert_eq!(encoded(2880, 5120), "2160x3840");
        assert_eq!(encoded(7680, 1080), "3840x540");
        assert_eq!(encoded(3, 3), "16x16");
    }

    #[test]
    fn noise_fits_any_workable_budget() {
        for tuning in [Tuning::Camera, Tuning::Screen] {
            let start = |length, max_bytes| {
                VideoEncoder::start(noise(320, 240, 0).frame(), length, 10.0, max_bytes, tuning)
            };
            for max_bytes in [20_000, 100_000, 380_000] {
                let mut video = start(SECOND * 2, max_bytes).unwrap();
                for frame in 1..20 {
                    video.push(SECOND * frame / 10, noise(320, 240, frame.into()).frame()).unwrap();
                }
                let file = video.finish(SECOND * 19 / 10).unwrap().into_mp4(None).unwrap();
                assert!((max_bytes / 2..=max_bytes).contains(&file.len()), "{}", file.len());
            }
            assert_eq!(start(SECOND, 1000).err().unwrap().fault, Fault::TooLarge);
        }
    }

    const WINDOW: Size = Size { width: 320, height: 240 };

    /// Encodes the part of `page` that starts `row` rows down.
    fn encode_at(encoder: &mut Encoder, page: &Image, row: usize, qp: u8) -> Packet {
        let bgrx = &page.bgrx[row * WINDOW.width as usize * 4..];
        let mut planes = Planes::default();
        planes.convert(Frame { size: WINDOW, bgrx }, WINDOW).unwrap();
        encoder.encode(&planes, qp).unwrap()
    }

    #[test]
    fn the_quantiser_changes_without_a_key_frame() {
        for tuning in [Tuning::Camera, Tuning::Screen] {
            let (mut encoder, page) =
                (Encoder::new(WINDOW, 10.0, BEST_QP, tuning).unwrap(), noise(320, 400, 0));
            let [first, fine, coarse] = [(0, BEST_QP), (48, BEST_QP), (96, WORST_QP)]
                .map(|(row, qp)| encode_at(&mut encoder, &page, row, qp));
            assert!(first.is_key && !fine.is_key && !coarse.is_key, "{tuning:?}");
            assert!(coarse.data.len() < fine.data.len() * 2 / 3, "{tuning:?}");
        }
    }

    #[test]
    fn scrolling_is_cheap_until_the_tuning_changes_within_one_track() {
        let mut encoder = Encoder::new(WINDOW, 10.0, BEST_QP, Tuning::Screen).unwrap();
        let page = noise(320, 400, 0);
        let [whole, scrolled] = [0, 48].map(|row| encode_at(&mut encoder, &page, row, BEST_QP));
        assert!(scrolled.data.len() < whole.data.len() / 2);

        let parameter_sets = (encoder.sps.clone(), encoder.pps.clone());
        encoder.tune_for_camera().unwrap();
        assert!(encode_at(&mut encoder, &page, 96, WORST_QP).is_key);
        assert_eq!((&encoder.sps, &encoder.pps), (&parameter_sets.0, &parameter_sets.1));
    }
}
