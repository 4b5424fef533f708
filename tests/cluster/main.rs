//! Three gateways on three NATS servers behind HAProxy, all real, from the files in
//! `packaging/cluster`.

#![cfg(test)]
#![cfg(target_os = "linux")]

mod configure;
mod fault;
mod fault_run;
mod invokes;
mod network;
mod pairings;
mod servers;
mod trial;
mod wire;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use chela_testkit::PATIENCE;

fn script(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging/cluster").join(name)
}

/// How long one gateway is given before another is tried. The first may still act on the request.
const TRY: Duration = Duration::from_secs(4);

/// Tries until `attempt` succeeds. When patience runs out, it panics with the last error. Each try is
/// told how long to wait for an answer. That grows, so that a busy machine gets there too.
async fn insist<T, E: Display>(
    what: &str,
    mut attempt: impl AsyncFnMut(Duration) -> Result<T, E>,
) -> T {
    let started = Instant::now();
    loop {
        match attempt(TRY.max(started.elapsed() / 2)).await {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < PATIENCE, "gave up on {what}: {error}"),
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
