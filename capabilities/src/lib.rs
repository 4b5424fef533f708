//! The commands a node serves: their params, policy and results.
//!
//! A command is a [`Handler`] in its capability's module, added to the [`Registry`].

mod call;
pub mod devices;
mod error;
mod excerpt;
mod exec_mode;
pub mod files;
mod finding;
pub mod mcp;
mod registry;
pub mod skills;
pub mod system;

pub use call::{Agent, Call, GatewayName, Subject};
pub use error::CommandError;
pub use finding::{Finding, Health};
pub use registry::{Declaration, Handler, Registry, Served};

/// Does the work of a child process that the agent started by running its own program again.
/// Call it first in `main`. `None` means that this process is no such child.
pub fn run_as_helper() -> Option<std::process::ExitCode> {
    system::run_as_helper().or_else(devices::run_as_helper).or_else(mcp::run_as_helper)
}
