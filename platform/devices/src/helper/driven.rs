//! The helper's side of a [`super::Driver`]: each further line of its input is one action.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use chela_host::files;

use crate::error::{Context, Fault, Result};
use crate::input::performer::Performer;
use crate::input::{Done, InputError, Step};
use crate::job::Desktop;
use crate::os;
use crate::report::expect_to_take;

/// A desktop that has hung must not keep this process for ever.
const LET_GO_PATIENCE: Duration = Duration::from_secs(10);

static HAS_CONTROLS: AtomicBool = AtomicBool::new(false);

pub(super) fn serve(
    desktop: &Desktop,
    report: impl Fn(Result<Done, InputError>) -> io::Result<()>,
) -> io::Result<()> {
    outlive_the_agent();
    let (sender, orders) = mpsc::sync_channel(1);
    std::thread::Builder::new().spawn(move || read_orders(sender))?;
    let Ok(mut steps) = orders.recv() else { return Ok(()) };
    let mut performer = match take_control(desktop) {
        Ok(performer) => performer,
        Err(error) => return report(Err(error.into())),
    };
    loop {
        let outcome = performer.perform(&steps, |length| wait(&orders, length));
        let is_broken = matches!(outcome, Err(InputError::Device(_)));
        let may_go_on = report(outcome).is_ok() && !is_broken;
        match may_go_on.then(|| orders.recv()) {
            Some(Ok(next)) => steps = next,
            _ => break,
        }
    }
    performer.let_go().map_err(io::Error::other)?;
    std::fs::remove_file(desktop.input_mark())
}

fn take_control(desktop: &Desktop) -> Result<Performer> {
    let controls = os::open_controls(desktop)?;
    HAS_CONTROLS.store(true, Ordering::SeqCst);
    // Unsynced, since nothing stays held over a power cut.
    files::open_for_append(&desktop.input_mark()).context("cannot note that input is in use")?;
    Ok(Performer::new(controls))
}

/// A service manager signals all of a service's processes, and this one has to let go first.
fn outlive_the_agent() {
    #[cfg(unix)]
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
        // SAFETY: ignoring a signal runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

fn read_orders(orders: SyncSender<Vec<Step>>) {
    let read = |line: io::Result<String>| serde_json::from_str(&line.ok()?).ok();
    let _ = io::stdin().lines().map_while(read).try_for_each(|steps| orders.send(steps));
    drop(orders);
    // The other thread may be waiting for the user's consent. It takes no step from here on.
    if !HAS_CONTROLS.load(Ordering::SeqCst) {
        std::process::exit(0);
    }
    std::thread::sleep(LET_GO_PATIENCE);
    std::process::exit(1);
}

/// No order comes during an action, so anything but silence means that the agent has hung up.
fn wait(orders: &Receiver<Vec<Step>>, length: Duration) -> Result<()> {
    if !length.is_zero() {
        expect_to_take(length);
    }
    match orders.recv_timeout(length) {
        Err(RecvTimeoutError::Timeout) => Ok(()),
        _ => Err(Fault::Unavailable.because("the action was cancelled")),
    }
}
