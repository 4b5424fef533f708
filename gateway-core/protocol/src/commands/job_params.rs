//! What a `system.run` carries to start a job.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Secret;

/// What a run reads. Without one its stdin is empty.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RunInput {
    Stdin,
    Terminal,
}

wire! {
    open struct JobParams {
        /// Up to 64 letters, digits and dashes.
        id: String,
        /// Only who knows it can send input.
        key: Secret,
        input?: RunInput,
        size?: TerminalSize,
        /// A detached job never waits for its reader.
        #[serde(default)]
        detached: bool,
        /// Has a Windows node bring the output to UTF-8.
        #[serde(default)]
        text: bool,
    }

    #[derive(Copy, PartialEq, Eq)]
    open struct TerminalSize {
        columns: u16,
        rows: u16,
    }
}
