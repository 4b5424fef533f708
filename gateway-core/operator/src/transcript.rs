//! Joins a run's streamed chunks and its final result into its output, in order and once.

use std::collections::VecDeque;

use chela_protocol::commands::system::{RunOutput, RunResult};

/// What a node appends to a result that it had to cut short.
const TRUNCATION_MARK: &str = "\n... (truncated)";
/// Output this short was not cut, whatever it ends with.
const SURELY_WHOLE_BYTES: usize = 1024;
/// A result holds the first 200 000 bytes of output, so it cannot fill a gap and all after this.
const MAX_HELD_BYTES: usize = 256 * 1024;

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
        let (stdout, stderr, is_cut) = unmarked(result);
        let held_reaches_end =
            self.held.back().is_some_and(|(seq, _)| seq.checked_add(1) == result.streamed_chunks);
        if self.has_gap || (is_cut && held_reaches_end) {
            let mut pieces = self.release();
            pieces.extend((result.streamed_chunks != Some(self.next_seq)).then_some(Piece::Gap));
            return pieces;
        }
        let rest = |text: &str, shown| text.get(shown..).filter(|r| !r.is_empty()).map(Into::into);
        let rest = [
            rest(stdout, self.stdout_bytes).map(RunOutput::Stdout),
            rest(stderr, self.stderr_bytes).map(RunOutput::Stderr),
        ];
        rest.into_iter().flatten().map(Piece::Output).chain(is_cut.then_some(Piece::Gap)).collect()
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

/// The result's stdout and stderr as the command wrote them, and whether they were cut short.
fn unmarked(RunResult { stdout, stderr, .. }: &RunResult) -> (&str, &str, bool) {
    if stdout.len() + stderr.len() > SURELY_WHOLE_BYTES {
        if let Some(stderr) = stderr.strip_suffix(TRUNCATION_MARK) {
            return (stdout, stderr, true);
        }
        if let Some(stdout) = stdout.strip_suffix(TRUNCATION_MARK) {
            return (stdout, stderr, true);
        }
    }
    (stdout, stderr, false)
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

    #[test]
    fn chunks_carry_more_than_a_result_can() {
        let kept = "a".repeat(2000);
        let cut = format!("{kept}{TRUNCATION_MARK}");
        assert_eq!(play(&[(0, &kept), (1, "b")], &cut, Some(2)), format!("{kept}b"));
    }

    #[test]
    fn what_is_missing_is_marked() {
        let kept = "a".repeat(2000);
        let cut = format!("{kept}{TRUNCATION_MARK}");
        assert_eq!(play(&[], &cut, None), format!("{kept}|"));
        assert_eq!(play(&[(0, &kept), (1, "b")], &cut, Some(3)), format!("{kept}b|"));
        assert_eq!(play(&[(0, &kept), (2, "c")], &cut, Some(3)), format!("{kept}|c"));
    }

    #[test]
    fn holding_back_has_a_bound() {
        let mut transcript = Transcript::default();
        let flood = RunOutput::Stdout("x".repeat(MAX_HELD_BYTES + 1));
        assert_eq!(transcript.push(1, flood.clone()), [Piece::Gap, Piece::Output(flood)]);
    }
}
