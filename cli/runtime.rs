//! The event loop under the commands that need one.

use std::time::Duration;

/// Runs `work` on this thread alone, which keeps an idle node small.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(64)
        .thread_keep_alive(Duration::from_secs(1))
        .build()?;
    let outcome = runtime.block_on(work);
    // A stalled DNS look-up or a read of stdin must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
