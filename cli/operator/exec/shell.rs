//! `chela shell`.

use std::cell::{Cell, RefCell};
use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context as _, ensure};
use chela_host::terminal::{self, Change, Changes, Raw};
use chela_operator::exec::Job;
use chela_operator::jobs::{self, Input, Local, Notice, Wiring};
use chela_operator::{Error, nodes};
use chela_protocol::access::Scope;
use chela_protocol::commands::jobs::{self as wire, RunInput, TerminalSize};
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;

use super::console::{Console, Shared, Style};
use super::flags::{RunFlags, variable};
use super::report::Report;
use super::spool::{Spool, Stream};
use crate::operator::{Context, MAX_DURATION, stdin, stop_on_signal};
use crate::output::printable;

/// Little waits for the screen, so that Ctrl-C shows at once.
const UNSHOWN_BYTES: usize = 64 * 1024;
/// More than this in one read is a paste, in which nothing is an escape.
const TYPED_AT_ONCE: usize = 3;
/// Time for the node to hear of a hang-up, and to act on it.
const LEAVING_PATIENCE: Duration = Duration::from_secs(3);
/// Leaves the second screen, shows the cursor, and turns off colours, mouse reports and marked pastes.
const PLAIN_SCREEN: &str = "\x1b[?1047l\x1b[?25h\x1b[0m\x1b[?1l\x1b>\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1004l\x1b[?1006l\x1b[?2004l\r\n";

#[derive(clap::Args)]
#[group(id = "shell")]
pub struct Args {
    /// An id, a unique prefix of one or a name
    node: String,
    /// The program and its arguments [default: a login shell]
    #[arg(last = true)]
    argv: Vec<String>,
    #[command(flatten)]
    run: RunFlags,
}

pub async fn run(args: Args, context: Context) -> anyhow::Result<ExitCode> {
    ensure!(!context.json, "a terminal has no JSON; use `chela exec --json`");
    ensure!(
        io::stdin().is_terminal(),
        "stdin is not a terminal\nfor a pipe or a file, use `chela exec -i NODE -- sh`"
    );
    let session = context.session(&[Scope::Write]).await?;
    let node = &nodes::resolve(&session, &args.node).await?;
    jobs::require(&session, node, "a terminal")?;
    let stop = stop_on_signal()?;
    let shared = Shared::new(Spool::start(stop.clone())?, args.run.yes);
    let (started, mut console) = (Instant::now(), Console::new(node, Style::Kept, &shared));
    let screen = Screen::new(&shared.spool);
    let talk = async {
        let argv = match args.argv {
            argv if !argv.is_empty() => argv,
            _ => match jobs::list(&session, node, &stop).await {
                Ok(listed) => {
                    listed.shell.context("this node has no shell to open; use `chela exec -i`")?
                }
                Err(error) => return Ok(Err(error)),
            },
        };
        let kind = ["TERM", "COLORTERM"].into_iter().filter_map(|name| variable(name).ok());
        let (env, approval_timeout) =
            (kind.chain(args.run.env).collect(), args.run.approval_timeout);
        let job = Job { argv, cwd: args.run.cwd, env, timeout: MAX_DURATION, approval_timeout };
        let wiring = Wiring { input: Some(RunInput::Terminal), size: size(), text: false };
        anyhow::Ok(jobs::run((&session, node), (&job, wiring), &stop, &mut console, &screen).await)
    };
    let outcome = tokio::select! {
        outcome = talk => outcome?,
        () = screen.attend() => Err(Error::Cancelled),
    };
    let ended_by_itself =
        outcome.as_ref().is_ok_and(|exit| exit.error.is_none() && !exit.timed_out);
    if screen.raw.borrow().is_some() && !ended_by_itself && Stream::Stdout.is_terminal() {
        shared.spool.write(Stream::Stdout, PLAIN_SCREEN);
    }
    let drained = shared.spool.drain().await;
    drop(screen.raw.take());
    let report = Report::new(node, outcome, console.finish(), started.elapsed());
    if let Some(problem) = report.problem().filter(|_| !screen.has_left.get()) {
        crate::output::report_error(&anyhow::anyhow!("{problem}"));
    }
    Ok(drained.err().unwrap_or(report.exit_status()).into())
}

fn size() -> Option<TerminalSize> {
    terminal::size().map(|(columns, rows)| TerminalSize { columns, rows })
}

/// This terminal, as the operator's end of a job.
struct Screen<'a> {
    spool: &'a Spool,
    raw: RefCell<Option<Raw>>,
    began: CancellationToken,
    /// Keys are read whether or not the link is up, so that `~.` always works.
    typed: (mpsc::Sender<Input>, Mutex<mpsc::Receiver<Input>>),
    has_left: Cell<bool>,
}

