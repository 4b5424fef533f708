//! The child process that does one job.
//!
//! The agent writes the job as a line of JSON to the child's input and keeps that pipe open: when
//! it closes, for whatever reason, the child ends. The child writes [`crate::report::Report`] lines,
//! and after `Done` the media's bytes.

mod child;
#[cfg(feature = "capture")]
mod driven;
mod driver;
mod parent;
mod program;

pub use child::run_as_helper;
pub use driver::{Driver, let_go_after_crash};
pub use parent::run;

/// The only argument of a helper process.
const MARKER: &str = "__device-helper";
