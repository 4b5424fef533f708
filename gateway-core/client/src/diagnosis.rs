//! A failure that brings its own advice.

use std::io;

/// A failure whose cause is known well enough to have advice of its own.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{cause}")]
pub struct Diagnosis {
    pub(crate) cause: String,
    pub(crate) next_step: &'static str,
}

impl Diagnosis {
    pub(crate) fn new(cause: impl Into<String>, next_step: &'static str) -> Self {
        Self { cause: cause.into(), next_step }
    }

    pub(crate) fn inside(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}