impl<'a> Screen<'a> {
    fn new(spool: &'a Spool) -> Self {
        let (sender, receiver) = mpsc::channel(256);
        let (raw, began, has_left) = Default::default();
        Self { spool, raw, began, typed: (sender, receiver.into()), has_left }
    }

    /// Passes on keys and sizes. It returns a while after the operator has left.
    async fn attend(&self) {
        self.began.cancelled().await;
        let mut changes = match Changes::listen() {
            Ok(changes) => changes,
            Err(error) => {
                return self.spool.give_up(&format!("cannot watch the terminal: {error}"));
            }
        };
        let (mut keys, mut escape) = (stdin::everything(), Escape::default());
        // It may have changed while an approval was awaited.
        let mut next = size().map(Input::Resize);
        while !escape.is_typed {
            if let Some(input) = next {
                let _ = self.typed.0.send(input).await;
            }
            next = tokio::select! {
                piece = keys.recv() => match piece {
                    Some(Ok(bytes)) if !bytes.is_empty() => escape.pass(&bytes).map(Input::Bytes),
                    _ => break,
                },
                change = changes.next() => match change {
                    Change::Resized => size().map(Input::Resize),
                    Change::HungUp => break,
                },
            };
        }
        self.has_left.set(true);
        let _ = self.typed.0.try_send(Input::HangUp);
        tokio::time::sleep(LEAVING_PATIENCE).await;
    }

    fn remark(&self, text: &str) {
        self.spool.write(Stream::Stderr, format!("\r\n[chela: {}]\r\n", printable(text)));
    }
}

impl Local for Screen<'_> {
    async fn output(&self, _: wire::Stream, bytes: &[u8]) {
        // A failed write would cancel the run, and that ends what a hang-up spares.
        if !self.has_left.get() {
            self.spool.has_under(UNSHOWN_BYTES).await;
            self.spool.write(Stream::Stdout, bytes);
        }
    }

    async fn next_input(&self) -> Input {
        self.typed.1.lock().await.recv().await.unwrap_or(Input::HangUp)
    }

    fn notice(&self, notice: Notice) {
        match notice {
            Notice::Began => match Raw::enter() {
                Ok(raw) => {
                    self.raw.replace(Some(raw));
                    self.began.cancel();
                }
                Err(error) => self.spool.give_up(&format!("cannot set up the terminal: {error}")),
            },
            Notice::Cut(cause) => {
                self.remark(&format!("{cause}; waiting, or type Enter ~ . to leave"))
            }
            Notice::Resumed => self.remark("connected again"),
            Notice::Skipped(bytes) => self.remark(&format!("{bytes} bytes of output are missing")),
            _ => {}
        }
    }
}

/// Finds `~.` at the start of a line, as ssh does. `~~` types one `~` there.
#[derive(Default)]
struct Escape {
    is_within_line: bool,
    holds_tilde: bool,
    is_typed: bool,
}

impl Escape {
    fn pass(&mut self, keys: &[u8]) -> Option<Vec<u8>> {
        let mut passed = Vec::with_capacity(keys.len() + 1);
        if keys.len() > TYPED_AT_ONCE {
            passed.extend(std::mem::take(&mut self.holds_tilde).then_some(b'~'));
            passed.extend(keys);
            self.is_within_line = !matches!(keys.last(), Some(b'\r' | b'\n'));
            return Some(passed);
        }
        for &key in keys {
            match (std::mem::take(&mut self.holds_tilde), key) {
                (true, b'.') => self.is_typed = true,
                (true, b'~') => passed.push(key),
                (true, _) => passed.extend([b'~', key]),
                (false, b'~') if !self.is_within_line => self.holds_tilde = true,
                (false, _) => passed.push(key),
            }
            self.is_within_line = !matches!(key, b'\r' | b'\n');
        }
        Some(passed).filter(|passed| !passed.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_tilde_and_a_dot_that_start_a_line_leave() {
        let mut escape = Escape::default();
        assert_eq!(escape.pass(b"~~~\r~.x\r").unwrap(), b"~~~\r~.x\r");
        let typed = b"a~.\r~/x\r~~.\r~".chunks(1).filter_map(|key| escape.pass(key));
        assert_eq!(Vec::from_iter(typed).concat(), b"a~.\r~/x\r~.\r");
        assert!(!escape.is_typed);
        assert!(escape.pass(b".").is_none() && escape.is_typed);
    }
}
