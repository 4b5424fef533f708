//! Supervisors whose job has left nothing behind, kept a moment for the next job.
//!
//! Starting this program takes several times as long as a small command does.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Process;

/// Long enough for commands that follow each other. An idle node has none.
const KEPT_FOR: Duration = Duration::from_secs(1);
/// Each holds two descriptors, and about 1 MiB of its own.
const MOST_KEPT: usize = 4;

static SPARES: Mutex<Vec<Spare>> = Mutex::new(Vec::new());

struct Spare {
    process: Process,
    /// Closed once its time is up.
    keeper: oneshot::Sender<()>,
}

fn spares() -> MutexGuard<'static, Vec<Spare>> {
    SPARES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The newest, so that those which are too many run out of time.
pub fn take() -> Option<Process> {
    spares().pop_if(|spare| !spare.keeper.is_closed()).map(|spare| spare.process)
}

/// Returns when `process` has been taken, or has ended.
pub async fn keep(process: Process) {
    let (keeper, taken) = oneshot::channel();
    let is_wanted = {
        let mut spares = spares();
        spares.push(Spare { process, keeper });
        spares.len() <= MOST_KEPT
    };
    let _ = tokio::time::timeout(if is_wanted { KEPT_FOR } else { Duration::ZERO }, taken).await;
    let expired = Vec::from_iter(spares().extract_if(.., |spare| spare.keeper.is_closed()));
    for Spare { process, .. } in expired {
        process.stop().await;
    }
}
