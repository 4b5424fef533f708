//! Reads command lines, in two ways.
//!
//! [`understand`] is strict, and is for allowing: it accepts a small language and writes out again
//! what it read, so no shell ever sees the requester's text. [`scan`] is generous, and is for
//! denying and for finding scripts: it lists whatever looks like a command, in any syntax.

mod kinds;
mod scan;
mod syntax;
mod tokens;
mod understand;
mod word;
mod wrappers;

pub use kinds::Kind;
pub use scan::{Sighting, scan};
pub use understand::{Step, Understood, understand};
pub use word::{Word, quote};

use super::machine::file_name;

/// Why a command line is not fully understood, as a clause.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Unclear(pub String);

impl Unclear {
    fn uses(what: &str) -> Self {
        Self(format!("it uses {what}"))
    }
}

/// The text that `argv` hands to a shell, if that is all that it does.
pub fn payload(argv: &[String]) -> Option<&str> {
    let (program, args) = argv.split_first()?;
    match (Kind::of(file_name(program)), args) {
        (Kind::Shell, _) => wrappers::shell_text(args),
        (_, [flags @ .., text]) if flags == ["/d", "/s", "/c"] => Some(text),
        _ => None,
    }
}

/// Runs every reader of shell text on `text`, without touching a file. For fuzzers: it must
/// return soon, whatever the text.
pub fn exercise(text: &str) {
    let _ = syntax::parse(text, Some("/home"));
    let _ = scan(&["sh", "-c", text].map(String::from), Some("/home"));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_text_neither_recurses_nor_backtracks() {
        let units = [
            "$(",
            "${",
            "$[",
            "$((",
            "(",
            "((",
            "{ ",
            "a[",
            "a=$(",
            "\"$(",
            "`",
            "if ",
            "<(",
            "! ",
            "case a in a) ",
            "[[ ! ",
            "eval ",
            "sudo ",
            "sh -c ",
            "env ",
            "a|",
            "<<a ",
            "\\",
        ];
        for unit in units {
            exercise(&unit.repeat(4000 / unit.len()));
            exercise(&unit.repeat(40_000 / unit.len()));
        }
        for text in ["cat <<'' ", "cat <<\"\" a", "$(<< )", "99999999999>a", "<<'' \\"] {
            exercise(text);
        }
    }

    #[test]
    fn random_text_is_survived() {
        let pieces = [
            "<<", "<<-", "<<<", "''", "'", "\"", "\\", "\n", " ", "\t", "a", "2", "$", "(", ")",
            "{", "}", "`", "#", ";", "&", "|", ">", "<", "é", "~", "=", "sh -c ", "eval ", "\0",
        ];
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let length = random.usize(1..12);
            exercise(&String::from_iter((0..length).map(|_| pieces[random.usize(..pieces.len())])));
        }
    }
}
