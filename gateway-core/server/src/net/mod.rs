//! Sockets: listening, TLS, the WebSocket, and the life of one connection.

mod address;
mod connection;
mod handshake;
mod lobby;
mod replay;
mod tls;
mod websocket;
mod welcome;

pub use address::{Listening, check_public_url};
pub use connection::serve;
pub use lobby::Lobby;
pub use replay::replay;
pub use tls::Tls;
