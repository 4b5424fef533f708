//! Joins a run's streamed chunks and its final result into its output, in order and once.

use std::collections::VecDeque;

use chela_protocol::commands::system::{RunOutput, RunResult};

/// OpenClaw's node keeps the start of a long output, and ends it with this.
const CUT_AT_END: &str = "\n... (truncated)";
/// chela's node keeps both ends, and puts the number of bytes dropped between these.
const CUT_IN_MIDDLE: (&str, &str) = ("\n... (", " bytes truncated) ...\n");
/// Output this short was not cut, whatever it says.
const SURELY_WHOLE_BYTES: usize = 16 * 1024;
/// A result holds at most 200 000 bytes of a stream, so it cannot fill a gap and all after this.
const MAX_HELD_BYTES: usize = 400_000;

#[derive(Debug, PartialEq)]
pub(crate) enum Piece {
    Output(RunOutput),
    /// Output is missing at this point.
    Gap,
}

#[derive(Default)]
pub(crate) struct Transcript {
    next_seq: u64,
    stdout_bytes: usize,
    stderr_bytes: usize,
    /// What came after a missed chunk. It waits, since the result may yet supply that chunk.
    held: VecDeque<(u64, RunOutput)>,
    held_bytes: usize,
    has_gap: bool,
}

impl Transcript {
    /// Takes a chunk, and returns what can be shown now.
    pub fn push(&mut self, seq: u64, output: RunOutput) -> Vec<Piece> {
        if seq == self.next_seq {
            let mut pieces = vec![self.show(seq, output)];
            while let Some((seq, output)) =
                self.held.pop_front_if(|(held, _)| *held == self.next_seq)
            {
                pieces.push(self.show(seq, output));
            }
            return pieces;
        }
        if seq < self.next_seq || self.held.back().is_some_and(|(held, _)| *held >= seq) {
            return Vec::new();
        }
        let (RunOutput::Stdout(text) | RunOutput::Stderr(text)) = &output;
        self.held_bytes += text.len().max(1);
        self.held.push_back((seq, output));
        if self.has_gap || self.held_bytes > MAX_HELD_BYTES { self.release() } else { Vec::new() }
    }

    /// Gives up on the missed chunks, and returns what was held behind them.
    pub fn release(&mut self) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for (seq, output) in std::mem::take(&mut self.held) {
            if seq != self.next_seq {
                self.has_gap = true;
                pieces.push(Piece::Gap);
            }
            pieces.push(self.show(seq, output));
        }
        self.held_bytes = 0;
        pieces
    }

    /// Returns all that has not been shown yet.
    pub fn finish(mut self, result: &RunResult) -> Vec<Piece> {
        if result.streamed_chunks == Some(self.next_seq) {
            return Vec::new();
        }
        let is_long = result.stdout.len() + result.stderr.len() > SURELY_WHOLE_BYTES;
        let mut rest = rest_of(&result.stdout, self.stdout_bytes, is_long, RunOutput::Stdout);
        rest.extend(rest_of(&result.stderr, self.stderr_bytes, is_long, RunOutput::Stderr));
        let held_reaches_end =
            self.held.back().is_some_and(|(seq, _)| seq.checked_add(1) == result.streamed_chunks);
        if self.has_gap || (rest.contains(&Piece::Gap) && held_reaches_end) {
            rest = self.release();
            rest.extend((result.streamed_chunks != Some(self.next_seq)).then_some(Piece::Gap));
        }
        rest
    }

    fn show(&mut self, seq: u64, output: RunOutput) -> Piece {
        self.next_seq = seq.saturating_add(1);
        match &output {
            RunOutput::Stdout(text) => self.stdout_bytes += text.len(),
            RunOutput::Stderr(text) => self.stderr_bytes += text.len(),
        }
        Piece::Output(output)
    }
}

/// What one stream of a result adds to the `shown` bytes that were streamed. A node's own notice
/// of a cut is passed on where it can be, since a program could have printed the same words.
fn rest_of(kept: &str, shown: usize, is_long: bool, wrap: fn(String) -> RunOutput) -> Vec<Piece> {
    let from = |text: &str, start| {
        text.get(start..)
            .filter(|rest| !rest.is_empty())
            .map(|rest| Piece::Output(wrap(rest.into())))
    };
    let gap = Some(Piece::Gap);
    let pieces = match (kept.strip_suffix(CUT_AT_END), cut_in_middle(kept)) {
        (Some(head), _) if is_long && shown > head.len() => [gap, None],
        (Some(_), _) if is_long => [from(kept, shown), gap],
        (_, Some((head, _, _))) if shown <= head.len() => [from(kept, shown), gap],
        (_, Some((head, dropped, tail))) => match (shown - head.len()).checked_sub(dropped) {
            // The node counts raw bytes, which match the text's only where they were UTF-8.
            Some(start) if start <= tail.len() && !kept.contains(char::REPLACEMENT_CHARACTER) => {
                let is_aligned = tail.is_char_boundary(start);
                [from(tail, start), gap.filter(|_| !is_aligned)]
            }
            Some(_) => [gap, None],
            None => [gap, from(tail, 0)],
        },
        _ => [from(kept, shown), gap.filter(|_| !kept.is_char_boundary(shown))],
    };
    pieces.into_iter().flatten().collect()
}

