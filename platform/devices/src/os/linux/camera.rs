//! Video4Linux cameras.
//!
//! This uses the `v4l` crate without nokhwa on top. nokhwa 0.10 misspells the grey format, ignores
//! row padding and damaged frames, and cannot open a camera left at 7.5 fps or in H.264.

use std::io;
use std::mem::ManuallyDrop;
use std::path::Path;
use std::time::{Duration, Instant};

use v4l::buffer::{Flags, Type};
use v4l::format::{Colorspace, Quantization};
use v4l::frameinterval::FrameIntervalEnum;
use v4l::framesize::FrameSizeEnum;
use v4l::io::traits::CaptureStream;
use v4l::prelude::MmapStream;
use v4l::v4l2::vidioc;
use v4l::video::Capture;
use v4l::video::capture::Parameters;
use v4l::{Device, Format, FourCC, Fraction, v4l_sys as sys};
use yuv::{YuvRange, YuvStandardMatrix};

use crate::capture::Source;
use crate::capture::modes::{self, Mode, Purpose};
use crate::error::{DeviceError, Fault, Result};
use crate::job::{Camera, PixelFormat, Position};
use crate::media::decode::{self, Layout};
use crate::media::image::{Frame, Image, Size};

const FORMATS: [(&[u8; 4], PixelFormat); 7] = [
    (b"YUYV", PixelFormat::Yuyv),
    (b"NV12", PixelFormat::Nv12),
    (b"RGB3", PixelFormat::Rgb),
    (b"BGR3", PixelFormat::Bgr),
    (b"MJPG", PixelFormat::Mjpeg),
    (b"JPEG", PixelFormat::Mjpeg),
    (b"GREY", PixelFormat::Grey),
];
const BUFFERS: u32 = 4;
/// A camera that gives no good frame for this long has hung.
const STALL: Duration = Duration::from_secs(8);

pub(crate) fn cameras() -> Result<Vec<Camera>> {
    let (mut cameras, mut refusal) = (Vec::new(), None);
    for path in super::video_nodes() {
        match Device::with_path(&path) {
            Ok(device) => cameras.extend(describe(&device, &path)),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                refusal.get_or_insert_with(|| explain(&path.to_string_lossy(), &error));
            }
            Err(_) => {}
        }
    }
    refusal.filter(|_| cameras.is_empty()).map_or(Ok(cameras), Err)
}

/// `None` for what is not a camera: outputs, metadata, codecs, and sensors that need a pipeline.
fn describe(device: &Device, path: &Path) -> Option<Camera> {
    const CAMERA_ORIENTATION: u32 = 0x009A_0922;
    const NEEDS_MEDIA_CONTROLLER: u32 = 0x2000_0000;
    // SAFETY: both are plain C structs for which zero is valid, and each ioctl takes the one that
    // it is given. The crate's own wrappers panic on a name that is not UTF-8.
    let (about, orientation) = unsafe {
        let fd = device.handle().fd();
        let mut about: sys::v4l2_capability = std::mem::zeroed();
        v4l::v4l2::ioctl(fd, vidioc::VIDIOC_QUERYCAP, (&raw mut about).cast()).ok()?;
        let mut control = sys::v4l2_control { id: CAMERA_ORIENTATION, value: 0 };
        let asked = v4l::v4l2::ioctl(fd, vidioc::VIDIOC_G_CTRL, (&raw mut control).cast());
        (about, asked.ok().map(|()| control.value))
    };
    let needed = sys::V4L2_CAP_VIDEO_CAPTURE | sys::V4L2_CAP_STREAMING;
    let unwanted = sys::V4L2_CAP_VIDEO_M2M | sys::V4L2_CAP_VIDEO_OUTPUT | NEEDS_MEDIA_CONTROLLER;
    if about.device_caps & (needed | unwanted) != needed || formats(device).is_empty() {
        return None;
    }
    let name = about.card.split(|&byte| byte == 0).next().unwrap_or_default();
    Some(Camera {
        id: path.to_string_lossy().into_owned(),
        name: String::from_utf8_lossy(name).trim().to_owned(),
        position: match orientation {
            Some(0) => Some(Position::Front),
            Some(1) => Some(Position::Back),
            _ => None,
        },
    })
}

