//! Sockets: listening, TLS, the WebSocket, plain HTTP, and the life of one connection.

mod address;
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
mod websocket;
mod welcome;

pub use address::{Listening, check_public_url};
pub use connection::{Link, serve};
pub use errands::{hand_over, run_errand};
pub use lobby::Lobby;
pub use relay::relay;
pub use replay::replay;
pub use tls::Tls;
