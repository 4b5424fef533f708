//! Records by the clock: a frame that cannot be had in time is dropped, and the clip keeps its length.

use std::time::{Duration, Instant};

use super::modes::Purpose;
use super::sound_buffer::Tape;
use crate::error::{DeviceError, Fault, Result};
use crate::job::{Answer, Input, RecordVideo, VideoFacts};
use crate::media::aac;
use crate::media::video::{Tuning, VideoEncoder};
use crate::{os, report};

pub(crate) fn record_video(job: &RecordVideo) -> Result<Answer<VideoFacts>> {
    let mut source = super::open(&job.input, Purpose::Video { fps: job.fps }, Duration::ZERO)?;
    let sound_share = aac::share_of(job.max_bytes, job.duration);
    let tape = job.with_audio.then(|| start_tape(job.duration, sound_share)).transpose();
    let (tape, mut audio_problem) = do_without(tape)?;
    let video_share = job.max_bytes - if tape.is_some() { sound_share } else { 0 };

    report::expect_to_take(job.duration);
    source.refresh()?;
    let started = Instant::now();
    tape.iter().for_each(Tape::rewind);
    let is_screen = matches!(job.input, Input::Screen { .. });
    let tuning = if is_screen { Tuning::Screen } else { Tuning::Camera };
    let mut is_blank = is_screen && source.frame().is_blank();
    let mut video =
        VideoEncoder::start(source.frame(), job.duration, job.fps, video_share, tuning)?;
    let schedule = Schedule { fps: job.fps, length: job.duration };
    let mut slot = 0;
    while let Some(next) = schedule.next_slot(slot, started.elapsed()) {
        slot = next;
        let time = schedule.time_of(slot);
        source.idle_until(started + time)?;
        if video.has_room_at(time) && source.refresh()? {
            is_blank = is_blank && source.frame().is_blank();
            video.push(time, source.frame())?;
        }
    }
    drop(source);
    if is_blank {
        return Err(super::blank_screen());
    }

    report::expect_to_take(job.duration / 2);
    let video = video.finish(schedule.time_of(schedule.last_slot()))?;
    let room = job.max_bytes.saturating_sub(video.file_bytes());
    let audio = tape.map(|tape| aac::encode(&tape.finish(started + job.duration)?, room));
    let (audio, late_problem) = do_without(audio.transpose())?;
    audio_problem = audio_problem.or(late_problem);
    let output = VideoFacts { has_audio: audio.is_some(), audio_problem };
    Ok(Answer { output, media: video.into_mp4(audio)? })
}

fn start_tape(length: Duration, max_bytes: usize) -> Result<Tape> {
    os::open_microphone(aac::sample_rate_for(max_bytes, length), length)
}

/// A clip is still worth having without its sound, unless the user has refused the microphone.
fn do_without<T>(sound: Result<Option<T>>) -> Result<(Option<T>, Option<String>)> {
    match sound {
        Ok(sound) => Ok((sound, None)),
        Err(refused @ DeviceError { fault: Fault::MicrophoneRefused, .. }) => Err(refused),
        Err(error) => Ok((None, Some(error.message))),
    }
}

/// The moments at which a clip can have a frame.
struct Schedule {
    fps: f64,
    length: Duration,
}

impl Schedule {
    fn time_of(&self, slot: u32) -> Duration {
        Duration::from_secs_f64(f64::from(slot) / self.fps)
    }

    /// It leaves the last frame at least a millisecond.
    fn last_slot(&self) -> u32 {
        ((self.length.as_secs_f64() - 0.001) * self.fps) as u32
    }

    /// The slot to fill after `done`, passing over those that `elapsed` has left behind.
    fn next_slot(&self, done: u32, elapsed: Duration) -> Option<u32> {
        let current = (elapsed.as_secs_f64() * self.fps) as u32;
        Some(current.max(done + 1)).filter(|&slot| slot <= self.last_slot())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_slots_are_passed_over_and_none_lies_past_the_end() {
        let ms = Duration::from_millis;
        let schedule = Schedule { fps: 10.0, length: ms(1000) };
        assert_eq!(schedule.next_slot(0, ms(20)), Some(1));
        assert_eq!(schedule.next_slot(1, ms(470)), Some(4));
        assert_eq!(schedule.next_slot(8, ms(810)), Some(9));
        assert_eq!(schedule.next_slot(9, ms(910)), None);
        assert_eq!(schedule.next_slot(2, ms(1500)), None);
        assert_eq!(Schedule { fps: 1.0, length: ms(250) }.next_slot(0, ms(0)), None);
    }
}