pub(crate) fn open_camera(id: &str, only: Option<PixelFormat>, purpose: Purpose) -> Result<Box<dyn Source>> {
    let failed = |error| explain(id, &error);
    let unusable = || {
        let advice = only.map_or("", |_| "; take `format` out of [camera] in the config");
        Fault::Unavailable.because(format!("{id} has no picture format to use{advice}"))
    };
    let device = Device::with_path(id).map_err(failed)?;
    let mut formats = formats(&device);
    formats.retain(|&(_, format)| only.is_none_or(|only| only == format));
    let offered = formats.iter().flat_map(|&format| modes_of(&device, format, purpose));
    let mode = modes::best(offered, purpose).ok_or_else(unusable)?;
    let (code, _) = formats.iter().find(|(_, format)| *format == mode.format).ok_or_else(unusable)?;
    let wanted = Format::new(mode.size.width, mode.size.height, *code);
    let granted = device.set_format(&wanted).map_err(failed)?;
    // Not every camera lets its rate be set, and any rate will do.
    let _ = device.set_params(&Parameters::new(Fraction::new(1000, (mode.fps * 1000.0) as u32)));
    let layout = layout_of(&granted, pixel_format(granted.fourcc).ok_or_else(unusable)?)?;
    let stream = MmapStream::with_buffers(&device, Type::VideoCapture, BUFFERS).map_err(failed)?;
    let mut camera = V4lCamera {
        id: id.to_owned(),
        stream: ManuallyDrop::new(stream),
        layout,
        undecoded: Vec::new(),
        last_arrival: Instant::now(),
        image: Image::default(),
    };
    camera.stream.set_timeout(STALL);
    camera.dequeue()?;
    Ok(Box::new(camera))
}

fn pixel_format(code: FourCC) -> Option<PixelFormat> {
    FORMATS.iter().find(|(known, _)| **known == code.repr).map(|&(_, format)| format)
}

fn formats(device: &Device) -> Vec<(FourCC, PixelFormat)> {
    let codes = device.enum_formats().unwrap_or_default().into_iter().map(|format| format.fourcc);
    codes.filter_map(|code| Some((code, pixel_format(code)?))).collect()
}

fn modes_of(device: &Device, (code, format): (FourCC, PixelFormat), purpose: Purpose) -> Vec<Mode> {
    let size = |offer: v4l::FrameSize| match offer.size {
        FrameSizeEnum::Discrete(size) => Size { width: size.width, height: size.height },
        // The driver rounds this to its steps.
        FrameSizeEnum::Stepwise(range) => Size { width: range.max_width, height: range.max_height }
            .shrunk(f64::from(purpose.width()) / f64::from(range.max_width)),
    };
    let fps = |offer: v4l::FrameInterval| match offer.interval {
        FrameIntervalEnum::Discrete(time) => {
            f64::from(time.denominator) / f64::from(time.numerator.max(1))
        }
        FrameIntervalEnum::Stepwise(_) => purpose.fps(),
    };
    let mut sizes: Vec<_> = device.enum_framesizes(code).into_iter().flatten().map(size).collect();
    if sizes.is_empty() {
        // Grabbers for television signals list no sizes.
        sizes.extend(device.format().map(|now| Size { width: now.width, height: now.height }));
    }
    let modes = sizes.into_iter().flat_map(|size| {
        let offers = device.enum_frameintervals(code, size.width, size.height).unwrap_or_default();
        let unlisted = offers.is_empty().then_some(purpose.fps());
        offers.into_iter().map(fps).chain(unlisted).map(move |fps| Mode { format, size, fps })
    });
    modes.collect()
}

