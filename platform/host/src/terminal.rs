//! What a prompt needs of the terminal.

/// Drops what has been typed on stdin and not yet read, and says whether that was possible.
pub fn discard_typed_ahead() -> bool {
    #[cfg(unix)]
    {
        use rustix::termios::{QueueSelector, tcflush};
        tcflush(std::io::stdin(), QueueSelector::IFlush).is_ok()
    }
    #[cfg(not(unix))]
    false
}
