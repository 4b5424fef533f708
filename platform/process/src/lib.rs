//! Starts, confines and ends the processes behind system.run.

#![allow(unsafe_code)]

pub mod cmd;
pub mod lookup;
mod sandbox;
mod transcode;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::collections::BTreeMap;
use std::time::Duration;

pub use sandbox::{Enforcement, Hindrance, IgnoredPath, Sandbox};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
#[cfg(unix)]
use tokio::process::{ChildStderr, ChildStdout};
use tokio::sync::Semaphore;
pub use transcode::Transcoder;
#[cfg(unix)]
use unix::unread_bytes;
#[cfg(unix)]
pub use unix::{Process, Terminal, run_as_supervisor};
#[cfg(windows)]
pub use windows::{Pipes, Process, Terminal, run_as_supervisor};

/// Finished commands whose background children are looked after. Each holds four descriptors.
static LINGERING: Semaphore = Semaphore::const_new(64);

/// Whether [`Process::start_in_terminal`] works on this system.
pub const HAS_TERMINALS: bool = cfg!(unix);

/// The stdin of a job.
pub type Input = Box<dyn AsyncWrite + Send + Unpin>;

/// A program to start, with nothing left to look up or inherit.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Job {
    /// An absolute path.
    pub program: String,
    pub args: Vec<String>,
    pub cwd: String,
    pub env: BTreeMap<String, String>,
    pub sandbox: Option<Sandbox>,
}

/// How a job's first process ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Code(i32),
    Signal(i32),
    /// It never ran, for this reason.
    NotStarted(String),
    /// Whatever watched it was killed first.
    Unknown,
}

/// What a job writes.
#[cfg(unix)]
pub struct Pipes {
    pub stdout: ChildStdout,
    pub stderr: ChildStderr,
}

/// The stdin and stdout of a job that is talked to. Dropping `input` ends its stdin.
pub struct Dialogue {
    pub input: Box<dyn AsyncWrite + Send + Unpin>,
    pub output: Box<dyn AsyncRead + Send + Unpin>,
}

/// The path by which a [`Job`] names this very program. On Linux it outlasts an upgrade.
pub fn own_program() -> std::io::Result<std::path::PathBuf> {
    let link = std::path::Path::new("/proc/self/exe");
    if cfg!(target_os = "linux") && link.is_symlink() {
        return Ok(link.into());
    }
    std::env::current_exe()
}

impl Pipes {
    /// Takes what stdout and stderr hold now. It does not wait for their end, which a background
    /// child can put off for ever.
    #[cfg(unix)]
    pub async fn take_unread(&mut self) -> [Vec<u8>; 2] {
        let counts = (unread_bytes(&self.stdout), unread_bytes(&self.stderr));
        [take(&mut self.stdout, counts.0).await, take(&mut self.stderr, counts.1).await]
    }

    /// Keeps writers from dying of a closed pipe. Never returns.
    async fn discard(&mut self) {
        tokio::join!(discard(&mut self.stdout), discard(&mut self.stderr));
        std::future::pending().await
    }
}

#[cfg(unix)]
async fn take(pipe: &mut (impl AsyncRead + Unpin), count: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut pipe = pipe.take(count);
    let _ = tokio::time::timeout(Duration::from_secs(1), pipe.read_to_end(&mut bytes)).await;
    bytes
}

async fn discard(pipe: &mut (impl AsyncRead + Unpin)) {
    let mut buffer = vec![0; 16 * 1024];
    while pipe.read(&mut buffer).await.is_ok_and(|count| count > 0) {
        // A background `yes` must not keep the agent busy.
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

impl Process {
    /// Lets the background children of a job that has exited live on, until the agent stops.
    pub fn release(mut self, mut pipes: Pipes) {
        tokio::spawn(async move {
            let Ok(place) = LINGERING.try_acquire() else { return self.disown().await };
            tokio::select! {
                biased;
                () = self.wait_for_descendants() => {}
                () = pipes.discard() => {}
            }
            drop((place, pipes));
            #[cfg(unix)]
            self.offer_to_next_job().await;
        });
    }
}