/// Applies V4L2's defaults for the range and the matrix.
fn layout_of(granted: &Format, format: PixelFormat) -> Result<Layout> {
    let range = match (granted.quantization, granted.colorspace) {
        (Quantization::FullRange, _) | (Quantization::Default, Colorspace::JPEG) => YuvRange::Full,
        _ => YuvRange::Limited,
    };
    let matrix = match granted.colorspace {
        Colorspace::Rec709 | Colorspace::DCIP3 => YuvStandardMatrix::Bt709,
        Colorspace::Rec2020 => YuvStandardMatrix::Bt2020,
        _ => YuvStandardMatrix::Bt601,
    };
    let size = Size::checked(granted.width, granted.height)?;
    Ok(Layout { format, size, stride: granted.stride, range, matrix })
}

struct V4lCamera {
    id: String,
    /// Its `Drop` panics on a failing driver. The end of the process frees it.
    stream: ManuallyDrop<MmapStream<'static>>,
    layout: Layout,
    /// The newest frame, if it has not been decoded yet.
    undecoded: Vec<u8>,
    last_arrival: Instant,
    image: Image,
}

impl V4lCamera {
    fn dequeue(&mut self) -> Result<()> {
        let (data, about) = self.stream.next().map_err(|error| explain(&self.id, &error))?;
        if !about.flags.contains(Flags::ERROR) && about.bytesused > 0 {
            self.undecoded.clear();
            self.undecoded.extend(data.get(..about.bytesused as usize).unwrap_or(data));
            self.last_arrival = Instant::now();
        }
        Ok(())
    }

    /// Takes a frame if one comes within `patience`.
    fn poll(&mut self, patience: Duration) -> Result<bool> {
        let ready = self.stream.handle().poll(libc::POLLIN, patience.as_millis() as i32);
        let is_ready = ready.is_ok_and(|count| count > 0);
        if is_ready {
            self.dequeue()?;
        }
        if self.last_arrival.elapsed() > STALL {
            return Err(explain(&self.id, &io::ErrorKind::TimedOut.into()));
        }
        Ok(is_ready)
    }
}

impl Source for V4lCamera {
    fn refresh(&mut self) -> Result<bool> {
        let started = Instant::now();
        loop {
            for _ in 0..BUFFERS {
                if !self.poll(Duration::ZERO)? {
                    break;
                }
            }
            if !self.undecoded.is_empty() {
                let decoded = decode::camera_frame(self.layout, &self.undecoded, &mut self.image);
                self.undecoded.clear();
                // USB cameras garble a frame now and then, above all their first.
                if decoded.is_ok() || started.elapsed() > STALL {
                    return decoded.map(|()| true);
                }
                self.image.bgrx.clear();
            } else if !self.image.bgrx.is_empty() {
                return Ok(false);
            }
            self.poll(Duration::from_millis(500))?;
        }
    }

    fn frame(&self) -> Frame<'_> {
        self.image.frame()
    }

    fn idle_until(&mut self, time: Instant) -> Result<()> {
        while let Some(left) = time.checked_duration_since(Instant::now()) {
            self.poll(left + Duration::from_millis(1))?;
        }
        Ok(())
    }
}

impl Drop for V4lCamera {
    fn drop(&mut self) {
        // Puts the camera's light out while the clip is still being finished.
        let _ = v4l::io::traits::Stream::stop(&mut *self.stream);
    }
}

fn explain(id: &str, error: &io::Error) -> DeviceError {
    match (error.kind(), error.raw_os_error()) {
        (io::ErrorKind::PermissionDenied, _) => Fault::Refused.because(format!(
            "no permission to open {id}; add the node's user to the `video` group \
             (sudo usermod -aG video USER), then log in again or restart the service"
        )),
        (io::ErrorKind::TimedOut, _) => {
            Fault::TimedOut.because(format!("{id} delivers no pictures; reconnect it"))
        }
        (_, Some(libc::ENODEV | libc::ENOENT | libc::ENXIO)) => {
            Fault::Unavailable.because(format!("{id} was disconnected; plug it in again"))
        }
        (_, Some(libc::EBUSY)) => {
            Fault::Unavailable.because(format!("{id} is in use by another program; close that"))
        }
        _ => Fault::Unavailable.because(format!("{id} failed: {error}; reconnect it")),
    }
}
