//! How reading ends.

use std::io;

use crate::outbox::Close;

/// Why no more messages will come.
pub enum ReadEnd {
    Lost,
    /// The frame to close with: the echo of the peer's, or our objection.
    Close(Close),
}

impl From<io::Error> for ReadEnd {
    fn from(_: io::Error) -> Self {
        Self::Lost
    }
}

pub fn object(code: u16, reason: &str) -> ReadEnd {
    ReadEnd::Close(Close::new(code, reason))
}
