//! Plain HTTP on the gateway's port, served by hyper.
//!
//! A request gets here once its head has been read and is no WebSocket upgrade. It keeps its seat
//! in the lobby and its deadline, so it has the limits of any socket that has not logged in.

mod caller;
mod console;
pub mod health;
mod report;
mod routes;

use std::convert::Infallible;
use std::net::IpAddr;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::state::Gateway;

/// The gateway, and the two ends of one connection to it.
#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub gateway: &'a Gateway,
    pub theirs: IpAddr,
    pub ours: IpAddr,
}

impl Visit<'_> {
    /// Answers the request that starts with `head`, and closes `output`.
    pub async fn serve(
        self,
        head: &[u8],
        most_headers: usize,
        input: impl AsyncRead + Unpin,
        output: impl AsyncWrite + Unpin,
    ) {
        let socket = TokioIo::new(tokio::io::join(head.chain(input), output));
        let answer = service_fn(|request: hyper::Request<_>| async move {
            Ok::<_, Infallible>(routes::answer(self, &request.into_parts().0).await)
        });
        let served = http1::Builder::new()
            // A proxy would send an upgrade down a connection that was kept.
            .keep_alive(false)
            .half_close(true)
            .title_case_headers(true)
            .max_headers(most_headers)
            .serve_connection(socket, answer);
        if let Err(error) = served.await {
            tracing::debug!("HTTP from {}: {error}", self.theirs);
        }
    }
}
