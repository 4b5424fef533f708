//! Dials a gateway, passes its handshake and makes requests, for nodes and operators alike.

mod answer;
mod channel;
mod diagnosis;
mod dial;
mod endpoint;
mod error;
mod handshake;
mod http;
mod join;
mod link;
mod liveness;
mod pin;
mod plain_http;
mod proxy;
mod queue;
mod requests;
mod tcp;
mod tls;
mod upgrade;
mod wording;

pub use channel::{Channel, ChannelError, ChannelReceiver, ChannelSender};
pub use diagnosis::Diagnosis;
pub use dial::{Header, Target};
pub use endpoint::{Endpoint, EndpointError};
pub use error::{CallError, ConnectError, LOCAL_NETWORK_SETTINGS, LinkEnd};
pub use handshake::{Challenged, Connection, connect};
pub use join::{JoinError, fetch_setup_code};
pub use link::{Events, ReceivedEvent};
pub use pin::{Pin, PinError};
pub use plain_http::Body;
pub use requests::{Client, Reply};
pub use tls::Trust;
