//! Wire types, signatures and the method table of the OpenClaw Gateway protocol, versions 3 and 4.
//!
//! Nothing here does I/O. Params refuse unknown keys, because a server must. Results and events
//! accept them, because a client must.

#[macro_use]
mod macros;

pub mod access;
pub mod channel;
pub mod commands;
pub mod connect;
pub mod error;
pub mod events;
pub mod frame;
pub mod identity;
pub mod labels;
mod lenient;
pub mod long_text;
pub mod methods;
mod no_params;
pub mod origin;
pub mod schema;
mod secret;
pub mod setup_code;

pub use secret::Secret;

/// The oldest protocol version spoken.
pub const MIN_PROTOCOL: u32 = 3;
/// The newest protocol version spoken.
pub const MAX_PROTOCOL: u32 = 4;
/// The port a gateway listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 18789;
/// The largest frame a gateway reads before `connect` has succeeded.
pub const MAX_PRE_CONNECT_PAYLOAD: usize = 64 * 1024;
/// The largest frame after `connect`, unless `hello-ok` names another size.
pub const DEFAULT_MAX_PAYLOAD: usize = 25 * 1024 * 1024;

/// JSON that is passed on without being interpreted.
pub type RawJson = Box<serde_json::value::RawValue>;
