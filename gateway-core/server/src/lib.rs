//! The gateway: admission, pairing, presence, routing and approvals.
//!
//! `admission`, `pairing`, `approvals` and `invokes` decide, and are handed the time. `state` holds
//! them under one lock, which is never held across a wait. `net` moves the bytes, and `dispatch`
//! takes each request to its function in `handlers`. `state::commit` stores what they decide, in SQLite or in
//! the log of a `cluster`, whose gateways reach each other through `peers`.

mod admission;
mod answers;
mod approvals;
pub mod backup;
mod channels;
mod clock;
mod cluster;
mod command_list;
mod config;
mod dispatch;
mod error;
mod file_names;
mod handlers;
mod history;
mod housekeeping;
mod intake;
mod invokes;
mod json;
mod key;
mod limits;
mod listening;
mod metrics;
mod net;
mod network;
mod notices;
mod on_pending;
mod origin;
mod outbox;
mod page_size;
mod pairing;
mod peers;
mod program;
mod published;
mod readiness;
mod scopes;
mod server;
mod sessions;
mod shares;
mod sightings;
mod state;
mod step;
mod store;
mod trend;
mod websocket;

pub use config::{Auth, AuthMode, Bind, Config, Settings, own_token};
pub use error::StartError;
pub use server::{Server, raise_descriptor_limit};

/// Entry points for fuzzers.
#[doc(hidden)]
pub mod fuzz {
    pub use crate::admission::DryRun;
    pub use crate::net::replay;
}
