//! Dials a gateway, passes its handshake and makes requests, for nodes and operators alike.

mod dial;
mod endpoint;
mod error;
mod handshake;
mod join;
mod link;
mod liveness;
mod proxy;
mod requests;
mod tls;

pub use dial::{Header, Target};
pub use endpoint::{Endpoint, EndpointError};
pub use error::{CallError, ConnectError, LinkEnd};
pub use handshake::{Challenged, Connection, connect};
pub use join::{JoinError, fetch_setup_code};
pub use link::{Events, ReceivedEvent};
pub use requests::{Client, Reply};
pub use tls::{Pin, PinError, Trust};
