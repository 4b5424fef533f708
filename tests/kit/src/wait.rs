use std::time::{Duration, Instant};

/// How long anything may take. It is long because a test must also pass on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value, and panics when patience runs out.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(what, async || holds().await.then_some(())).await;
}
