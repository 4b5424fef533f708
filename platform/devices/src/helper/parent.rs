//! The agent's side: starts a helper, holds it to a deadline, and always ends it.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::{Instant, timeout, timeout_at};

use super::MARKER;
use crate::error::{Context, Fault, Result};
use crate::job::{Answer, Job};
use crate::report::Report;

/// How long a helper may take beyond what it has announced. It is less than the 20 s that the
/// stock CLI waits for a photo, so that the caller gets the cause and not a bare timeout.
pub(super) const GRACE: Duration = Duration::from_secs(15);
/// No announcement moves the deadline past this.
const LONGEST_JOB: Duration = Duration::from_secs(300);
/// A process stuck inside a driver cannot be reaped until the driver lets go.
const REAP_PATIENCE: Duration = Duration::from_secs(2);
const MAX_REPORT_BYTES: u64 = 1024 * 1024;
const MAX_MEDIA_BYTES: usize = 256 * 1024 * 1024;

/// All that a helper inherits. Nothing else is passed on, so no secret is.
const INHERITED: &[&str] = &[
    "APPDATA",
    "DBUS_SESSION_BUS_ADDRESS",
    "DBUS_SYSTEM_BUS_ADDRESS",
    "DISPLAY",
    "HOME",
    "LANG",
    "LD_LIBRARY_PATH",
    "LOCALAPPDATA",
    "PATH",
    "PATHEXT",
    "PIPEWIRE_CONFIG_DIR",
    "PIPEWIRE_MODULE_DIR",
    "PULSE_COOKIE",
    "PULSE_SERVER",
    "SPA_PLUGIN_DIR",
    "SystemRoot",
    "TEMP",
    "TMPDIR",
    "TZ",
    "USER",
    "USERPROFILE",
    "WAYLAND_DISPLAY",
    "XAUTHORITY",
    "XDG_CONFIG_HOME",
    "XDG_RUNTIME_DIR",
];

/// Has a child process do `job`. `None` means that `cancelled` came first. Either way the child
/// and all that it started have been killed, so the device is free.
pub async fn run<J: Job>(
    job: J,
    cancelled: impl Future<Output = ()>,
) -> Option<Result<Answer<J::Output>>> {
    let mut helper = match Helper::start() {
        Ok(helper) => helper,
        Err(error) => return Some(Err(error)),
    };
    let outcome = tokio::select! {
        () = cancelled => None,
        outcome = helper.converse(job) => Some(outcome),
    };
    helper.kill();
    let status = timeout(REAP_PATIENCE, helper.0.wait()).await;
    Some(outcome?.unwrap_or_else(|broken| {
        let how = match status {
            Ok(Ok(status)) if broken.kind() == io::ErrorKind::UnexpectedEof => status.to_string(),
            _ => broken.to_string(),
        };
        Err(Fault::Unavailable.because(format!("the helper process ended unexpectedly ({how})")))
    }))
}

pub(super) fn command() -> Result<Command> {
    let mut command = Command::new(super::program::path()?);
    let inherited = INHERITED.iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
    command.arg(MARKER).env_clear().envs(inherited);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    #[cfg(unix)]
    command.arg0("chela").process_group(0);
    #[cfg(windows)]
    command.creation_flags(windows::Win32::System::Threading::CREATE_NO_WINDOW.0);
    Ok(command)
}

struct Helper(Child);

impl Helper {
    fn start() -> Result<Self> {
        command()?.kill_on_drop(true).spawn().map(Self).context("cannot start a helper process")
    }

    async fn converse<J: Job>(&mut self, job: J) -> io::Result<Result<Answer<J::Output>>> {
        let (Some(input), Some(output)) = (&mut self.0.stdin, &mut self.0.stdout) else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        let mut line = serde_json::to_vec(&job.into())?;
        line.push(b'\n');
        timeout(GRACE, input.write_all(&line)).await??;
        read_answer(output, GRACE).await
    }

    fn kill(&mut self) {
        // There is an id only until the child is reaped, so the group cannot be somebody else's.
        #[cfg(unix)]
        if let Some(group) = self.0.id().and_then(|id| rustix::process::Pid::from_raw(id as i32)) {
            let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
        }
        let _ = self.0.start_kill();
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(super) async fn read_answer<T: DeserializeOwned>(
    output: impl AsyncRead + Unpin,
    grace: Duration,
) -> io::Result<Result<Answer<T>>> {
    let hung = || Fault::TimedOut.because("the device stopped answering; reconnect or restart it");
    let mut output = BufReader::new(output);
    let started = Instant::now();
    let mut deadline = started + grace;
    loop {
        let mut line = Vec::new();
        let mut bounded = (&mut output).take(MAX_REPORT_BYTES);
        let Ok(read) = timeout_at(deadline, bounded.read_until(b'\n', &mut line)).await else {
            return Ok(Err(hung()));
        };
        if read? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        match serde_json::from_slice(&line)? {
            Report::Working(step) => {
                let expected = Instant::now() + step.min(LONGEST_JOB);
                deadline = (expected + grace).min(started + LONGEST_JOB);
            }
            Report::Failed(error) => return Ok(Err(error)),
            Report::Done { media_bytes, .. } if media_bytes > MAX_MEDIA_BYTES => {
                return Err(io::Error::other("it announced too much media"));
            }
            Report::Done { output: facts, media_bytes } => {
                let mut media = vec![0; media_bytes];
                timeout(grace, output.read_exact(&mut media)).await??;
                return Ok(Ok(Answer { output: facts, media }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_silent_helper_is_given_up_on() {
        let (_helper, output) = tokio::io::duplex(64);
        let answer = read_answer::<()>(output, Duration::from_millis(1)).await.unwrap();
        assert_eq!(answer.unwrap_err().fault, Fault::TimedOut);
    }

    #[tokio::test]
    async fn media_that_is_cut_short_is_not_an_answer() {
        let whole = b"{\"Done\":{\"output\":7,\"media_bytes\":3}}\nabc";
        let answer = read_answer::<u8>(&whole[..], GRACE).await.unwrap().unwrap();
        assert_eq!((answer.output, answer.media.as_slice()), (7, &b"abc"[..]));
        assert!(read_answer::<u8>(&whole[..whole.len() - 1], GRACE).await.is_err());
    }
}
