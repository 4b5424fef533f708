//! The exit codes that are not a remote program's own.

pub const TIMED_OUT: u8 = 124;
pub const REFUSED: u8 = 126;
pub const NOT_STARTED: u8 = 127;
/// What a shell reports for a program that Ctrl-C ended.
pub const INTERRUPTED: u8 = 130;
/// What a shell reports for a program that SIGPIPE ended.
pub const READER_GONE: u8 = 141;
pub const FAILED: u8 = 255;
