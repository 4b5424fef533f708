//! Tunnels through the proxy that HTTPS_PROXY names, and the one-shot HTTP that takes.

use bytes::Bytes;
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::header::{HOST, PROXY_AUTHORIZATION};
use hyper::{Request, Response};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;

use crate::dial::{Stream, connect_tcp, resolve};
use crate::liveness::{Liveness, Watched};
use crate::{ConnectError, Endpoint, Trust, tls};

/// The proxy for `endpoint`, unless NO_PROXY exempts it. Plain ws never goes through a proxy,
/// which could read the token.
pub(crate) fn for_endpoint(endpoint: &Endpoint) -> Option<Intercept> {
    let uri = format!("https://{}", endpoint.authority()).parse().ok()?;
    endpoint.tls.then(|| Matcher::from_env().intercept(&uri))?
}

pub(crate) async fn tunnel(
    proxy: &Intercept,
    to: &Endpoint,
    liveness: &Liveness,
) -> Result<Stream, ConnectError> {
    let failed = |cause: &dyn std::fmt::Display| ConnectError::Proxy(cause.to_string());
    let address = Endpoint::parse(&proxy.uri().to_string())
        .map_err(|_| failed(&"only http:// and https:// proxies are supported"))?;
    let reach = async {
        let stream = Watched::new(connect_tcp(resolve(&address).await?).await?, liveness.clone());
        Ok::<Stream, ConnectError>(if address.tls {
            Box::new(tls::secure(stream, address.host(), &Trust::SystemRoots).await?)
        } else {
            Box::new(stream)
        })
    };
    let stream = reach.await.map_err(|error| failed(&error))?;

    let mut request = Request::connect(to.authority()).header(HOST, to.authority());
    if let Some(credentials) = proxy.basic_auth() {
        request = request.header(PROXY_AUTHORIZATION, credentials);
    }
    let request = request.body(Empty::new()).map_err(|error| failed(&error))?;
    let upgrade = async |response: Response<Incoming>| {
        if !response.status().is_success() {
            return Err(failed(&format_args!("it answered HTTP {}", response.status())));
        }
        hyper::upgrade::on(response).await.map_err(|error| failed(&error))
    };
    let tunnel = exchange(stream, request, upgrade).await.map_err(|error| failed(&error))??;
    Ok(Box::new(TokioIo::new(tunnel)))
}

/// Sends one request, and keeps the connection going while `read` handles the response.
pub(crate) async fn exchange<T>(
    stream: Stream,
    request: Request<Empty<Bytes>>,
    read: impl AsyncFnOnce(Response<Incoming>) -> T,
) -> hyper::Result<T> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let answer = async { Ok(read(sender.send_request(request).await?).await) };
    // Its errors reach `answer` too.
    let drive = async {
        let _ = connection.with_upgrades().await;
        std::future::pending().await
    };
    tokio::select! {
        answer = answer => answer,
        never = drive => never,
    }
}
