//! Ending an operator's command on Ctrl-C.

use std::time::Duration;

use chela_host::signals::stop_requested;
use tokio_util::sync::CancellationToken;

use super::exit_codes::INTERRUPTED;

const CANCEL_PATIENCE: Duration = Duration::from_secs(15);

/// A token that Ctrl-C or SIGTERM cancels. A second signal, or a cancel that drags on, ends the
/// program at once.
pub fn stop_on_signal() -> anyhow::Result<CancellationToken> {
    // On a thread of its own, so that it works while a write to a full pipe blocks this one.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (first, stop) = (stop_requested()?, CancellationToken::new());
    let stopping = stop.clone();
    let listen = async move {
        first.await;
        let second = stop_requested();
        stopping.cancel();
        if let Ok(second) = second {
            let _ = tokio::time::timeout(CANCEL_PATIENCE, second).await;
            chela_host::terminal::restore();
            std::process::exit(INTERRUPTED.into());
        }
    };
    std::thread::Builder::new().spawn(move || runtime.block_on(listen))?;
    Ok(stop)
}
