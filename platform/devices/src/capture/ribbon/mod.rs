//! A Raspberry Pi's ribbon cameras, through the `rpicam-still` and `rpicam-vid` that its system has.
//!
//! The sensor gives raw data, which only libcamera can turn into a picture.

mod app;
mod video;

use std::time::{Duration, Instant};

use app::App;

use super::Source;
use super::modes::Purpose;
use crate::error::{Context, Fault, Result};
use crate::job::Camera;
use crate::media::decode;
use crate::media::image::{Frame, Image, Size};
use crate::report;

const ID_PREFIX: &str = "rpicam:";
/// What a Pi Zero may need to start libcamera, or to encode a photo.
const PATIENCE: Duration = Duration::from_secs(12);
/// A shorter run leaves exposure and white balance unsettled, and to the app 0 means for ever.
const SHORTEST_RUN: Duration = Duration::from_secs(1);
/// Listing the cameras holds each for a moment, so another request can make one look busy.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
struct Sensor {
    number: u32,
    model: String,
    size: Size,
}

/// A machine on which the app is absent or fails has no such cameras.
pub(super) fn cameras() -> Vec<Camera> {
    let camera = |Sensor { number, model, .. }| Camera {
        id: format!("{ID_PREFIX}{number}"),
        name: format!("Pi camera {model}"),
        position: None,
    };
    sensors().unwrap_or_default().into_iter().map(camera).collect()
}

/// The app's number for a camera, if `id` is that of a ribbon camera.
pub(super) fn number_in(id: &str) -> Option<u32> {
    id.strip_prefix(ID_PREFIX)?.parse().ok()
}

/// Waits until the camera holds a picture worth keeping, taken after `delay`.
pub(super) fn open(number: u32, purpose: Purpose, delay: Duration) -> Result<Box<dyn Source>> {
    let gone =
        || Fault::Unavailable.because("the ribbon camera has gone; check its cable, and reboot");
    let sensor = sensors()?.into_iter().find(|sensor| sensor.number == number).ok_or_else(gone)?;
    let started = Instant::now();
    loop {
        report::expect_to_take(delay + PATIENCE);
        let opened = match purpose {
            Purpose::Picture { .. } => sensor.photo(purpose, delay),
            Purpose::Video { .. } => sensor.video(purpose, delay),
        };
        match opened {
            Err(error) if error == app::busy() && started.elapsed() < BUSY_PATIENCE => {
                std::thread::sleep(BUSY_PATIENCE / 8);
            }
            opened => return opened,
        }
    }
}

fn sensors() -> Result<Vec<Sensor>> {
    let app = App::start("still", &["--list-cameras"])?;
    report::expect_to_take(PATIENCE);
    // The first releases print the list among their complaints.
    let (output, complaints) = app.finish(PATIENCE)?;
    let list = format!("{}\n{complaints}", String::from_utf8_lossy(&output));
    Ok(list.lines().filter_map(Sensor::parse).collect())
}

impl Sensor {
    /// Reads a line such as `0 : imx219 [3280x2464 10-bit RGGB] (/base/soc/i2c0mux/imx219@10)`.
    fn parse(line: &str) -> Option<Self> {
        let (number, rest) = line.split_once(" : ")?;
        let (model, rest) = rest.split_once(" [")?;
        let (width, height) = rest.split([' ', ']']).next()?.split_once('x')?;
        let size = Size::checked(width.parse().ok()?, height.parse().ok()?).ok()?;
        // V4L2 lists a USB camera already.
        let is_ribbon = !rest.contains("/usb");
        is_ribbon.then_some(Self { number: number.parse().ok()?, model: model.to_owned(), size })
    }

    /// The app picks the sensor's mode by this, and its small modes are crops. A photo therefore
    /// asks for all of the sensor, or for the half that most sensors have a mode for.
    fn size_for(&self, purpose: Purpose) -> Size {
        let factor = match purpose {
            Purpose::Picture { .. } if purpose.width() <= self.size.width / 2 => 0.5,
            Purpose::Picture { .. } => 1.0,
            Purpose::Video { .. } => f64::from(purpose.width()) / f64::from(self.size.width),
        };
        let Size { width, height } = self.size.shrunk(factor);
        Size { width: width & !1, height: height & !1 }
    }

    fn start(&self, app: &str, purpose: Purpose, more: &[&str]) -> Result<App> {
        let Size { width, height } = self.size_for(purpose);
        let [number, width, height] = [self.number, width, height].map(|n| n.to_string());
        let common = [
            "--camera",
            &number,
            "--width",
            &width,
            "--height",
            &height,
            "--nopreview",
            "--output",
            "-",
        ];
        App::start(app, &[&common, more].concat())
    }

    fn photo(&self, purpose: Purpose, delay: Duration) -> Result<Box<dyn Source>> {
        let run = delay.max(SHORTEST_RUN);
        let options = ["--timeout", &run.as_millis().to_string(), "--quality", "95"];
        let (file, _) = self.start("still", purpose, &options)?.finish(run + PATIENCE)?;
        let mut image = Image::default();
        decode::picture_file(&file, &mut image).context("cannot use the ribbon camera's photo")?;
        Ok(Box::new(Photo(image)))
    }

    fn video(&self, purpose: Purpose, delay: Duration) -> Result<Box<dyn Source>> {
        // Raw frames would be cheaper, but their padding differs by model and nothing announces it.
        let rate = purpose.fps().to_string();
        let options = [
            "--timeout",
            "0",
            "--codec",
            "mjpeg",
            "--quality",
            "80",
            "--framerate",
            &rate,
            "--flush",
        ];
        let mut video = video::Video::new(self.start("vid", purpose, &options)?);
        super::exposure::let_settle(&mut video, delay)?;
        Ok(Box::new(video))
    }
}

struct Photo(Image);

impl Source for Photo {
    fn refresh(&mut self) -> Result<bool> {
        Ok(false)
    }

    fn frame(&self) -> Frame<'_> {
        self.0.frame()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lists_of_old_and_new_releases_are_read() {
        let list = "Available cameras\n-----------------\n\
            0 : imx219 [3280x2464] (/base/soc/i2c0mux/i2c@1/imx219@10)\n    \
            Modes: 'SRGGB10_CSI2P' : 640x480 [206.65 fps - (1000, 752)/1280x960 crop]\n\
            1 : imx708_wide [4608x2592 10-bit RGGB] (/base/axi/pcie@120000/rp1/i2c@80000/imx708@1a)\n\
            2 : C270 [1280x960] (/base/scb/pcie@7d500000/pci@0,0/usb@0,0-1.3:1.0-046d:0825)\n";
        let found = list.lines().filter_map(Sensor::parse);
        let found: Vec<_> = found.map(|s| format!("{} {} {}", s.number, s.model, s.size)).collect();
        assert_eq!(found, ["0 imx219 3280x2464", "1 imx708_wide 4608x2592"]);
        assert_eq!(Sensor::parse("No cameras available!"), None);
    }

    #[test]
    fn a_capture_keeps_the_sensor_s_shape() {
        let sensor = Sensor::parse("0 : imx219 [3280x2464] (/base)").unwrap();
        let size = |purpose| sensor.size_for(purpose).to_string();
        assert_eq!(size(Purpose::Picture { width: Some(320) }), "1640x1232");
        assert_eq!(size(Purpose::Picture { width: Some(2000) }), "3280x2464");
        assert_eq!(size(Purpose::Video { fps: 30.0 }), "1280x962");
    }
}
