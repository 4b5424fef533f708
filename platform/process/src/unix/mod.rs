//! Each job runs under a supervisor: this program, started again.
//!
//! The supervisor adopts the job's orphans, so it can find every descendant, and it reaps them
//! without touching the agent's other children. It ends them all when its socket to the agent
//! closes, which also covers an agent that was killed.
//!
//! It has one job at a time. Once no process of that job is left it may take another, unless either
//! of the two is in a sandbox.

mod handover;
mod inheritance;
mod program;
mod spares;
mod supervisor;
mod terminal;
pub(crate) mod tree;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal};
use serde::{Deserialize, Serialize};
pub use supervisor::run_as_supervisor;
pub use terminal::Terminal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;
use tokio::process::{Child, ChildStderr, ChildStdout};

use crate::{Dialogue, Exit, Input, Job, Pipes};

const SUPERVISOR_FLAG: &str = "--supervise-command";
/// Asks the supervisor to leave, and to let the descendants be.
const DISOWN: u8 = b'd';
const INPUT_ENDED: u8 = b'e';
/// Asks a supervisor that has been waiting. It reports [`Report::Free`] again, or leaves.
const STILL_FREE: u8 = b'f';
/// After this, a new supervisor is the quicker way.
const SPARE_PATIENCE: Duration = Duration::from_millis(50);
/// Longer than the supervisor takes to end a job.
const STOP_PATIENCE: Duration = Duration::from_secs(3);

/// A line to the supervisor. Its first job writes to the stdout and stderr that it was started with.
/// Those of a later job are handed over, ahead of any stdin.
#[derive(Serialize, Deserialize)]
struct Order<J> {
    #[serde(flatten)]
    job: J,
    stdin: Stdin,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Stdin {
    Empty,
    /// The socket that is its stdout.
    Stdout,
    /// What was handed over. The supervisor holds the other end too, or the death of the agent
    /// would look like the end of the input.
    Pipe,
    /// What was handed over, which is its stdout, stderr and controlling terminal too.
    Terminal,
}

/// One line from the supervisor.
#[derive(Serialize, Deserialize)]
enum Report {
    Started {
        pid: i32,
    },
    Ended(Exit),
    /// No process of the job is left, and it would take another.
    Free,
}

/// A running job. Dropping it ends the job and all its descendants.
pub struct Process {
    supervisor: Child,
    control: Lines<BufReader<UnixStream>>,
    group: Option<Pid>,
    is_free: bool,
}

impl Process {
    pub async fn start(job: &Job) -> io::Result<(Self, Pipes)> {
        Self::start_piped(Order { job, stdin: Stdin::Empty }, Vec::new()).await
    }

    /// The job sees the end of its stdin once that is dropped and [`Self::end_input`] is called.
    pub async fn start_with_input(job: &Job) -> io::Result<(Self, Pipes, Input)> {
        let (theirs, ours) = io::pipe()?;
        let handed = vec![theirs.into(), ours.try_clone()?.into()];
        let input = tokio::net::unix::pipe::Sender::from_owned_fd(ours.into())?;
        let order = Order { job, stdin: Stdin::Pipe };
        let (process, pipes) = Self::start_piped(order, handed).await?;
        Ok((process, pipes, Box::new(input)))
    }

    /// The job writes to the terminal, and its pipes stay empty.
    pub async fn start_in_terminal(
        job: &Job,
        columns: u16,
        rows: u16,
    ) -> io::Result<(Self, Pipes, Terminal)> {
        let (terminal, theirs) = Terminal::open(columns, rows)?;
        let order = Order { job, stdin: Stdin::Terminal };
        let (process, pipes) = Self::start_piped(order, vec![theirs]).await?;
        Ok((process, pipes, terminal))
    }

    async fn start_piped(order: Order<&Job>, handed: Vec<OwnedFd>) -> io::Result<(Self, Pipes)> {
        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        let pipes = Pipes {
            stdout: ChildStdout::from_std(OwnedFd::from(stdout).into())?,
            stderr: ChildStderr::from_std(OwnedFd::from(stderr).into())?,
        };
        let handed = Vec::from_iter(handed.iter().map(AsFd::as_fd));
        if order.job.sandbox.is_none()
            && let Some(mut spare) = spares::take()
            && spare.confirms_that_it_is_free().await
        {
            let all = [&[their_stdout.as_fd(), their_stderr.as_fd()], &handed[..]].concat();
            spare.give(&order, &all).await?;
            return Ok((spare, pipes));
        }
        let mut process = Self::new_supervisor(their_stdout.into(), their_stderr.into())?;
        process.give(&order, &handed).await?;
        Ok((process, pipes))
    }

