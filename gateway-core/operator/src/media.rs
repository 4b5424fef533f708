//! Pictures and videos as nodes send them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::Error;

/// The content of a media file.
#[derive(Debug)]
pub struct Media {
    pub bytes: Vec<u8>,
    /// `jpg`, `png` or `mp4`. It comes from the content, so a node has no say in a file's name.
    pub extension: &'static str,
}

/// Decodes the `base64` of a `Picture` or a `Video`.
pub fn decode(base64: &str) -> Result<Media, Error> {
    let bytes = STANDARD
        .decode(base64)
        .map_err(|error| Error::BadAnswer(format!("its media is not base64: {error}")))?;
    let extension = match bytes[..] {
        [0xFF, 0xD8, 0xFF, ..] => "jpg",
        [0x89, b'P', b'N', b'G', ..] => "png",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "mp4",
        _ => return Err(Error::BadAnswer("its media is not a JPEG, a PNG or an MP4".into())),
    };
    Ok(Media { bytes, extension })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_content_decides_the_extension() {
        let extension = |bytes: &[u8]| decode(&STANDARD.encode(bytes)).ok().map(|m| m.extension);
        assert_eq!(extension(b"\xFF\xD8\xFF\xD9"), Some("jpg"));
        assert_eq!(extension(b"\x89PNG\r\n"), Some("png"));
        assert_eq!(extension(b"\0\0\0\x18ftypisom"), Some("mp4"));
        assert_eq!(extension(b"#!/bin/sh"), None);
        assert_eq!(extension(b""), None);
        assert!(decode("not base64!").is_err());
    }
}
