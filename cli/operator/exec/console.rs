//! A run's output and its approval prompt, on this side.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::{self, IsTerminal, Write};

use chela_operator::exec::{Event, Observer, Question};
use chela_protocol::commands::system::{ApprovalDecision, RunOutput};
use chela_protocol::methods::NodeInfo;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::report::FAILED;
use crate::operator::{prompt, show};
use crate::output::printable;

/// A longer line is broken, so that a program that prints no line end cannot fill the memory.
const MAX_LINE_BYTES: usize = 64 * 1024;
/// For `--json`, over all nodes together.
const MAX_KEPT_BYTES: usize = 256 * 1024 * 1024;
/// What a shell reports for a program that SIGPIPE ended.
const READER_GONE: u8 = 141;

/// What the runs on all nodes have in common.
pub struct Shared {
    pub stop: CancellationToken,
    approve_all: bool,
    kept_bytes: Cell<usize>,
    output_failure: Cell<Option<u8>>,
}

impl Shared {
    pub fn new(approve_all: bool, stop: CancellationToken) -> Self {
        Self { stop, approve_all, kept_bytes: Cell::new(0), output_failure: Cell::new(None) }
    }

    /// The exit code, if the runs were stopped because their output could not be written.
    pub fn output_failure(&self) -> Option<u8> {
        self.output_failure.get()
    }

    fn write(&self, stream: Stream, text: &str) {
        let written = match stream {
            _ if self.output_failure().is_some() => return,
            Stream::Stdout => {
                io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush())
            }
            Stream::Stderr => io::stderr().write_all(text.as_bytes()),
        };
        let Err(error) = written else { return };
        let reader_has_gone = error.kind() == io::ErrorKind::BrokenPipe;
        if !reader_has_gone {
            note!("error: cannot write the output: {error}");
        }
        self.output_failure.set(Some(if reader_has_gone { READER_GONE } else { FAILED }));
        self.stop.cancel();
    }
}

pub enum Style {
    /// As the program wrote it, except for control characters on a terminal.
    Plain { raw: bool },
    /// Whole lines behind a label.
    Labelled(String),
    /// Kept for the JSON.
    Kept,
}

#[derive(Clone, Copy)]
enum Stream {
    Stdout,
    Stderr,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Kept {
    stdout: String,
    stderr: String,
    output_missing: bool,
}

pub struct Console<'a> {
    node: &'a NodeInfo,
    style: Style,
    shared: &'a Shared,
    /// All the output, or for labelled output the lines that have not ended yet.
    kept: Kept,
}

impl<'a> Console<'a> {
    pub fn new(node: &'a NodeInfo, style: Style, shared: &'a Shared) -> Self {
        Self { node, style, shared, kept: Kept::default() }
    }

    pub fn finish(mut self) -> Kept {
        if matches!(self.style, Style::Labelled(_)) {
            for stream in [Stream::Stdout, Stream::Stderr] {
                if !self.kept.of(stream).is_empty() {
                    self.take(stream, "\n");
                }
            }
        }
        self.kept
    }

    fn take(&mut self, stream: Stream, text: &str) {
        let Shared { kept_bytes, .. } = self.shared;
        match &self.style {
            Style::Plain { raw: false } if stream.is_terminal() => {
                self.shared.write(stream, &keeping(text, &['\n', '\r', '\t']));
            }
            Style::Plain { .. } => self.shared.write(stream, text),
            Style::Labelled(label) => {
                self.shared.write(stream, &label_lines(self.kept.of(stream), text, label));
            }
            Style::Kept if kept_bytes.get() < MAX_KEPT_BYTES => {
                kept_bytes.set(kept_bytes.get() + text.len());
                self.kept.of(stream).push_str(text);
            }
            Style::Kept if self.kept.output_missing => {}
            Style::Kept => self.event(Event::Gap),
        }
    }
}

impl Stream {
    fn is_terminal(self) -> bool {
        match self {
            Self::Stdout => io::stdout().is_terminal(),
            Self::Stderr => io::stderr().is_terminal(),
        }
    }
}

impl Kept {
    fn of(&mut self, stream: Stream) -> &mut String {
        match stream {
            Stream::Stdout => &mut self.stdout,
            Stream::Stderr => &mut self.stderr,
        }
    }
}

impl Observer for Console<'_> {
    fn event(&mut self, event: Event) {
        match event {
            Event::Output(RunOutput::Stdout(text)) => self.take(Stream::Stdout, &text),
            Event::Output(RunOutput::Stderr(text)) => self.take(Stream::Stderr, &text),
            Event::Gap => {
                self.kept.output_missing = true;
                note!("warning: some output of {} is missing here", show::node(self.node));
            }
            Event::Interrupted(what) => {
                note!("{}: {what}; waiting to take the run up again", show::node(self.node));
            }
        }
    }

    async fn decide(&mut self, question: &Question<'_>) -> Option<ApprovalDecision> {
        let Question { id, plan, job, can_remember } = question;
        let fields = [
            ("folder", plan.cwd.clone()),
            ("sets", (!job.env.is_empty()).then(|| show::list(job.env.keys()))),
            ("runs", Some(show::command_line(&plan.argv))),
        ];
        let known = fields.into_iter().filter_map(|(label, value)| Some((label, value?)));
        let card = show::card(&format!("{} wants an approval", show::node(self.node)), known);
        if self.shared.approve_all {
            note!("{card}\nAllowed once, by --yes.");
            return Some(ApprovalDecision::AllowOnce);
        }
        if !prompt::is_possible() {
            note!(
                "{card}\nWaiting for `chela approve {}`; --yes would give it here.",
                printable(id)
            );
            return None;
        }
        let always = if *can_remember { " [a]lways," } else { "" };
        let answer = prompt::ask(&card, &format!("Allow it? [y]es once,{always} [N]o:")).await;
        Some(match &*answer {
            "y" | "yes" => ApprovalDecision::AllowOnce,
            "a" | "always" if *can_remember => ApprovalDecision::AllowAlways,
            _ => ApprovalDecision::Deny,
        })
    }
}

/// `text` made safe to show, but for the characters in `harmless`.
fn keeping(text: &str, harmless: &[char]) -> String {
    let pieces = text.split_inclusive(harmless).flat_map(|piece| {
        let body = piece.trim_end_matches(harmless);
        [printable(body), Cow::from(&piece[body.len()..])]
    });
    pieces.collect()
}

/// Adds `text` to the `open` line, and returns the lines that are now whole.
fn label_lines(open: &mut String, text: &str, label: &str) -> String {
    let mut lines = String::new();
    for piece in text.split_inclusive('\n') {
        open.push_str(piece);
        if open.ends_with('\n') || open.len() >= MAX_LINE_BYTES {
            let line = keeping(open.trim_end_matches(['\n', '\r']), &['\t']);
            lines.extend([label, " | ", &line, "\n"]);
            open.clear();
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_labelled_once_and_cannot_overwrite_its_label() {
        let mut open = String::new();
        assert_eq!(label_lines(&mut open, "one\r\ntw", "a"), "a | one\n");
        assert_eq!(
            label_lines(&mut open, "o\t\rb | \x1b[A\n\n", "a"),
            "a | two\t\\rb | \\u{1b}[A\na | \n"
        );
        assert!(open.is_empty());
    }
}
