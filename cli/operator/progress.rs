//! A progress line for a device command on one node.

use std::time::Duration;

use chela_protocol::methods::NodeInfo;
use indicatif::{ProgressBar, ProgressStyle};

use super::show;

/// Waits for `command` under a progress line, which is drawn only on a terminal.
pub async fn with_progress<T>(
    command: &str,
    node: &NodeInfo,
    length: Duration,
    outcome: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let bar = ProgressBar::new(length.as_millis() as u64);
    bar.set_message(format!("{command} on {}", show::node(node)));
    let filling = ProgressStyle::with_template("{msg} [{bar:30}] {elapsed}")?.progress_chars("=> ");
    let spinning = ProgressStyle::with_template("{msg} {spinner} {elapsed}")?;
    let draw = async {
        loop {
            bar.set_style(if bar.elapsed() < length { &filling } else { &spinning }.clone());
            bar.set_position(bar.elapsed().min(length).as_millis() as u64);
            bar.tick();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let outcome = tokio::select! {
        outcome = outcome => outcome,
        never = draw => never,
    };
    bar.finish_and_clear();
    outcome
}
