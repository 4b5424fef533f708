//! The process between the agent and a job. Its stdin is a socket to the agent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd, IntoRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, Signal, WaitOptions, WaitStatus};

use super::inheritance::Inheritance;
use super::{
    DISOWN, INPUT_ENDED, Order, Report, STILL_FREE, SUPERVISOR_FLAG, Stdin, handover, program, tree,
};
use crate::sandbox::Guard;
use crate::{Exit, Job};

/// The time between TERM and KILL.
const GRACE: Duration = Duration::from_millis(300);
/// A process of another user, or one stuck in the kernel, outlasts any number of KILLs.
const KILL_PATIENCE: Duration = Duration::from_secs(2);

static WAKE_SOCKET: AtomicI32 = AtomicI32::new(-1);
static TOLD_TO_STOP: AtomicBool = AtomicBool::new(false);

/// Supervises a job if this process was started for that. `None` means that it was not.
pub fn run_as_supervisor() -> Option<ExitCode> {
    let mut args = std::env::args_os().skip(1);
    if args.next()? != SUPERVISOR_FLAG || args.next().is_some() {
        program::remember();
        return None;
    }
    Some(if supervise().unwrap_or(false) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// How the work on one job has ended.
enum Outcome {
    /// No process of the job is left, and this one could take another.
    Free,
    Done,
    /// Descendants remain which should have ended.
    Survivors,
}

/// `false` means that descendants remain which should have ended.
fn supervise() -> io::Result<bool> {
    let control = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut handed = handover::receive(&control)?;
    let (wake, inheritance) = (take_charge(), Inheritance::note());
    loop {
        let assignment = Assignment::read(&control, handed)?;
        let wake = match &wake {
            Ok(wake) => wake,
            Err(error) => {
                report(&control, &Report::Ended(Exit::NotStarted(error.to_string())));
                return Ok(true);
            }
        };
        match see_through(assignment, &control, wake) {
            Outcome::Free if inheritance.is_fresh() => report(&control, &Report::Free),
            Outcome::Free | Outcome::Done => return Ok(true),
            Outcome::Survivors => return Ok(false),
        }
        if !(is_asked_again(&control, wake) && inheritance.is_as_noted()) {
            return Ok(true);
        }
        report(&control, &Report::Free);
        handed = take_up_output(handover::receive(&control)?)?;
    }
}

struct Assignment {
    order: Order<Job>,
    stdin: Option<OwnedFd>,
    keeps_input_open: Option<OwnedFd>,
}

impl Assignment {
    fn read(control: &UnixStream, handed: Vec<OwnedFd>) -> io::Result<Self> {
        let (mut reader, mut line) = (BufReader::new(control), String::new());
        reader.read_line(&mut line)?;
        let mut handed = handed.into_iter();
        let (stdin, mut keeps_input_open) = (handed.next(), handed.next());
        keeps_input_open.take_if(|_| reader.buffer().contains(&INPUT_ENDED));
        Ok(Self { order: serde_json::from_str(&line)?, stdin, keeps_input_open })
    }
}

fn see_through(assignment: Assignment, mut control: &UnixStream, wake: &UnixStream) -> Outcome {
    let Assignment { order, stdin, mut keeps_input_open } = assignment;
    // A sandbox leaves this process with a thread, or in new namespaces.
    let is_sandboxed = order.job.sandbox.is_some();
    let (first, guard) = match spawn(order, stdin) {
        Ok(started) => started,
        Err(error) => {
            report(control, &Report::Ended(Exit::NotStarted(error.to_string())));
            return Outcome::Done;
        }
    };
    let has_let_go = let_go_of_output();
    report(control, &Report::Started { pid: first.as_raw_pid() });
    loop {
        let agent_spoke = wait_for_news(control, wake);
        let mut word = [0];
        let word = agent_spoke.then(|| control.read(&mut word).map_or(0, |_| word[0]));
        let tell_agent = |pid, status| {
            if pid == first {
                guard.first_process_ended();
                report(control, &Report::Ended(exit_of(status)));
            }
        };
        if word == Some(INPUT_ENDED) {
            drop(keeps_input_open.take());
        } else if agent_spoke || is_told_to_stop() {
            let is_done = word == Some(DISOWN) || end_all(first, &guard, tell_agent);
            return if is_done { Outcome::Done } else { Outcome::Survivors };
        }
        if !reap(tell_agent) {
            let is_free = has_let_go && !is_sandboxed && !is_told_to_stop();
            return if is_free { Outcome::Free } else { Outcome::Done };
        }
    }
}

/// Waits for the agent or a signal, and says whether the agent has spoken or gone.
fn wait_for_news(control: &UnixStream, mut wake: &UnixStream) -> bool {
    let mut ready = [PollFd::new(control, PollFlags::IN), PollFd::new(wake, PollFlags::IN)];
    let _ = poll(&mut ready, None);
    let agent_spoke = !ready[0].revents().is_empty();
    let _ = wake.read(&mut [0; 256]);
    agent_spoke
}

fn is_told_to_stop() -> bool {
    TOLD_TO_STOP.load(Ordering::Relaxed)
}

/// Waits until the agent has another job, or none will come.
fn is_asked_again(mut control: &UnixStream, wake: &UnixStream) -> bool {
    while !is_told_to_stop() {
        if wait_for_news(control, wake) {
            let mut word = [0];
            let _ = control.read(&mut word);
            // That one was meant for the last job, which did not wait for it.
            if word != [INPUT_ENDED] {
                return word == [STILL_FREE] && !is_told_to_stop();
            }
        }
    }
    false
}

/// Makes the first two of `handed` this process's stdout and stderr, and gives the rest.
fn take_up_output(mut handed: Vec<OwnedFd>) -> io::Result<Vec<OwnedFd>> {
    match &handed[..] {
        [stdout, stderr, ..] => set_output(stdout, stderr).map(|()| handed.split_off(2)),
        _ => Err(io::Error::other("the job's output did not reach the supervisor")),
    }
}

/// The pipes then end when the last of the job's processes closes them.
fn let_go_of_output() -> bool {
    let null = std::fs::OpenOptions::new().write(true).open("/dev/null");
    null.and_then(|null| set_output(&null, &null)).is_ok()
}

fn set_output(stdout: &impl AsRawFd, stderr: &impl AsRawFd) -> io::Result<()> {
    for (new, stream) in
        [(stdout.as_raw_fd(), libc::STDOUT_FILENO), (stderr.as_raw_fd(), libc::STDERR_FILENO)]
    {
        // SAFETY: both descriptors are open, and this process writes to neither stream.
        if unsafe { libc::dup2(new, stream) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// Leaves the agent's terminal, adopts orphans, and returns a socket that signals make readable.
fn take_charge() -> io::Result<UnixStream> {
    rustix::process::setsid()?;
    #[cfg(target_os = "linux")]
    {
        match rustix::process::set_child_subreaper(Some(rustix::process::getpid())) {
            // qemu-user lacks the call. There, an orphan is reached only through its group.
            Ok(()) | Err(rustix::io::Errno::INVAL) => {}
            Err(error) => return Err(error.into()),
        }
        let _ = rustix::thread::set_name(c"chela-command");
        // SAFETY: it only marks descriptors, such as those that the agent was itself handed.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
    }
    let (wake, waker) = UnixStream::pair()?;
    wake.set_nonblocking(true)?;
    waker.set_nonblocking(true)?;
    WAKE_SOCKET.store(waker.into_raw_fd(), Ordering::Relaxed);
    for signal in [libc::SIGCHLD, libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT] {
        // SAFETY: the handler makes only async-signal-safe calls.
        unsafe { libc::signal(signal, on_signal as *const () as libc::sighandler_t) };
    }
    Ok(wake)
}

extern "C" fn on_signal(signal: libc::c_int) {
    if signal != libc::SIGCHLD {
        TOLD_TO_STOP.store(true, Ordering::Relaxed);
    }
    // SAFETY: the descriptor is never closed, and the buffer holds the one byte.
    unsafe { libc::write(WAKE_SOCKET.load(Ordering::Relaxed), [0u8].as_ptr().cast(), 1) };
}

fn spawn(Order { job, stdin }: Order<Job>, handed: Option<OwnedFd>) -> io::Result<(Pid, Guard)> {
    if !Path::new(&job.cwd).is_dir() {
        return Err(io::Error::other(format!("its working folder, {}, has gone", job.cwd)));
    }
    let mut command = Command::new(&job.program);
    command.args(&job.args).current_dir(&job.cwd).env_clear().envs(&job.env);
    let handed = || handed.ok_or_else(|| io::Error::other("its input did not reach it"));
    // In a group of its own, a job's `kill 0` spares the supervisor.
    match stdin {
        Stdin::Empty => command.stdin(Stdio::null()).process_group(0),
        Stdin::Stdout => command.stdin(io::stdout().as_fd().try_clone_to_owned()?).process_group(0),
        Stdin::Pipe => command.stdin(handed()?).process_group(0),
        Stdin::Terminal => lead_session_on(handed()?, &mut command)?,
    };
    let (child, guard) = match &job.sandbox {
        Some(sandbox) => sandbox.spawn(command)?,
        None => (command.spawn()?, Guard::default()),
    };
    Ok((Pid::from_child(&child), guard))
}

fn lead_session_on(terminal: OwnedFd, command: &mut Command) -> io::Result<&mut Command> {
    command
        .stdin(terminal.try_clone()?)
        .stdout(terminal.try_clone()?)
        .stderr(terminal.try_clone()?);
    let enter = move || {
        // An agent that a script put in the background ignores some of these, and that is inherited.
        for signal in [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU] {
            // SAFETY: the default action needs no handler.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        rustix::process::setsid()?;
        Ok(rustix::process::ioctl_tiocsctty(&terminal)?)
    };
    // SAFETY: `enter` only makes system calls.
    Ok(unsafe { command.pre_exec(enter) })
}

fn report(mut control: &UnixStream, report: &Report) {
    if let Ok(line) = serde_json::to_string(report) {
        // An agent that has gone shows as the end of the socket, at the next poll.
        let _ = control.write_all((line + "\n").as_bytes());
    }
}

fn exit_of(status: WaitStatus) -> Exit {
    let by_signal = || status.terminating_signal().map_or(Exit::Unknown, Exit::Signal);
    status.exit_status().map_or_else(by_signal, Exit::Code)
}

/// Collects the children that have ended, and says whether any remain.
fn reap(on_exit: impl Fn(Pid, WaitStatus)) -> bool {
    loop {
        match rustix::process::wait(WaitOptions::NOHANG) {
            // A child that has asked to be traced is reported when it merely stops.
            Ok(Some((_, status))) if status.stopped() => {}
            Ok(Some((pid, status))) => on_exit(pid, status),
            Ok(None) => return true,
            Err(error) => return error != rustix::io::Errno::CHILD,
        }
    }
}

fn end_all(first: Pid, guard: &Guard, on_exit: impl Fn(Pid, WaitStatus)) -> bool {
    let this = rustix::process::getpid();
    let asked = tree::own_descendants();
    let started = Instant::now();
    tree::signal(&asked, this, Signal::TERM);
    tree::signal(&asked, this, Signal::CONT);
    if !cfg!(target_os = "linux") {
        // Orphans go to init here, so they can be neither waited for nor found again.
        std::thread::sleep(GRACE);
        tree::signal(&asked, this, Signal::KILL);
        let _ = rustix::process::kill_process_group(first, Signal::KILL);
    }
    while reap(&on_exit) {
        let waited = started.elapsed();
        if waited > GRACE {
            guard.freeze_groups();
            tree::signal(&tree::own_descendants(), this, Signal::KILL);
        }
        if waited > GRACE + KILL_PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    true
}
