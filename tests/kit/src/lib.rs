//! Starts the built chela in temporary homes and talks to it, for tests and benchmarks.
//!
//! ```text
//! let gateway = Gateway::start(chela!()).await;
//! let node = gateway.paired_node(chela!(), &["--exec", "full"]).await;
//! let found = node.invoke("system.which", json!({ "bins": ["sh"] })).await?;
//! ```

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "this is test code")]

mod gateway;
mod install;
mod nats;
mod process;
mod wait;

pub use gateway::{Gateway, Node, Operator, TOKEN};
pub use install::{Finished, Install};
pub use nats::Nats;
pub use process::Process;
pub use serde_json::{Value, json};
pub use wait::{PATIENCE, wait_for, wait_until};

/// An [`Install`] of the binary under test, in a new temporary home. `CHELA` names another build.
#[macro_export]
macro_rules! chela {
    () => {
        $crate::Install::new(
            std::env::var_os("CHELA").unwrap_or(env!("CARGO_BIN_EXE_chela").into()),
        )
    };
}
