//! What a helper process tells the agent.

use std::io::{self, Write};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::DeviceError;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report<T> {
    /// The next step is meant to take this long, so the deadline moves.
    Working(Duration),
    Done {
        output: T,
        media_bytes: usize,
    },
    Failed(DeviceError),
}

/// Tells the agent that the next step is meant to take this long.
pub(crate) fn expect_to_take(step: Duration) {
    // If the agent has gone, the watcher is about to end this process.
    let _ = send(&Report::<()>::Working(step), &[]);
}

pub(crate) fn send<T: Serialize>(report: &Report<T>, media: &[u8]) -> io::Result<()> {
    let mut output = io::stdout().lock();
    serde_json::to_writer(&mut output, report)?;
    output.write_all(b"\n")?;
    output.write_all(media)?;
    output.flush()
}