    /// Starts a job that reads its stdin. Its stderr is discarded.
    pub async fn start_dialogue(job: &Job) -> io::Result<(Self, Dialogue)> {
        let (ours, theirs) = socket_pair()?;
        let order = Order { job, stdin: Stdin::Stdout };
        let mut process = Self::new_supervisor(theirs.into(), Stdio::null())?;
        process.give(&order, &[]).await?;
        let (output, input) = ours.into_split();
        Ok((process, Dialogue { input: Box::new(input), output: Box::new(output) }))
    }

    fn new_supervisor(stdout: Stdio, stderr: Stdio) -> io::Result<Self> {
        let (control, theirs) = socket_pair()?;
        let supervisor =
            program::supervisor_command()?.stdin(theirs).stdout(stdout).stderr(stderr).spawn()?;
        let control = BufReader::new(control).lines();
        Ok(Self { supervisor, control, group: None, is_free: false })
    }

    /// One that has been changed, stopped or killed while it waited gets nothing of the job.
    async fn confirms_that_it_is_free(&mut self) -> bool {
        let ask = async {
            self.control.get_mut().get_mut().write_all(&[STILL_FREE]).await.ok()?;
            serde_json::from_str(&self.control.next_line().await.ok()??).ok()
        };
        let answer = tokio::time::timeout(SPARE_PATIENCE, ask).await;
        let is_free = matches!(answer, Ok(Some(Report::Free)));
        if !is_free {
            let _ = self.supervisor.start_kill();
        }
        is_free
    }

    async fn give(&mut self, order: &Order<&Job>, handed: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.is_free = false;
        let mut line = serde_json::to_vec(order)?;
        line.push(b'\n');
        let control = self.control.get_mut().get_mut();
        handover::send(&*control, handed)?;
        control.write_all(&line).await
    }

    pub async fn end_input(&mut self) {
        let _ = self.control.get_mut().get_mut().write_all(&[INPUT_ENDED]).await;
    }

    /// Waits for the job's first process. It is cancel safe, and gives its answer once.
    pub async fn wait(&mut self) -> Exit {
        while let Ok(Some(line)) = self.control.next_line().await {
            match serde_json::from_str(&line) {
                Ok(Report::Started { pid }) => self.group = Pid::from_raw(pid),
                Ok(Report::Ended(exit)) => return exit,
                Ok(Report::Free) | Err(_) => break,
            }
        }
        self.kill_group();
        Exit::Unknown
    }

    /// With the supervisor gone, the process group is all that can still be found.
    fn kill_group(&mut self) {
        if let Some(group) = self.group.take() {
            let _ = rustix::process::kill_process_group(group, Signal::KILL);
        }
    }

    /// Ends the job and all its descendants. `false` means that some could not be ended.
    pub async fn stop(mut self) -> bool {
        let _ = self.control.get_mut().get_mut().shutdown().await;
        let pid = self.supervisor.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        if let Some(pid) = pid {
            // The job may have suspended it.
            let _ = rustix::process::kill_process(pid, Signal::CONT);
        }
        match tokio::time::timeout(STOP_PATIENCE, self.supervisor.wait()).await {
            Ok(Ok(status)) if status.code().is_some() => status.success(),
            Ok(_) => {
                self.kill_group();
                false
            }
            Err(_) => {
                if let Some(pid) = pid {
                    tree::signal(&tree::descendants(pid), pid, Signal::KILL);
                }
                self.kill_group();
                let _ = self.supervisor.start_kill();
                false
            }
        }
    }

    pub(crate) async fn wait_for_descendants(&mut self) {
        while let Ok(Some(line)) = self.control.next_line().await {
            if let Ok(Report::Free) = serde_json::from_str(&line) {
                (self.group, self.is_free) = (None, true);
                return;
            }
        }
        let _ = self.supervisor.wait().await;
    }

    /// For after [`Self::wait_for_descendants`].
    pub(crate) async fn offer_to_next_job(self) {
        if self.is_free {
            spares::keep(self).await;
        }
    }

    pub(crate) async fn disown(mut self) {
        let _ = self.control.get_mut().get_mut().write_all(&[DISOWN]).await;
        let _ = self.supervisor.wait().await;
    }
}

/// This process's end, and a child's.
fn socket_pair() -> io::Result<(UnixStream, OwnedFd)> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    Ok((UnixStream::from_std(ours)?, theirs.into()))
}

/// Whether /proc is there, and numbers processes as this one does.
#[cfg(target_os = "linux")]
pub(crate) fn proc_is_mounted() -> bool {
    let own = std::process::id().to_string();
    std::fs::read_link("/proc/self").is_ok_and(|target| target.as_os_str() == own.as_str())
}

pub(crate) fn unread_bytes(pipe: &impl AsFd) -> u64 {
    rustix::io::ioctl_fionread(pipe).unwrap_or(0)
}
