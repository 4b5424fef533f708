//! Text from a request, made short and safe for a message.

use chela_host::text::printable;

pub fn excerpt(text: &str) -> String {
    let end = text.floor_char_boundary(200);
    format!("{}{}", printable(&text[..end]), if end < text.len() { "..." } else { "" })
}
