//! Text as people save it, and text from others made safe to show.

use std::borrow::Cow;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 or UTF-16; save the file as UTF-8")]
pub struct EncodingError {
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns each line ending into LF.
/// A legacy code page is refused, because which one it is would be a guess.
pub fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| EncodingError {
            line: line_at(bytes, error.utf8_error().valid_up_to()),
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, EncodingError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    let stopped = |text: &str| EncodingError { line: line_at(text.as_bytes(), text.len()) };
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| stopped(&text))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(stopped(&text)) }
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Spells out each character that could move the cursor, start a line, or hide or reorder text.
pub fn printable(text: &str) -> Cow<'_, str> {
    respell(text, is_unsafe_to_show, |shown, c| shown.extend(c.escape_default()))
}

/// The same JSON value, with escapes for the unsafe characters that JSON allows in its strings.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    respell(
        json,
        |c| c > '~' && is_unsafe_to_show(c),
        |shown, c| {
            shown.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        },
    )
}

fn respell(text: &str, is_unsafe: fn(char) -> bool, spell: fn(&mut String, char)) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_unsafe(c) { spell(&mut shown, c) } else { shown.push(c) }
    }
    shown.into()
}

fn is_unsafe_to_show(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}' | '\u{e0000}'..='\u{e007f}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        let saved = "a = \"小屋 🦀\"\r\nb = 1\r\n";
        let marked = format!("\u{feff}{saved}");
        for text in [saved, &marked] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = \"小屋 🦀\"\nb = 1\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a = 1\nname = \"Caf\xE9\"\n"), Err(EncodingError { line: 2 }));
    }

    #[test]
    fn json_keeps_its_value_and_loses_its_controls() {
        let text = "é\u{9b}\u{202e}\u{e0041}";
        let json = serde_json::to_string(text).unwrap();
        assert_eq!(printable_json(&json), r#""é\u009b\u202e\udb40\udc41""#);
        assert_eq!(serde_json::from_str::<String>(&printable_json(&json)).unwrap(), text);
    }

    #[test]
    fn escapes_and_direction_marks_are_spelt_out() {
        assert_eq!(printable("a\x1b[2J\n\u{9b}\u{202e}é"), r"a\u{1b}[2J\n\u{9b}\u{202e}é");
    }
}
