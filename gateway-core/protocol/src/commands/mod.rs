//! The commands that nodes serve, as they travel inside `node.invoke`.
//!
//! Their params are open: gateways and apps add keys, and a node must not fail on them.

pub mod approvals;
pub mod computer;
pub mod copy;
pub mod device;
pub mod files;
mod job_params;
pub mod jobs;
pub mod location;
pub mod mcp;
pub mod media;
pub mod system;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A node command's name and types.
pub trait Command: 'static {
    const NAME: &'static str;
    /// The cap that a node declares along with the command.
    const CAP: Option<&'static str>;
    type Params: Serialize + DeserializeOwned + Send + Sync;
    type Result: Serialize + DeserializeOwned + Send + Sync;
}

/// The payload of a `node.event`.
pub trait NodeReport: Serialize {
    const EVENT: &'static str;
}
