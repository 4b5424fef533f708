//! Sockets: listening, TLS, the WebSocket, plain HTTP, and the life of one connection.

mod connection;
mod errands;
mod handshake;
mod http;
mod lobby;
mod own_page;
mod relay;
mod replay;
mod tls;
mod tunnel;
mod upgrade;
mod welcome;

pub use connection::serve;
pub use errands::run_errand;
pub use http::health::serve as serve_health;
pub use lobby::Lobby;
pub use relay::relay;
pub use replay::replay;
pub use tls::{Tls, provider as tls_provider};
