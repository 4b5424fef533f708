//! Fills in the templates of packaging/.

use crate::error::{Error, Result};

/// Replaces each `{{name}}`, in one pass, so that a value is never taken for a placeholder.
pub fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let mut pieces = template.split("{{");
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (name, rest) = piece.split_once("}}").unwrap_or(("", piece));
        text.extend(values.iter().filter(|(known, _)| *known == name).map(|&(_, value)| value));
        text.push_str(rest);
    }
    text
}

/// Refuses text that could end a line of a unit, or that XML cannot carry.
pub fn one_line(text: &str) -> Result<&str> {
    if text.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')) {
        return Err(Error::Unwritable(text.into(), "it holds a control character"));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_value_is_not_filled_in_again() {
        assert_eq!(super::fill("<{{a}}|{{b}}>", &[("a", "{{b}}"), ("b", "2")]), "<{{b}}|2>");
    }
}
