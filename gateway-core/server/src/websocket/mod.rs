//! WebSocket (RFC 6455), on tungstenite's frame headers and buffers of our own.
//!
//! tungstenite's stream keeps buffers as large as the largest message for the life of a connection,
//! copies all that it sends, and cannot wait for memory in the middle of a message.

mod ending;
mod message;
mod pace;
mod reader;
mod writer;

pub use ending::ReadEnd;
pub use message::{Intake, Message};
pub use reader::{Arrival, Reader};
use tokio::io::{AsyncRead, AsyncWrite};
pub use writer::Writer;

/// Other connections get a turn after this many bytes.
const SLICE: usize = 64 * 1024;

pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

pub struct Link {
    pub reader: Reader,
    pub writer: Writer,
}

pub fn split(transport: Box<dyn Transport>) -> (Reader, Writer) {
    let (read, write) = tokio::io::split(transport);
    (Reader::new(read), Writer(write))
}
