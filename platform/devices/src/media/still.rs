//! Encodes one picture within a number of bytes.

use jpeg_encoder::{ColorType, Encoder};

use super::image::{Frame, Scaler, Size};
use crate::error::{Context, Fault, Result};
use crate::job::PictureFormat;

/// Below this, fewer pixels look better than less quality.
const DECENT_QUALITY: u8 = 60;
/// A picture is not shrunk further than this to make it fit.
const SMALLEST_SIDE: u32 = 160;

/// Lowers the quality, and then the size, until the file fits.
pub(crate) fn encode(
    frame: Frame,
    max_width: Option<u32>,
    mut format: PictureFormat,
    max_bytes: usize,
) -> Result<(Vec<u8>, Size)> {
    let mut factor = max_width.map_or(1.0, |max| f64::from(max) / f64::from(frame.size.width));
    let mut scaler = Scaler::default();
    loop {
        let size = frame.size.shrunk(factor);
        let scaled = scaler.scale(frame, size)?;
        let file = match format {
            PictureFormat::Jpeg { quality } => jpeg(scaled, quality)?,
            PictureFormat::Png => png(scaled)?,
        };
        if file.len() <= max_bytes {
            return Ok((file, size));
        }
        match &mut format {
            PictureFormat::Jpeg { quality } if *quality > DECENT_QUALITY => {
                *quality = quality.saturating_sub(15).max(DECENT_QUALITY);
            }
            _ if size.width.max(size.height) > SMALLEST_SIDE => {
                let needed = (max_bytes as f64 / file.len() as f64).sqrt() * 0.95;
                let least = f64::from(SMALLEST_SIDE) / f64::from(size.width.max(size.height));
                factor = factor.min(1.0) * needed.max(least);
            }
            _ => {
                return Err(Fault::TooLarge.because(format!(
                    "even at {size} the picture needs more than the {max_bytes} bytes that the \
                     gateway takes; raise its maxPayload"
                )));
            }
        }
    }
}

fn jpeg(Frame { size, bgrx }: Frame, quality: u8) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    Encoder::new(&mut file, quality)
        .encode(bgrx, size.width as u16, size.height as u16, ColorType::Bgra)
        .context("cannot encode the JPEG")?;
    Ok(file)
}

fn png(frame: Frame) -> Result<Vec<u8>> {
    const FAILED: &str = "cannot encode the PNG";
    let rgb: Vec<_> = frame.pixels().iter().map(|&[b, g, r, _]| [r, g, b]).collect();
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, frame.size.width, frame.size.height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_source_srgb(png::SrgbRenderingIntent::Perceptual);
    let mut writer = encoder.write_header().context(FAILED)?;
    writer.write_image_data(rgb.as_flattened()).context(FAILED)?;
    writer.finish().context(FAILED)?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::decode;
    use crate::media::image::Image;
    use crate::media::image::tests::noise;

    const JPEG: PictureFormat = PictureFormat::Jpeg { quality: 90 };

    #[test]
    fn a_picture_is_narrowed_and_never_widened() {
        let image = noise(401, 201, 1);
        let size = |max_width| encode(image.frame(), max_width, JPEG, usize::MAX).unwrap().1;
        assert_eq!(size(Some(200)), Size { width: 200, height: 100 });
        assert_eq!(size(Some(1600)), image.size);
    }

    #[test]
    fn noise_is_made_to_fit_until_that_is_hopeless() {
        let image = noise(640, 480, 2);
        for (format, max_bytes) in [(JPEG, 30_000), (PictureFormat::Png, 150_000)] {
            let (file, size) = encode(image.frame(), None, format, max_bytes).unwrap();
            assert!((max_bytes / 4..=max_bytes).contains(&file.len()), "{}", file.len());
            let mut decoded = Image::default();
            decode::picture_file(&file, &mut decoded).unwrap();
            assert_eq!(decoded.size, size);
            let error = encode(image.frame(), None, format, 500).unwrap_err();
            assert_eq!(error.fault, Fault::TooLarge);
        }
    }
}
