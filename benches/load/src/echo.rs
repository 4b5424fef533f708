//! The floor: a WebSocket server that only sends back what it gets.

use std::net::Ipv4Addr;

use anyhow::Result;
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::Message;

use crate::link::{BUSY_READ_BYTES, Dialler, Gateway, Link};
use crate::window::{self, Pace, Timing};

/// About the size of an invoke's frames.
const MESSAGE_BYTES: usize = 256;

/// Serves one client at a time, and gives the port.
pub async fn serve() -> Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let port = listener.local_addr()?.port();
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            // The client reports a failure.
            let _ = send_back(tcp).await;
        }
    });
    Ok(port)
}

async fn send_back(tcp: TcpStream) -> Result<()> {
    let mut link = Link::accept(tcp).await?;
    loop {
        let message = link.next().await?;
        link.queue(message).await?;
    }
}

pub async fn measure(port: u16, pace: Pace) -> Result<Timing> {
    let mut link =
        Dialler::new(Gateway { port, fingerprint: None }, BUSY_READ_BYTES)?.dial().await?;
    let padding = " ".repeat(MESSAGE_BYTES);
    let ask = |number| Ok(Message::text(format!("{number}{padding}")));
    let answered =
        |message: &Message| Ok(message.to_text()?.split(' ').next().map(str::parse).transpose()?);
    window::run(&mut link, pace, ask, answered).await
}
