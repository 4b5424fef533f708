//! `[gateway] health_port`: the two checks alone, where no crowd of clients can hold them up.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::routes;
use crate::state::Gateway;

const CHECKS_AT_ONCE: usize = 64;
const PATIENCE: Duration = Duration::from_secs(2);
/// The least that hyper takes.
const HEAD_BYTES: usize = 8192;

pub async fn serve(gateway: &Arc<Gateway>, listener: Option<&TcpListener>) -> Infallible {
    let Some(listener) = listener else { return std::future::pending().await };
    let mut checks = JoinSet::new();
    loop {
        while checks.try_join_next().is_some() {}
        if checks.len() >= CHECKS_AT_ONCE {
            checks.join_next().await;
        }
        match listener.accept().await {
            Ok((stream, _)) => {
                drop(checks.spawn(timeout(PATIENCE, check(gateway.clone(), stream))))
            }
            // The main port's loop logs a lack of descriptors.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn check(gateway: Arc<Gateway>, stream: TcpStream) {
    let gateway = &*gateway;
    let answer = service_fn(|request: hyper::Request<_>| async move {
        Ok::<_, Infallible>(routes::answer_check(gateway, &request.into_parts().0).await)
    });
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).half_close(true).max_buf_size(HEAD_BYTES);
    let _ = builder.serve_connection(TokioIo::new(stream), answer).await;
}
