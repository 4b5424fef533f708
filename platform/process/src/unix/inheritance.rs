//! What a supervisor passes on to its jobs, and a job could change: `renice $PPID` must not slow
//! the job after it.

use std::time::{Duration, Instant};

/// Bounds how long a change that is not looked for is passed on, and one to the agent is not.
const GOOD_FOR: Duration = Duration::from_secs(10);

pub struct Inheritance {
    at_start: Option<Settings>,
    since: Instant,
}

impl Inheritance {
    pub fn note() -> Self {
        Self { at_start: settings(), since: Instant::now() }
    }

    pub fn is_fresh(&self) -> bool {
        self.at_start.is_some() && self.since.elapsed() < GOOD_FOR
    }

    pub fn is_as_noted(&self) -> bool {
        self.is_fresh() && settings() == self.at_start
    }
}

#[cfg(not(target_os = "linux"))]
type Settings = ();

#[cfg(target_os = "linux")]
#[derive(PartialEq)]
struct Settings {
    limits: Vec<rustix::process::Rlimit>,
    niceness: i32,
    processors: Option<rustix::thread::CpuSet>,
    /// For the processor, and for the disk.
    scheduling: [libc::c_long; 2],
    in_proc: [Option<Vec<u8>>; 3],
}

#[cfg(target_os = "linux")]
fn settings() -> Option<Settings> {
    use rustix::process::Resource::{
        As, Core, Cpu, Data, Fsize, Locks, Memlock, Msgqueue, Nice, Nofile, Nproc, Rss, Rtprio,
        Rttime, Sigpending, Stack,
    };
    let resources = [
        As, Core, Cpu, Data, Fsize, Locks, Memlock, Msgqueue, Nice, Nofile, Nproc, Rss, Rtprio,
        Rttime, Sigpending, Stack,
    ];
    // Without this, as under qemu-user, it cannot tell that no orphan is left.
    rustix::process::child_subreaper().ok()??;
    const IOPRIO_WHO_PROCESS: libc::c_int = 1;
    // SAFETY: neither call takes a pointer.
    let scheduling = unsafe {
        [
            libc::syscall(libc::SYS_sched_getscheduler, 0),
            libc::syscall(libc::SYS_ioprio_get, IOPRIO_WHO_PROCESS, 0),
        ]
    };
    let files = ["/proc/self/autogroup", "/proc/self/cgroup", "/proc/self/oom_score_adj"];
    Some(Settings {
        processors: rustix::thread::sched_getaffinity(None).ok(),
        scheduling,
        in_proc: files.map(|file| std::fs::read(file).ok()),
        limits: resources.map(rustix::process::getrlimit).into(),
        niceness: rustix::process::getpriority_process(None).ok()?,
    })
}

/// Elsewhere a supervisor has only one job, since it cannot tell that no orphan is left.
#[cfg(not(target_os = "linux"))]
fn settings() -> Option<Settings> {
    None
}
