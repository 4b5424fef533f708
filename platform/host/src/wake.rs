//! Notices that the machine has slept, during which timers stood still and links died.

pub use imp::WakeWatch;

#[cfg(target_os = "linux")]
mod imp {
    use std::io;
    use std::os::fd::OwnedFd;

    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
        timerfd_settime,
    };
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;
    use tokio::signal::unix::{Signal, SignalKind, signal};

    /// Costs no wake-up of its own: the kernel cancels a wall-clock timer whenever that clock jumps
    /// against the monotonic one, as it does at each resume.
    pub struct WakeWatch {
        timer: AsyncFd<OwnedFd>,
        continued: Signal,
    }

    impl WakeWatch {
        pub fn start() -> io::Result<Self> {
            let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
            let timer = timerfd_create(TimerfdClockId::Realtime, flags)?;
            let never = Itimerspec {
                it_interval: Timespec::default(),
                it_value: Timespec { tv_sec: i64::from(u32::MAX), tv_nsec: 0 },
            };
            timerfd_settime(
                &timer,
                TimerfdTimerFlags::ABSTIME | TimerfdTimerFlags::CANCEL_ON_SET,
                &never,
            )?;
            // SAFETY: the descriptor is owned, and is never replaced while it is registered.
            let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?;
            Ok(Self { timer, continued: signal(SignalKind::from_raw(libc::SIGCONT))? })
        }

        /// Ends after a sleep, a step of the clock, or a stop of this process. Safe to cancel.
        pub async fn woke(&mut self) {
            // The read fails with ECANCELED, and the timer goes on watching.
            let read = |timer: &OwnedFd| Ok(rustix::io::read(timer, &mut [0; 8])?);
            tokio::select! {
                _ = self.timer.async_io(Interest::READABLE, read) => {}
                _ = self.continued.recv() => {}
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod imp {
    use std::time::Duration;

    use crate::clock::now_ms;

    const CHECK_EVERY_MS: u64 = 2000;

    /// Looks at the wall clock every two seconds, and takes a gap for a sleep.
    pub struct WakeWatch {
        last_seen_ms: u64,
    }

    impl WakeWatch {
        pub fn start() -> std::io::Result<Self> {
            Ok(Self { last_seen_ms: now_ms() })
        }

        pub async fn woke(&mut self) {
            loop {
                tokio::time::sleep(Duration::from_millis(CHECK_EVERY_MS)).await;
                let before = std::mem::replace(&mut self.last_seen_ms, now_ms());
                if self.last_seen_ms.abs_diff(before) > 3 * CHECK_EVERY_MS {
                    return;
                }
            }
        }
    }
}
