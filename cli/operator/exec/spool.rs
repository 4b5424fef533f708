//! Writes output on a thread of its own, so that a reader who pauses, as a pager does, does not
//! keep the link from being served.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chela_host::stdio;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::operator::exit_codes::{FAILED, INTERRUPTED, READER_GONE};

/// Beyond this the writer waits, which slows the remote program in turn.
pub const MAX_QUEUED_BYTES: usize = 32 * 1024 * 1024;
/// How long the reader has for the rest, after a cancel.
const LAST_WRITES: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Stream {
    Stdout,
    Stderr,
}

impl Stream {
    pub fn is_terminal(self) -> bool {
        match self {
            Self::Stdout => io::stdout().is_terminal(),
            Self::Stderr => io::stderr().is_terminal(),
        }
    }

    fn write(self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Stdout => stdio::write_all(io::stdout(), bytes),
            Self::Stderr => stdio::write_all(io::stderr(), bytes),
        }
    }
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<(Stream, Vec<u8>)>,
    /// Includes the piece that is being written.
    bytes: usize,
    failure: Option<u8>,
}

#[derive(Default)]
struct Channel {
    queue: Mutex<Queue>,
    changed: Condvar,
    written: Notify,
}

impl Channel {
    fn wait_while(&self, waits: impl FnMut(&mut Queue) -> bool) -> MutexGuard<'_, Queue> {
        self.changed.wait_while(self.lock(), waits).unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn write_until_failure(&self) -> io::Error {
        loop {
            let next = self.wait_while(|queue| queue.pieces.is_empty()).pieces.pop_front();
            let Some((stream, bytes)) = next else { continue };
            if let Err(error) = stream.write(&bytes) {
                return error;
            }
            self.update(|queue| queue.bytes -= cost(&bytes));
        }
    }

    fn update(&self, change: impl FnOnce(&mut Queue)) {
        change(&mut self.lock());
        self.changed.notify_all();
        self.written.notify_one();
    }
}

fn cost(bytes: &[u8]) -> usize {
    bytes.len() + size_of::<(Stream, Vec<u8>)>()
}

pub struct Spool {
    channel: Arc<Channel>,
    stop: CancellationToken,
}

impl Spool {
    /// `stop` is cancelled when the output cannot be written any more.
    pub fn start(stop: CancellationToken) -> io::Result<Self> {
        let spool = Self { channel: Arc::default(), stop: stop.clone() };
        let channel = spool.channel.clone();
        std::thread::Builder::new().spawn(move || {
            let error = channel.write_until_failure();
            let reader_has_gone = error.kind() == io::ErrorKind::BrokenPipe;
            if !reader_has_gone {
                note!("error: cannot write the output: {error}");
            }
            channel.update(|queue| {
                queue.failure = Some(if reader_has_gone { READER_GONE } else { FAILED })
            });
            stop.cancel();
        })?;
        Ok(spool)
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Ends the run as a failure of this side.
    pub fn give_up(&self, why: &str) {
        note!("error: {why}");
        self.channel.update(|queue| queue.failure = Some(FAILED));
        self.stop.cancel();
    }

    /// Waits until less than `bytes` are queued, or nothing more will be written. Unlike a full
    /// [`Self::write`], it lets the event loop run.
    pub async fn has_under(&self, bytes: usize) {
        while !matches!(&*self.channel.lock(), queue if queue.bytes < bytes || queue.failure.is_some())
        {
            self.channel.written.notified().await;
        }
    }

    pub fn write(&self, stream: Stream, bytes: impl Into<Vec<u8>>) {
        let (bytes, mut queue) = (bytes.into(), self.channel.lock());
        // A cancel has to get through, though the reader never comes back.
        while queue.bytes > MAX_QUEUED_BYTES && queue.failure.is_none() && !self.stop.is_cancelled()
        {
            let woken = self.channel.changed.wait_timeout(queue, Duration::from_millis(100));
            queue = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        if queue.bytes <= MAX_QUEUED_BYTES && queue.failure.is_none() && !bytes.is_empty() {
            queue.bytes += cost(&bytes);
            queue.pieces.push_back((stream, bytes));
            self.channel.changed.notify_all();
        }
    }

    /// Waits until all is written. The error is the exit code for output that was not.
    pub async fn drain(&self) -> Result<(), u8> {
        let written = async {
            loop {
                match *self.channel.lock() {
                    Queue { failure: Some(code), .. } => return Err(code),
                    Queue { bytes: 0, .. } => return Ok(()),
                    _ => {}
                }
                self.channel.written.notified().await;
            }
        };
        let given_up = async {
            self.stop.cancelled().await;
            tokio::time::sleep(LAST_WRITES).await;
        };
        tokio::select! {
            outcome = written => outcome,
            () = given_up => Err(INTERRUPTED),
        }
    }
}
