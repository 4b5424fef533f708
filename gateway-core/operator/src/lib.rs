//! What an operator does through a gateway, chela's or OpenClaw's: pairing, commands and fan-out.
//!
//! Nothing here prints or prompts. Text in results and errors may come from a node, and is not yet
//! safe to show.

pub mod access;
pub mod allowlist;
mod approval;
mod channel;
pub mod copy;
mod dial;
mod error;
pub mod exec;
pub mod fan_out;
pub mod fleet;
pub mod history;
pub mod invitations;
mod invoke;
pub mod jobs;
mod listing;
mod lookup;
pub mod media;
pub mod mistakes;
pub mod nodes;
mod not_allowed;
mod observer;
pub mod pairing;
pub mod pending;
mod presence;
mod program;
mod relay;
mod session;
pub mod survey;
mod transcript;
pub mod watch;

pub use channel::{ChannelFailure, Patience};
pub use dial::{Dial, DialError};
pub use error::Error;
pub use invoke::Interruption;
pub use session::Session;
