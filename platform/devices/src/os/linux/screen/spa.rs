//! The few PipeWire parameters that a video stream needs, in its "POD" encoding.
//!
//! PipeWire builds these with macros in its headers, so its library has no function for it. A POD
//! is a size, a type and a body, padded to eight bytes; here all of them are 32-bit words.

use crate::media::image::Size;

const ID: u32 = 3;
const INT: u32 = 4;
const RECTANGLE: u32 = 10;
const FRACTION: u32 = 11;
const OBJECT: u32 = 15;
const CHOICE: u32 = 19;

const RANGE: u32 = 1;
const ONE_OF: u32 = 3;
const FLAGS: u32 = 4;

const FORMAT_OBJECT: u32 = 0x4_0003;
const BUFFERS_OBJECT: u32 = 0x4_0004;
const ENUM_FORMAT_PARAM: u32 = 3;
pub(super) const FORMAT_PARAM: u32 = 4;
const BUFFERS_PARAM: u32 = 5;

const MEDIA_TYPE: u32 = 1;
const MEDIA_SUBTYPE: u32 = 2;
const VIDEO_FORMAT: u32 = 0x2_0001;
const VIDEO_SIZE: u32 = 0x2_0003;
const VIDEO_FRAMERATE: u32 = 0x2_0004;
const VIDEO_MAX_FRAMERATE: u32 = 0x2_0005;
const BUFFERS_DATA_TYPE: u32 = 6;

const VIDEO: u32 = 2;
const RAW: u32 = 1;
const RGBX: u32 = 7;
const BGRX: u32 = 8;
const RGBA: u32 = 11;
const BGRA: u32 = 12;
/// Pointers and memfds, but no DMA buffers, which would need the GPU to read.
const MAPPABLE: u32 = 1 << 1 | 1 << 2;

/// A POD at the alignment that the library expects.
pub(super) struct Pod(Vec<u64>);

impl Pod {
    pub fn as_ptr(&self) -> *const u32 {
        self.0.as_ptr().cast()
    }
}

/// What the two ends agreed on.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct VideoFormat {
    pub size: Size,
    pub is_red_first: bool,
}

pub(super) fn acceptable_formats(fps: u32) -> Pod {
    let properties = [
        (MEDIA_TYPE, pod(ID, &[VIDEO])),
        (MEDIA_SUBTYPE, pod(ID, &[RAW])),
        (VIDEO_FORMAT, choice(ONE_OF, ID, &[[BGRX], [BGRX], [BGRA], [RGBX], [RGBA]])),
        (VIDEO_SIZE, choice(RANGE, RECTANGLE, &[[1920, 1080], [1, 1], [16384, 16384]])),
        (VIDEO_FRAMERATE, choice(RANGE, FRACTION, &[[0, 1], [0, 1], [1000, 1]])),
        (VIDEO_MAX_FRAMERATE, choice(RANGE, FRACTION, &[[fps, 1], [0, 1], [fps, 1]])),
    ];
    object(FORMAT_OBJECT, ENUM_FORMAT_PARAM, &properties)
}

pub(super) fn acceptable_buffers() -> Pod {
    object(BUFFERS_OBJECT, BUFFERS_PARAM, &[(BUFFERS_DATA_TYPE, choice(FLAGS, INT, &[[MAPPABLE]]))])
}

/// Reads the body of a format object.
pub(super) fn agreed_format(body: &[u32]) -> Option<VideoFormat> {
    let (mut size, mut format) = (None, None);
    let mut rest = body.get(2..)?;
    while let [key, _flags, bytes, kind, after @ ..] = rest {
        let value = after.get(..*bytes as usize / 4)?;
        // Of a choice, the first value counts.
        match (*key, if *kind == CHOICE { value.get(4..)? } else { value }) {
            (VIDEO_FORMAT, [id, ..]) => format = Some(*id),
            (VIDEO_SIZE, [width, height, ..]) => size = Size::checked(*width, *height).ok(),
            _ => {}
        }
        rest = after.get((*bytes as usize).div_ceil(8) * 2..).unwrap_or_default();
    }
    Some(VideoFormat { size: size?, is_red_first: matches!(format?, RGBX | RGBA) })
}

fn pod(kind: u32, body: &[u32]) -> Vec<u32> {
    let padding = vec![0; body.len() % 2];
    [&[body.len() as u32 * 4, kind], body, &padding].concat()
}

/// The first value is the preferred one.
fn choice<const N: usize>(how: u32, kind: u32, values: &[[u32; N]]) -> Vec<u32> {
    pod(CHOICE, &[&[how, 0, N as u32 * 4, kind], values.as_flattened()].concat())
}

fn object(kind: u32, param: u32, properties: &[(u32, Vec<u32>)]) -> Pod {
    let mut body = vec![kind, param];
    for (key, value) in properties {
        body.extend([*key, 0].iter().chain(value));
    }
    let join = |[first, second]: &[u32; 2]| {
        let ([a, b, c, d], [e, f, g, h]) = (first.to_ne_bytes(), second.to_ne_bytes());
        u64::from_ne_bytes([a, b, c, d, e, f, g, h])
    };
    Pod(pod(OBJECT, &body).as_chunks().0.iter().map(join).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_is_read_from_plain_values_and_choices_but_not_from_a_stump() {
        let body = [
            vec![FORMAT_OBJECT, FORMAT_PARAM, VIDEO_FORMAT, 0],
            pod(ID, &[RGBA]),
            vec![VIDEO_SIZE, 0],
            choice(0, RECTANGLE, &[[800, 600]]),
        ]
        .concat();
        let size = Size { width: 800, height: 600 };
        assert_eq!(agreed_format(&body), Some(VideoFormat { size, is_red_first: true }));
        assert!((0..body.len()).all(|length| agreed_format(&body[..length]).is_none()));
    }
}
