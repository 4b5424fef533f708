//! The helper's side: reads one job, does it, and reports.

use std::io;
use std::process::ExitCode;

use serde::Serialize;

use super::MARKER;
#[cfg(feature = "capture")]
use crate::capture;
use crate::error::Result;
use crate::job::{Answer, AnyJob};
use crate::report::{Report, send};
use crate::{location, os};

/// Does a helper's work. `None` means that this process is not a helper.
pub fn run_as_helper() -> Option<ExitCode> {
    if std::env::args_os().nth(1)? != MARKER {
        super::program::remember();
        return None;
    }
    Some(if serve().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn serve() -> io::Result<()> {
    // As the helper's process group does elsewhere, this ends a camera command that hangs.
    #[cfg(windows)]
    chela_host::windows::processes::take_descendants_along()?;
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let job = serde_json::from_str(&line)?;
    // That job reads on, and has to let go before it ends.
    if !matches!(job, AnyJob::Drive(_)) {
        std::thread::Builder::new().spawn(end_with_the_agent)?;
    }
    match job {
        AnyJob::Locate(job) => report_plain(location::locate(&job)),
        AnyJob::ReadConsent(job) => report_plain(Ok(os::consent_state::read(&job))),
        AnyJob::Notify(job) => report_plain(os::notify(&job)),
        #[cfg(feature = "capture")]
        AnyJob::ListCameras(_) => report_plain(capture::cameras()),
        #[cfg(feature = "capture")]
        AnyJob::ProbeScreen(job) => report_plain(os::describe_screens(&job.0)),
        #[cfg(feature = "capture")]
        AnyJob::ProbeMicrophone(_) => report_plain(os::describe_microphone()),
        #[cfg(feature = "capture")]
        AnyJob::TakePicture(job) => report(capture::take_picture(&job)),
        #[cfg(feature = "capture")]
        AnyJob::RecordVideo(job) => report(capture::record_video(&job)),
        #[cfg(feature = "capture")]
        AnyJob::ProbeInput(job) => report_plain(os::describe_controls(&job.0)),
        #[cfg(feature = "capture")]
        AnyJob::LetGo(job) => report_plain(os::let_go(&job.0)),
        #[cfg(feature = "capture")]
        AnyJob::Drive(job) => super::driven::serve(&job.0, |outcome| report_plain(Ok(outcome))),
        #[cfg(not(feature = "capture"))]
        _ => report::<()>(Err(crate::Fault::Unavailable.because("this build cannot capture"))),
    }
}

/// Waits for the agent's end of the pipe to close, which even SIGKILL makes it do.
fn end_with_the_agent() {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    #[cfg(unix)]
    {
        use rustix::process::{Signal, getpid, kill_process_group};
        // The group of this id holds a camera command too, and exists only if the helper leads it.
        let _ = kill_process_group(getpid(), Signal::KILL);
    }
    std::process::exit(1);
}

fn report_plain<T: Serialize>(result: Result<T>) -> io::Result<()> {
    report(result.map(|output| Answer { output, media: Vec::new() }))
}

fn report<T: Serialize>(result: Result<Answer<T>>) -> io::Result<()> {
    match result {
        Ok(Answer { output, media }) => {
            send(&Report::Done { output, media_bytes: media.len() }, &media)
        }
        Err(error) => send(&Report::<T>::Failed(error), &[]),
    }
}
