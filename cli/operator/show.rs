//! Tables and cards in which text from a node stays text.

use std::fmt::Write;

use chela_host::clock::now_ms;
use chela_operator::nodes::short_id;
use chela_protocol::access::Scope;
use chela_protocol::commands::jobs::RunInput;
use chela_protocol::commands::system::RunPlan;
use chela_protocol::labels::{self, Labels};
use chela_protocol::methods::NodeInfo;
use chela_protocol::origin::Actor;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::output::printable;

const MAX_NAME_COLUMNS: usize = 40;
const MAX_BLANKS: usize = 4;
const MAX_PLAIN_CARD_BYTES: usize = 800;
pub const ABSENT: &str = "-";

/// A name, cut so that it cannot push what follows out of sight.
pub fn name(text: &str) -> String {
    let (mut shown, mut columns) = (String::new(), 0);
    for c in printable(text).chars() {
        columns += c.width().unwrap_or(0).max(1);
        if columns > MAX_NAME_COLUMNS {
            return shown + "...";
        }
        shown.push(c);
    }
    shown
}

pub fn optional(text: Option<&String>) -> String {
    text.filter(|text| !text.is_empty()).map_or(ABSENT.into(), |text| name(text))
}

pub fn node(node: &NodeInfo) -> String {
    name(chela_operator::nodes::label(node))
}

/// An operator. What it calls itself comes last, after what it cannot choose.
pub fn actor(actor: &Actor) -> String {
    match (&actor.name, actor.device_id.as_deref().map(short_id), &actor.host) {
        (Some(given), Some(_), _) => name(given),
        (_, Some(id), Some(host)) => format!("{} ({})", name(id), name(host)),
        (_, id, _) => name(id.unwrap_or("local")),
    }
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

pub fn count(nodes: usize) -> String {
    if nodes == 1 { "1 node".into() } else { format!("{nodes} nodes") }
}

pub fn labels(held: Option<&Labels>) -> String {
    held.filter(|held| !held.is_empty()).map_or(ABSENT.into(), labels::text)
}

/// The nodes that an operator reaches.
pub fn limit(limit: &Labels) -> String {
    if limit.is_empty() { "all".into() } else { labels::text(limit) }
}

pub fn scope(scope: &Scope) -> &str {
    scope.as_str().trim_start_matches("operator.")
}

/// As `--scopes` takes them.
pub fn scopes<'a>(held: impl IntoIterator<Item = &'a Scope>) -> String {
    let names = Vec::from_iter(held.into_iter().map(scope));
    if names.is_empty() { "none".into() } else { names.join(",") }
}

pub fn pad(text: &str, columns: usize) -> String {
    format!("{text}{}", " ".repeat(columns.saturating_sub(text.width())))
}

/// Lines up `rows`, and makes each cell safe to show.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let safe = |row: [String; N]| row.map(|cell| printable(&cell).into_owned());
    let rows: Vec<_> = rows.into_iter().map(safe).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| pad(cell, width)).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A heading over indented fields.
pub fn card(heading: &str, fields: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let row = |(label, value): (&str, String)| [String::new(), label.into(), count_blanks(&value)];
    format!("{}\n{}", printable(&count_blanks(heading)), table(fields.into_iter().map(row)))
}

/// A run of blanks could push text out of sight, or wrap into what looks like a new line.
pub fn count_blanks(text: &str) -> String {
    let is_blank = |c: char| {
        (c.is_whitespace() && !c.is_control())
            || matches!(c, '\u{115f}' | '\u{1160}' | '\u{2800}' | '\u{3164}' | '\u{ffa0}')
    };
    let (mut shown, chars) = (String::new(), text.chars().collect::<Vec<_>>());
    for run in chars.chunk_by(|a, b| is_blank(*a) == is_blank(*b)) {
        if run.len() > MAX_BLANKS && is_blank(run[0]) {
            let _ = write!(shown, "<{} blanks>", run.len());
        } else {
            shown.extend(run);
        }
    }
    shown
}

/// Repeats the point of a card whose top may have scrolled away.
pub fn with_gist(card: String, gist: &str) -> String {
    if card.len() <= MAX_PLAIN_CARD_BYTES {
        return card;
    }
    format!("{card}\nThat was long. In short: {}", printable(&count_blanks(gist)))
}

pub fn command_gist(command: &str) -> String {
    format!("a command of {} characters that starts {}", command.chars().count(), name(command))
}

/// `argv` with the quotes that make the bounds of each word plain.
pub fn command_line(argv: &[String]) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+=/.,:@%".contains(c);
    let quote = |word: &String| match word {
        _ if !word.is_empty() && word.chars().all(is_plain) => word.clone(),
        _ => format!("'{}'", word.replace('\'', r"'\''")),
    };
    argv.iter().map(quote).collect::<Vec<_>>().join(" ")
}

pub fn age(since_ms: u64) -> String {
    span(now_ms().saturating_sub(since_ms))
}

pub fn span(millis: u64) -> String {
    match millis / 1000 {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// Its input comes first, where no long command can push it out of sight.
pub fn planned(plan: &RunPlan) -> String {
    let input = match plan.input {
        None => "",
        Some(RunInput::Stdin) => "[with stdin] ",
        Some(RunInput::Terminal) => "[in a terminal] ",
    };
    format!("{input}{}", command_line(&plan.argv))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_what_is_seen() {
        let rows = [["小屋", "1"], ["a\n", "2"], ["", "3"]].map(|row| row.map(String::from));
        assert_eq!(table(rows), "小屋  1\na\\n   2\n      3");
    }

    #[test]
    fn quotes_tell_one_word_from_two() {
        let argv = ["rm", "a b", "", "it's", "$x"].map(String::from);
        assert_eq!(command_line(&argv), r"rm 'a b' '' 'it'\''s' '$x'");
    }
}
