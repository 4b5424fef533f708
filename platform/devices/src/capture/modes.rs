//! Chooses among the sizes, rates and pixel formats that a camera offers.

use std::cmp::Reverse;

use crate::job::PixelFormat;
use crate::media::image::Size;

/// Clips are recorded near this width, which small boards can encode as it comes.
const CLIP_WIDTH: u32 = 1280;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// `None` asks for the largest.
    Picture {
        width: Option<u32>,
    },
    Video {
        fps: f64,
    },
}

impl Purpose {
    pub fn width(self) -> u32 {
        match self {
            // Small modes are often crops or poor scalings, so a small picture starts from VGA.
            Self::Picture { width } => width.map_or(u32::MAX, |width| width.max(640)),
            Self::Video { .. } => CLIP_WIDTH,
        }
    }

    /// For a picture, the rate at which exposure settles in good time.
    pub fn fps(self) -> f64 {
        match self {
            Self::Picture { .. } => 10.0,
            Self::Video { fps } => fps,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Mode {
    pub format: PixelFormat,
    pub size: Size,
    pub fps: f64,
}

/// Colour comes first, then for a clip a fluent rate, then the smallest size that is large enough,
/// then the rate, and last the format that loses least.
pub(crate) fn best(modes: impl IntoIterator<Item = Mode>, purpose: Purpose) -> Option<Mode> {
    modes.into_iter().max_by_key(|mode| {
        let is_fluent = matches!(purpose, Purpose::Video { .. }) && mode.fps >= 14.5;
        let useful_width = mode.size.width.min(purpose.width());
        let useful_fps = mode.fps.min(purpose.fps()).round() as u32;
        (
            mode.format != PixelFormat::Grey,
            is_fluent,
            (useful_width, Reverse(mode.size.width)),
            useful_fps,
            // A picture gains from a taller frame; a clip only pays for it.
            match purpose {
                Purpose::Picture { .. } => i64::from(mode.size.height),
                Purpose::Video { .. } => -i64::from(mode.size.height),
            },
            Reverse(mode.format),
            Reverse(mode.fps as u32),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::PixelFormat::{Grey, Mjpeg, Yuyv};
    use super::*;

    fn mode(format: PixelFormat, width: u32, fps: f64) -> Mode {
        Mode { format, size: Size { width, height: width * 9 / 16 }, fps }
    }

    #[test]
    fn a_usb_webcam_uses_mjpeg_only_where_raw_frames_are_slow() {
        let webcam = [
            mode(Yuyv, 320, 30.0),
            mode(Yuyv, 640, 30.0),
            mode(Yuyv, 1280, 7.5),
            mode(Yuyv, 1920, 5.0),
            mode(Mjpeg, 640, 30.0),
            mode(Mjpeg, 1280, 30.0),
            mode(Mjpeg, 1920, 30.0),
            mode(Grey, 3840, 30.0),
        ];
        let picture = |width| best(webcam, Purpose::Picture { width }).unwrap();
        assert_eq!(picture(Some(1600)), mode(Mjpeg, 1920, 30.0));
        assert_eq!(picture(None), mode(Mjpeg, 1920, 30.0));
        assert_eq!(picture(Some(100)), mode(Yuyv, 640, 30.0));
        assert_eq!(best(webcam, Purpose::Video { fps: 30.0 }), Some(mode(Mjpeg, 1280, 30.0)));
        let raw_only = webcam.into_iter().take(4);
        assert_eq!(best(raw_only, Purpose::Video { fps: 30.0 }), Some(mode(Yuyv, 640, 30.0)));
    }

    #[test]
    fn an_infrared_camera_is_used_in_grey() {
        let only = mode(Grey, 640, 15.0);
        assert_eq!(best([only], Purpose::Picture { width: None }), Some(only));
    }
}
