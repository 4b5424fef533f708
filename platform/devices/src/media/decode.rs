//! Brings what cameras deliver to the common pixel layout.

use std::io::Cursor;

use yuv::{YuvBiPlanarImage, YuvConversionMode, YuvPackedImage, YuvRange, YuvStandardMatrix};
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

use super::image::{Image, Size};
use crate::error::{Context, Fault, Result};
use crate::job::PixelFormat;

/// How a camera lays out its frames.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layout {
    pub format: PixelFormat,
    pub size: Size,
    /// Bytes from one row to the next; 0 if rows have no padding.
    pub stride: u32,
    pub range: YuvRange,
    pub matrix: YuvStandardMatrix,
}

pub(crate) fn camera_frame(layout: Layout, data: &[u8], image: &mut Image) -> Result<()> {
    const DAMAGED: &str = "the camera's picture is damaged";
    let Layout { format, size, range, matrix, .. } = layout;
    let Size { width, height } = size;
    let stride = |bytes_per_pixel: u32| layout.stride.max(width * bytes_per_pixel);
    let rows = |first: u32, count: u32, stride: u32| {
        let offset = |row: u32| row as usize * stride as usize;
        data.get(offset(first)..offset(first + count)).ok_or("it is cut short").context(DAMAGED)
    };
    match format {
        PixelFormat::Mjpeg => jpeg(&marked_as_motion_jpeg(data), image),
        PixelFormat::Grey => image.load(size, data, stride(1) as usize, |[v]| [v, v, v, 0]),
        PixelFormat::Rgb => image.load(size, data, stride(3) as usize, |[r, g, b]| [b, g, r, 0]),
        PixelFormat::Bgr => image.load(size, data, stride(3) as usize, |[b, g, r]| [b, g, r, 0]),
        PixelFormat::Yuyv => {
            let yuy_stride = stride(2);
            let packed =
                YuvPackedImage { yuy: rows(0, height, yuy_stride)?, yuy_stride, width, height };
            yuv::yuyv422_to_bgra(&packed, image.reshape(size), width * 4, range, matrix)
                .context(DAMAGED)
        }
        PixelFormat::Nv12 => {
            let stride = stride(1);
            let planes = YuvBiPlanarImage {
                y_plane: rows(0, height, stride)?,
                y_stride: stride,
                uv_plane: rows(height, height.div_ceil(2), stride)?,
                uv_stride: stride,
                width,
                height,
            };
            let mode = YuvConversionMode::Balanced;
            yuv::yuv_nv12_to_bgra(&planes, image.reshape(size), width * 4, range, matrix, mode)
                .context(DAMAGED)
        }
    }
}

/// Webcams leave the standard Huffman tables out of their frames. The decoder supplies them only
/// when it sees this segment, which some webcams leave out too.
fn marked_as_motion_jpeg(data: &[u8]) -> Vec<u8> {
    const AVI1: &[u8] = b"\xFF\xE0\x00\x10AVI1\0\0\0\0\0\0\0\0\0\0";
    let (start_of_image, rest) = data.split_at(data.len().min(2));
    [start_of_image, AVI1, rest].concat()
}

/// Decodes a JPEG or a PNG.
pub(crate) fn picture_file(data: &[u8], image: &mut Image) -> Result<()> {
    match data {
        [0xFF, 0xD8, ..] => jpeg(data, image),
        [0x89, b'P', b'N', b'G', ..] => png(data, image),
        _ => Err(Fault::Unavailable.because("it is neither a JPEG nor a PNG")),
    }
}

fn jpeg(data: &[u8], image: &mut Image) -> Result<()> {
    const DAMAGED: &str = "the JPEG is damaged";
    let options = DecoderOptions::default().jpeg_set_out_colorspace(ColorSpace::RGB);
    let mut decoder = JpegDecoder::new_with_options(Cursor::new(data), options);
    decoder.decode_headers().context(DAMAGED)?;
    let (width, height) = decoder.dimensions().unwrap_or_default();
    let size = Size::checked(width as u32, height as u32)?;
    let pixels = decoder.decode().context(DAMAGED)?;
    interleaved(size, &pixels, image)
}

fn png(data: &[u8], image: &mut Image) -> Result<()> {
    const DAMAGED: &str = "the PNG is damaged";
    let mut decoder = png::Decoder::new(Cursor::new(data));
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    let mut reader = decoder.read_info().context(DAMAGED)?;
    let size = Size::checked(reader.info().width, reader.info().height)?;
    let mut pixels = vec![0; reader.output_buffer_size().unwrap_or_default()];
    reader.next_frame(&mut pixels).context(DAMAGED)?;
    interleaved(size, &pixels, image)
}

/// Loads grey or RGB, with or without alpha.
fn interleaved(size: Size, pixels: &[u8], image: &mut Image) -> Result<()> {
    let stride = pixels.len() / size.height as usize;
    match pixels.len() / size.pixels() {
        1 => image.load(size, pixels, stride, |[v]| [v, v, v, 0]),
        2 => image.load(size, pixels, stride, |[v, _]| [v, v, v, 0]),
        3 => image.load(size, pixels, stride, |[r, g, b]| [b, g, r, 0]),
        _ => image.load(size, pixels, stride, |[r, g, b, _]| [b, g, r, 0]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Size = Size { width: 16, height: 16 };

    fn decode(format: PixelFormat, stride: u32, data: &[u8]) -> Result<Image> {
        let (range, matrix) = (YuvRange::Limited, YuvStandardMatrix::Bt601);
        let mut image = Image::default();
        camera_frame(Layout { format, size: SIZE, stride, range, matrix }, data, &mut image)?;
        Ok(image)
    }

    fn assert_red(image: &Image) {
        assert_eq!(image.size, SIZE);
        let is_red = |&[b, g, r, _]: &[u8; 4]| r > 245 && g < 10 && b < 10;
        assert!(image.frame().pixels().iter().all(is_red), "{:?}", image.frame().pixels()[0]);
    }

    #[test]
    fn padded_rows_decode_and_short_frames_do_not() {
        let padded = |row: Vec<u8>, rows| [row, vec![0; 8]].concat().repeat(rows);
        let yuyv = padded([81, 90, 81, 240].repeat(8), 16);
        assert_red(&decode(PixelFormat::Yuyv, 40, &yuyv).unwrap());
        let nv12 = [padded(vec![81; 16], 16), padded([90, 240].repeat(8), 8)].concat();
        assert_red(&decode(PixelFormat::Nv12, 24, &nv12).unwrap());
        assert!(decode(PixelFormat::Yuyv, 40, &yuyv[..600]).is_err());
        assert!(decode(PixelFormat::Nv12, 24, &nv12[..500]).is_err());
    }

    /// UVC cameras leave the standard Huffman tables out of their frames.
    #[test]
    fn a_webcam_jpeg_without_huffman_tables_decodes() {
        let mut full = Vec::new();
        let encoder = jpeg_encoder::Encoder::new(&mut full, 95);
        encoder.encode(&[255, 0, 0].repeat(256), 16, 16, jpeg_encoder::ColorType::Rgb).unwrap();
        let (mut bare, mut rest) = (full[..2].to_vec(), &full[2..]);
        while rest[1] != 0xDA {
            let (segment, after) = rest.split_at(2 + usize::from(rest[2]) * 256 + rest[3] as usize);
            if segment[1] != 0xC4 {
                bare.extend(segment);
            }
            rest = after;
        }
        bare.extend(rest);
        assert!(bare.len() < full.len());
        assert_red(&decode(PixelFormat::Mjpeg, 0, &bare).unwrap());
    }
}
