//! A TCP relay on loopback whose links a test can cut. It can also act as an HTTP proxy.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

pub struct Relay {
    pub port: u16,
    cut: Arc<Notify>,
    tunnels: Arc<Mutex<Vec<String>>>,
}

impl Relay {
    pub async fn to(port: u16) -> Self {
        Self::start(port, false).await
    }

    /// Answers any CONNECT with a tunnel to `port`.
    pub async fn proxy_to(port: u16) -> Self {
        Self::start(port, true).await
    }

    async fn start(far_port: u16, is_proxy: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            cut: Arc::default(),
            tunnels: Arc::default(),
        };
        let (cut, tunnels) = (relay.cut.clone(), relay.tunnels.clone());
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let (cut, tunnels) = (cut.clone(), tunnels.clone());
                let carry = async move {
                    if is_proxy {
                        let head = read_http_head(&mut near).await?;
                        tunnels.lock().unwrap().push(head);
                        near.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").await?;
                    }
                    let mut far = TcpStream::connect(("127.0.0.1", far_port)).await?;
                    near.set_nodelay(true).and(far.set_nodelay(true))?;
                    tokio::io::copy_bidirectional(&mut near, &mut far).await
                };
                tokio::spawn(async move {
                    tokio::select! {
                        _ = carry => {}
                        () = cut.notified() => {}
                    }
                });
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        format!("ws://127.0.0.1:{}", self.port)
    }

    /// Drops every link that is open now.
    pub fn cut(&self) {
        self.cut.notify_waiters();
    }

    /// The head of each CONNECT request so far.
    pub fn tunnels(&self) -> Vec<String> {
        self.tunnels.lock().unwrap().clone()
    }
}

pub async fn read_http_head(stream: &mut TcpStream) -> std::io::Result<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await?);
    }
    Ok(String::from_utf8_lossy(&head).into_owned())
}

/// Reads one HTTP request, answers it and hangs up. Gives the request's head.
pub async fn answer_http(mut stream: TcpStream, status_and_headers: &str, body: &str) -> String {
    let head = read_http_head(&mut stream).await.unwrap();
    let answer =
        format!("HTTP/1.1 {status_and_headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(answer.as_bytes()).await.unwrap();
    head
}
