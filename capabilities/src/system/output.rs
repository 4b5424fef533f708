//! Keeps the start and the end of a stream in bounded memory, and fits them into a result.

use std::collections::VecDeque;

/// What is kept of each end of each stream.
const KEPT_BYTES: usize = 100_000;
/// Room for the line that says how much was dropped.
const NOTICE_COST: usize = 64;

#[derive(Default)]
pub struct Kept {
    head: Vec<u8>,
    tail: VecDeque<u8>,
    total: u64,
}

impl Kept {
    pub fn push(&mut self, bytes: &[u8]) {
        self.total += bytes.len() as u64;
        let (head, rest) = bytes.split_at(bytes.len().min(KEPT_BYTES - self.head.len()));
        self.head.extend(head);
        let rest = &rest[rest.len().saturating_sub(KEPT_BYTES)..];
        self.tail.drain(..(self.tail.len() + rest.len()).saturating_sub(KEPT_BYTES));
        self.tail.extend(rest);
    }

    /// The text, at a [`wire_cost`] of at most `budget`.
    fn text(&self, budget: usize) -> String {
        let mut bytes = self.head.clone();
        bytes.extend(&self.tail);
        let (head, tail) = if bytes.len() as u64 == self.total {
            let whole = String::from_utf8_lossy(&bytes);
            if wire_cost(&whole) <= budget {
                return whole.into_owned();
            }
            (&bytes[..], &bytes[..])
        } else {
            let (head, tail) = bytes.split_at(self.head.len());
            let cut_character = tail.iter().take(3).take_while(|&&byte| is_continuation(byte));
            (&head[..whole_characters(head)], &tail[cut_character.count()..])
        };
        let Some(share) = budget.checked_sub(NOTICE_COST).map(|rest| rest / 2) else {
            return String::new();
        };
        let start = within(characters(head), share);
        let end = within(characters(tail).collect::<Vec<_>>().into_iter().rev(), share);
        let shown: u64 = start.iter().chain(&end).map(|&(_, size)| u64::from(size)).sum();
        let mut text: String = start.iter().map(|&(c, _)| c).collect();
        text.push_str(&format!("\n... ({} bytes truncated) ...\n", self.total - shown));
        text.extend(end.iter().rev().map(|&(c, _)| c));
        text
    }
}

/// Both streams as text within one budget. What one does not need, the other may use.
pub fn fit([stdout, stderr]: &[Kept; 2], budget: usize) -> [String; 2] {
    let stdout_share = budget - wire_cost(&stderr.text(budget / 2));
    let stdout = stdout.text(stdout_share);
    let stderr = stderr.text(budget - wire_cost(&stdout));
    [stdout, stderr]
}

/// The end of `text`: at most `count` characters, at a cost of at most `budget`.
pub fn last_characters(text: &str, count: usize, budget: usize) -> &str {
    let sized = text.chars().rev().take(count).map(|c| (c, c.len_utf8() as u8));
    let size: usize = within(sized, budget).iter().map(|&(_, size)| usize::from(size)).sum();
    &text[text.len() - size..]
}

/// The bytes that `text` takes in a JSON string inside a JSON string.
pub fn wire_cost(text: &str) -> usize {
    text.chars().map(character_cost).sum()
}

fn character_cost(c: char) -> usize {
    match c {
        '"' | '\\' => r"\\\\".len(),
        '\n' | '\r' | '\t' | '\u{8}' | '\u{c}' => r"\\n".len(),
        ..' ' => r"\\u0000".len(),
        _ => c.len_utf8(),
    }
}

/// Each character, with the number of bytes that it stands for.
fn characters(bytes: &[u8]) -> impl Iterator<Item = (char, u8)> {
    bytes.utf8_chunks().flat_map(|chunk| {
        let invalid = Some(chunk.invalid().len() as u8).filter(|&size| size > 0);
        let valid = chunk.valid().chars().map(|c| (c, c.len_utf8() as u8));
        valid.chain(invalid.map(|size| (char::REPLACEMENT_CHARACTER, size)))
    })
}

fn within(characters: impl Iterator<Item = (char, u8)>, budget: usize) -> Vec<(char, u8)> {
    let mut spent = 0;
    let affordable = |&(c, _): &(char, u8)| {
        spent += character_cost(c);
        spent <= budget
    };
    characters.take_while(affordable).collect()
}

fn is_continuation(byte: u8) -> bool {
    byte & 0xC0 == 0x80
}

/// The length of `bytes` without a last character that later bytes could complete.
pub fn whole_characters(bytes: &[u8]) -> usize {
    let is_unfinished =
        |&start: &usize| str::from_utf8(&bytes[start..]).is_err_and(|e| e.error_len().is_none());
    let last_start = (0..bytes.len()).rev().take(3).find(|&at| !is_continuation(bytes[at]));
    last_start.filter(is_unfinished).unwrap_or(bytes.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(bytes: &[u8], read_size: usize) -> Kept {
        let mut kept = Kept::default();
        bytes.chunks(read_size).for_each(|read| kept.push(read));
        kept
    }

    fn escaped_twice(text: &str) -> usize {
        let size =
            |text| serde_json::to_string(&serde_json::to_string(text).unwrap()).unwrap().len();
        size(text) - size("")
    }

    #[test]
    fn short_output_is_whole_however_it_was_read() {
        let text = format!("a{}", "🦀".repeat(40_000));
        assert_eq!(kept(text.as_bytes(), 7).text(usize::MAX), text);
        assert_eq!(kept(b"a\xFFb\xE2\x82", 1).text(100), "a\u{fffd}b\u{fffd}");
    }

    #[test]
    fn long_output_keeps_both_ends_and_counts_the_rest() {
        let text = format!("start{}end", "🦀".repeat(100_000));
        for (read_size, budget) in [(999, usize::MAX), (300_000, usize::MAX), (999, 1000)] {
            let shown = kept(text.as_bytes(), read_size).text(budget);
            let [start, notice, end] = shown.split('\n').collect::<Vec<_>>()[..] else { panic!() };
            assert!(start.starts_with("start🦀") && text.starts_with(start));
            assert!(end.ends_with("🦀end") && text.ends_with(end));
            let dropped = text.len() - start.len() - end.len();
            assert_eq!(notice, format!("... ({dropped} bytes truncated) ..."));
        }
    }

    #[test]
    fn any_bytes_fit_any_budget_after_escaping() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut stream = || {
                let (length, top) = (random.usize(..3000), random.u8(..));
                kept(&Vec::from_iter((0..length).map(|_| random.u8(..=top))), 100)
            };
            let streams = [stream(), stream()];
            let budget = random.usize(..20_000);
            let texts = fit(&streams, budget);
            assert!(texts.iter().all(|text| wire_cost(text) == escaped_twice(text)));
            assert!(escaped_twice(&texts.concat()) <= budget);
        }
    }

    #[test]
    fn a_flood_on_one_stream_leaves_the_other_whole() {
        let [stdout, stderr] = fit(&[kept(&[0; 500_000], 4096), kept(b"why", 1)], 10_000);
        assert_eq!(stderr, "why");
        assert!(wire_cost(&stdout) > 9900);
    }
}
