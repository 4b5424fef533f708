//! Questions on the terminal.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::time::Duration;

use tokio::sync::{Mutex, mpsc};

const MAX_ANSWER_BYTES: u64 = 256;
/// Time for the reader to use up earlier lines, where the terminal cannot be told to drop them.
const READ_AHEAD: Duration = Duration::from_millis(250);

/// One reader serves all questions, since a question can be dropped and a read of stdin cannot.
static TYPED: Mutex<Option<mpsc::Receiver<String>>> = Mutex::const_new(None);

pub fn is_possible() -> bool {
    io::stdin().is_terminal()
}

/// Shows `subject` and `question`, one caller at a time, and returns the answer in lower case.
/// The end of input is an empty answer.
pub async fn ask(subject: &str, question: &str) -> String {
    let mut typed = TYPED.lock().await;
    // What was typed before this question was shown is no answer to it.
    let is_discarded = chela_host::terminal::discard_typed_ahead();
    let lines = typed.get_or_insert_with(read_lines);
    if !is_discarded {
        tokio::time::sleep(READ_AHEAD).await;
    }
    while lines.try_recv().is_ok() {}
    let _ = write!(io::stderr(), "{subject}\n{question} ");
    let mut line = OpenLine(true);
    let answer = lines.recv().await;
    line.0 = answer.is_none();
    answer.unwrap_or_default().trim().to_lowercase()
}

/// Ends the question's line if no Enter did, as when another operator has answered first.
struct OpenLine(bool);

impl Drop for OpenLine {
    fn drop(&mut self) {
        if self.0 {
            note!("");
        }
    }
}

fn read_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        loop {
            let mut line = String::new();
            match io::stdin().lock().take(MAX_ANSWER_BYTES).read_line(&mut line) {
                Ok(1..) => drop(sender.try_send(line)),
                _ => return,
            }
        }
    });
    lines
}