/// The text before a cut, the number of bytes dropped, and the text after.
fn cut_in_middle(kept: &str) -> Option<(&str, usize, &str)> {
    let (opening, closing) = CUT_IN_MIDDLE;
    kept.match_indices(opening).filter(|(at, _)| *at >= SURELY_WHOLE_BYTES).find_map(|(at, _)| {
        let rest = &kept[at + opening.len()..];
        let (number, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
        Some((&kept[..at], number.parse().ok()?, rest.strip_prefix(closing)?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays stdout chunks and a result. A gap shows as `|`, and stderr in brackets.
    fn play(chunks: &[(u64, &str)], stdout: &str, streamed_chunks: Option<u64>) -> String {
        let mut transcript = Transcript::default();
        let push =
            |&(seq, text): &(u64, &str)| transcript.push(seq, RunOutput::Stdout(text.into()));
        let mut pieces: Vec<_> = chunks.iter().flat_map(push).collect();
        let result = RunResult { stdout: stdout.into(), streamed_chunks, ..RunResult::default() };
        pieces.extend(transcript.finish(&result));
        let text = |piece| match piece {
            Piece::Output(RunOutput::Stdout(text)) => text,
            Piece::Output(RunOutput::Stderr(text)) => format!("[{text}]"),
            Piece::Gap => "|".into(),
        };
        pieces.into_iter().map(text).collect()
    }

    #[test]
    fn whichever_chunks_arrive_the_output_is_whole_and_shown_once() {
        let all = [(0, "a"), (1, "é"), (2, "c"), (3, "d")];
        for arrived in 0..16 {
            let some: Vec<_> = all.into_iter().filter(|(seq, _)| arrived >> seq & 1 == 1).collect();
            for count in [Some(4), None] {
                assert_eq!(play(&some, "aécd", count), "aécd", "{some:?}");
                assert_eq!(play(&[&some[..], &all].concat(), "aécd", count), "aécd", "{some:?}");
            }
        }
    }

    /// Like `play`, with `H` standing for the long start of an output.
    fn play_long(chunks: &[(u64, &str)], stdout: &str, streamed_chunks: Option<u64>) -> String {
        let head = "h".repeat(SURELY_WHOLE_BYTES);
        let texts: Vec<_> = chunks.iter().map(|(seq, t)| (*seq, t.replace('H', &head))).collect();
        let chunks: Vec<_> = texts.iter().map(|(seq, text)| (*seq, text.as_str())).collect();
        play(&chunks, &stdout.replace('H', &head), streamed_chunks).replace(&head, "H")
    }

    #[test]
    fn a_result_that_kept_both_ends_fills_what_it_can() {
        // The output was H123456.
        let cut = "H\n... (3 bytes truncated) ...\n456";
        assert_eq!(play_long(&[(0, "H12"), (1, "3456")], cut, Some(2)), "H123456");
        assert_eq!(play_long(&[(0, "H1234")], cut, None), "H123456");
        assert_eq!(play_long(&[(0, "H123"), (2, "6")], cut, Some(3)), "H123456");
        assert_eq!(play_long(&[(0, "H1")], cut, None), "H1|456");
        assert_eq!(play_long(&[(0, "H1"), (2, "3456")], cut, Some(3)), "H1|3456");
        assert_eq!(play_long(&[], cut, None), format!("{cut}|"));
    }

    #[test]
    fn a_result_that_kept_the_start_is_marked_as_cut() {
        let cut = "H\n... (truncated)";
        assert_eq!(play_long(&[], cut, None), format!("{cut}|"));
        assert_eq!(play_long(&[(0, "H1")], cut, None), "H1|");
        assert_eq!(play(&[], CUT_AT_END, None), CUT_AT_END);
    }

    #[test]
    fn a_result_with_less_than_was_streamed_is_no_proof_of_the_end() {
        assert_eq!(play(&[(0, "abc")], "", None), "abc|");
    }

    #[test]
    fn holding_back_has_a_bound() {
        let mut transcript = Transcript::default();
        let flood = RunOutput::Stdout("x".repeat(MAX_HELD_BYTES + 1));
        assert_eq!(transcript.push(1, flood.clone()), [Piece::Gap, Piece::Output(flood)]);
    }
}
