//! JSON that may be as large as a frame.

use bytes::Bytes;
use chela_protocol::error::ErrorShape;
use serde::Serialize;

use crate::limits;

pub fn encode(value: &impl Serialize) -> Bytes {
    let mut text = Text(Vec::with_capacity(512));
    // Wire types have only string keys, so they always serialise.
    let _ = serde_json::to_writer(&mut text, value);
    text.0.into_boxed_slice().into()
}

/// A buffer that stops doubling once it is large.
struct Text(Vec<u8>);

impl std::io::Write for Text {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        let total = self.0.len() + bytes.len();
        if total > self.0.capacity() && total > limits::LARGE_FRAME {
            self.0.reserve_exact(bytes.len() + total / 8);
        }
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// How deep and how many the values in a text are. It need not be valid JSON.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub depth: usize,
    pub values: usize,
}

impl Extent {
    pub fn of(text: &str) -> Self {
        let (mut extent, mut depth) = (Self::default(), 0_usize);
        let mut bytes = text.bytes();
        while let Some(byte) = bytes.next() {
            match byte {
                b'"' => {
                    while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(b'\\') {
                        bytes.next();
                    }
                }
                b'[' | b'{' => {
                    depth += 1;
                    extent.depth = extent.depth.max(depth);
                    extent.values += 1;
                }
                b']' | b'}' => depth = depth.saturating_sub(1),
                b',' => extent.values += 1,
                _ => {}
            }
        }
        extent
    }

    pub fn check(&self) -> Result<(), ErrorShape> {
        if self.depth > limits::NESTING {
            let message = format!("the JSON is nested more than {} deep", limits::NESTING);
            return Err(limits::exceeded("nesting", message));
        }
        if self.values > limits::VALUES {
            let message = format!("the JSON holds more than {} values", limits::VALUES);
            return Err(limits::exceeded("values", message));
        }
        Ok(())
    }
}

/// Reads a JSON string a piece at a time. In one go, serde_json would hold it twice.
pub fn unescape(literal: &str, piece_bytes: usize) -> serde_json::Result<String> {
    let Some(mut rest) = literal.strip_prefix('"').and_then(|text| text.strip_suffix('"')) else {
        return serde_json::from_str(literal);
    };
    let mut text = String::with_capacity(rest.len());
    while !rest.is_empty() {
        // The longest escape has six bytes, and may be the first half of a surrogate pair.
        let is_between_escapes = |&at: &usize| {
            rest.is_char_boundary(at) && !rest.as_bytes()[at.saturating_sub(6)..at].contains(&b'\\')
        };
        let cut = (piece_bytes.max(1)..rest.len()).find(is_between_escapes).unwrap_or(rest.len());
        let (piece, after) = rest.split_at(cut);
        text.push_str(&serde_json::from_str::<String>(&format!("\"{piece}\""))?);
        rest = after;
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn brackets_and_commas_in_strings_do_not_count() {
        let text = r#"{"a":"[[\"[,\\","b":[[1,2]]}"#;
        assert_eq!(Extent::of(text), Extent { depth: 3, values: 5 });
    }

    proptest! {
        #[test]
        fn a_string_reads_the_same_in_pieces(
            parts in prop::collection::vec(
                prop::sample::select(
                    &["a", "abcdefg", "é", "🦀", r"\\", r#"\""#, r"\n", r"\u00e9", r"\ud83e\udd80"][..],
                ),
                0..40,
            ),
            piece in 1_usize..20,
        ) {
            let literal = format!("\"{}\"", parts.concat());
            let whole: String = serde_json::from_str(&literal).unwrap();
            prop_assert_eq!(unescape(&literal, piece).unwrap(), whole);
        }
    }
}
