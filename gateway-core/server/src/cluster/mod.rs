//! Several gateways as one, on NATS.
//!
//! One JetStream stream is the log of all steps. A gateway appends to it only if it has read it to the
//! end (`proposer`), and all apply it in order (`follower`), so each decision is made on the latest
//! records. `snapshot` keeps it short. A second stream holds the history. Requests for another
//! gateway's node go through core NATS (`switchboard`).

mod beats;
mod error;
mod follower;
mod format;
mod history;
mod home;
mod join;
mod member;
mod nats;
mod proposer;
mod secrets;
mod settings;
mod snapshot;
mod stream;
mod switchboard;
mod tail;
mod transfer;

pub use home::Note as HomeNote;
pub use join::{Joining, Membership};
pub use settings::NatsSettings;
pub use transfer::{export, import};
