//! Screens through xcap: single grabs for a picture, and the system's stream for a recording, which
//! is AVFoundation on macOS and DXGI desktop duplication on Windows.

use std::sync::{Arc, Mutex, PoisonError};

use xcap::{Monitor, VideoRecorder};

use crate::capture::modes::Purpose;
use crate::capture::{Source, nth_screen};
use crate::error::{Context, Result};
use crate::job::Desktop;
use crate::media::image::{Frame, Image, Size};
use crate::{Permission, os};

/// The primary monitor, then the others from left to right.
fn monitors() -> Result<Vec<Monitor>> {
    let mut monitors = Monitor::all().context("cannot list the screens; is the user logged in?")?;
    monitors.sort_by_key(|m| (!m.is_primary().unwrap_or(false), m.x().ok(), m.y().ok()));
    Ok(monitors)
}

pub(crate) fn describe_screens(_: &Desktop) -> Result<String> {
    if os::is_refused(Permission::Screen) {
        return Err(os::refusal(Permission::Screen));
    }
    Ok(format!("screens: {}", monitors()?.len()))
}

pub(crate) fn open_screen(_: &Desktop, index: u32, purpose: Purpose) -> Result<Box<dyn Source>> {
    // Without leave, macOS hands over the wallpaper as if it were the screen.
    os::obtain(Permission::Screen)?;
    let monitor = nth_screen(monitors()?, index)?;
    // Remote and virtual sessions have no stream, and the stream ignores a monitor's rotation.
    let may_stream = matches!(purpose, Purpose::Video { .. })
        && monitor.rotation().is_ok_and(|degrees| degrees == 0.0);
    let stream = may_stream.then(|| Stream::start(&monitor)).flatten();
    Ok(Box::new(Screen { monitor, stream, image: Image::default() }))
}

struct Stream {
    recorder: VideoRecorder,
    newest: Arc<Mutex<Option<xcap::Frame>>>,
}

impl Stream {
    fn start(monitor: &Monitor) -> Option<Self> {
        let (recorder, frames) = monitor.video_recorder().ok()?;
        let newest = Arc::<Mutex<_>>::default();
        let slot = newest.clone();
        let keep_newest = move || {
            for frame in frames {
                *slot.lock().unwrap_or_else(PoisonError::into_inner) = Some(frame);
            }
        };
        std::thread::Builder::new().spawn(keep_newest).ok()?;
        recorder.start().ok()?;
        Some(Self { recorder, newest })
    }

    fn take(&self) -> Option<xcap::Frame> {
        self.newest.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let _ = self.recorder.stop();
    }
}

struct Screen {
    monitor: Monitor,
    stream: Option<Stream>,
    image: Image,
}

impl Screen {
    fn load(&mut self, width: u32, height: u32, rgba: &[u8]) -> Result<bool> {
        let size = Size::checked(width, height)?;
        self.image.load(size, rgba, rgba.len() / height as usize, |[r, g, b, _]| [b, g, r, 0])?;
        Ok(true)
    }
}

impl Source for Screen {
    fn refresh(&mut self) -> Result<bool> {
        // A stream sends nothing while the screen is still, so the first picture is always grabbed.
        match self.stream.as_ref().filter(|_| !self.image.bgrx.is_empty()).map(Stream::take) {
            Some(Some(frame)) => self.load(frame.width, frame.height, &frame.raw),
            Some(None) => Ok(false),
            None => {
                let grab = self.monitor.capture_image().context("cannot read the screen")?;
                self.load(grab.width(), grab.height(), grab.as_raw())
            }
        }
    }

    fn frame(&self) -> Frame<'_> {
        self.image.frame()
    }
}
