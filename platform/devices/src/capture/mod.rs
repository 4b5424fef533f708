//! Takes a picture or records a clip from any source.

mod command;
mod exposure;
pub(crate) mod modes;
mod recorder;
mod ribbon;
pub(crate) mod sound_buffer;

use std::time::{Duration, Instant};

pub(crate) use recorder::record_video;

use crate::error::{DeviceError, Fault, Result};
use crate::job::{Answer, Camera, Input, PictureFacts, TakePicture};
use crate::media::image::Frame;
use crate::media::still;
use crate::{os, report};
use modes::Purpose;

/// An open camera or screen.
pub(crate) trait Source {
    /// Takes in the newest picture, and says whether it may differ from the last.
    /// The first call waits until there is one.
    fn refresh(&mut self) -> Result<bool>;

    /// The picture of the last [`Source::refresh`].
    fn frame(&self) -> Frame<'_>;

    /// See [`PictureFacts::origin`].
    fn origin(&self) -> Option<(i32, i32)> {
        None
    }

    /// Passes the time. A camera keeps its stream flowing meanwhile.
    fn idle_until(&mut self, time: Instant) -> Result<()> {
        std::thread::sleep(time.saturating_duration_since(Instant::now()));
        Ok(())
    }
}

pub(crate) fn cameras() -> Result<Vec<Camera>> {
    let ribbons = ribbon::cameras();
    match os::cameras() {
        Err(_) if !ribbons.is_empty() => Ok(ribbons),
        others => Ok([others?, ribbons].concat()),
    }
}

pub(crate) fn take_picture(job: &TakePicture) -> Result<Answer<PictureFacts>> {
    let source = open(&job.input, Purpose::Picture { width: job.max_width }, job.delay)?;
    let captured_at_ms = chela_host::clock::now_ms();
    let frame = source.frame();
    if matches!(job.input, Input::Screen { .. }) && frame.is_blank() {
        return Err(blank_screen());
    }
    report::expect_to_take(Duration::ZERO);
    let width_at = |height: u32| {
        let width = u64::from(height) * u64::from(frame.size.width) / u64::from(frame.size.height);
        u32::try_from(width).unwrap_or(u32::MAX).max(1)
    };
    let max_width = job.max_width.into_iter().chain(job.max_height.map(width_at)).min();
    let (media, size) = still::encode(frame, max_width, job.format, job.max_bytes)?;
    let source_size = (frame.size.width, frame.size.height);
    let output = PictureFacts {
        width: size.width,
        height: size.height,
        source_size,
        origin: source.origin(),
        captured_at_ms,
    };
    Ok(Answer { output, media })
}

/// Opens a source and waits until it holds a picture worth keeping, taken after `delay`.
fn open(input: &Input, purpose: Purpose, delay: Duration) -> Result<Box<dyn Source>> {
    report::expect_to_take(delay);
    let mut source = match input {
        Input::Camera { id, format } => {
            if let Some(number) = ribbon::number_in(id) {
                return ribbon::open(number, purpose, delay);
            }
            let mut camera = os::open_camera(id, *format, purpose)?;
            exposure::let_settle(camera.as_mut(), delay)?;
            return Ok(camera);
        }
        Input::Command(argv) => {
            std::thread::sleep(delay);
            Box::new(command::CommandCamera::start(argv.clone(), purpose)?)
        }
        Input::Screen { desktop, index } => os::open_screen(desktop, *index, purpose)?,
    };
    source.refresh()?;
    Ok(source)
}

/// Picks a screen by the number that the request gave.
pub(crate) fn nth_screen<T>(screens: Vec<T>, index: u32) -> Result<T> {
    let count = screens.len();
    screens.into_iter().nth(index as usize).ok_or_else(|| match count {
        0 => Fault::Unavailable.because("the desktop has no screen that is switched on"),
        _ => Fault::NotFound
            .because(format!("there is no screen {index}; screenIndex goes up to {}", count - 1)),
    })
}

fn blank_screen() -> DeviceError {
    Fault::Unavailable.because("the screen is all black; wake or unlock it, and try again")
}
