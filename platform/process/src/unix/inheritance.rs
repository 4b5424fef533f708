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

    pub fn is_as_noted(&self) -> bool {
        self.at_start.is_some() && self.since.elapsed() < GOOD_FOR && settings() == self.at_start
    }
}

#[derive(PartialEq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
struct Settings {
    limits: Vec<rustix::process::Rlimit>,
    niceness: i32,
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
    Some(Settings {
        limits: resources.map(rustix::process::getrlimit).into(),
        niceness: rustix::process::getpriority_process(None).ok()?,
    })
}

/// Elsewhere a supervisor has only one job, since it cannot tell that no orphan is left.
#[cfg(not(target_os = "linux"))]
fn settings() -> Option<Settings> {
    None
}
