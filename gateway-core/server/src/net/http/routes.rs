//! Which path gets which answer.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};

use super::Visit;
use super::caller::{self, Refusal};
use super::console::{self, File};
use super::report;
use crate::state::Gateway;

type Response = hyper::Response<Full<Bytes>>;

enum Page {
    Health,
    Readiness,
    Metrics,
    Console(&'static File),
}

pub async fn answer(visit: Visit<'_>, request: &Parts) -> Response {
    let page = match request.uri.path() {
        "/healthz" => Page::Health,
        "/readyz" => Page::Readiness,
        "/metrics" => Page::Metrics,
        // A client whose `Upgrade` header a proxy has dropped still has this one.
        _ if request.headers.contains_key(header::SEC_WEBSOCKET_KEY) => return upgrade_required(),
        path => match File::at(path).filter(|_| visit.gateway.config.settings.console) {
            Some(file) => Page::Console(file),
            None => return upgrade_required(),
        },
    };
    if ![Method::GET, Method::HEAD].contains(&request.method) {
        return text(StatusCode::METHOD_NOT_ALLOWED, "Use GET.").with(header::ALLOW, "GET, HEAD");
    }
    let gateway = visit.gateway;
    match page {
        Page::Health => text(StatusCode::OK, "ok"),
        Page::Readiness => readiness(gateway).await,
        Page::Metrics => match caller::may_read_metrics(visit, request) {
            Ok(()) => plain(StatusCode::OK, report::report(gateway))
                .with(header::CONTENT_TYPE, report::CONTENT_TYPE),
            Err(refusal) => refuse(refusal),
        },
        Page::Console(file) => console_file(file, request),
    }
}

/// For the health port.
pub async fn answer_check(gateway: &Gateway, request: &Parts) -> Response {
    match request.uri.path() {
        "/healthz" => text(StatusCode::OK, "ok"),
        "/readyz" => readiness(gateway).await,
        _ => text(StatusCode::NOT_FOUND, "This port serves only /healthz and /readyz."),
    }
}

async fn readiness(gateway: &Gateway) -> Response {
    let trouble = if gateway.peers.as_ref().is_some_and(|peers| peers.standing.is_cut_off()) {
        "The gateway is cut off from NATS."
    } else if gateway.readiness.can_save(&gateway.store).await {
        return text(StatusCode::OK, "ok");
    } else {
        "The gateway cannot write its database. Its log says why."
    };
    text(StatusCode::SERVICE_UNAVAILABLE, trouble)
}

fn console_file(file: &File, request: &Parts) -> Response {
    let tag = file.entity_tag();
    let held = request.headers.get(header::IF_NONE_MATCH).and_then(|it| it.to_str().ok());
    let is_held = held.is_some_and(|tags| tags.contains(&tag));
    let mut response = Response::new(if is_held { Full::default() } else { file.content.into() });
    *response.status_mut() = if is_held { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
    response.headers_mut().extend(HeaderValue::try_from(tag).map(|tag| (header::ETAG, tag)));
    response
        .with(header::CONTENT_TYPE, file.content_type())
        .with(header::CACHE_CONTROL, "no-cache")
        .with(header::CONTENT_SECURITY_POLICY, console::POLICY)
        .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .with(header::X_FRAME_OPTIONS, "DENY")
        .with(header::REFERRER_POLICY, "no-referrer")
        .with(HeaderName::from_static("cross-origin-opener-policy"), "same-origin")
        .with(HeaderName::from_static("cross-origin-resource-policy"), "same-origin")
}

fn refuse(refusal: Refusal) -> Response {
    let unauthorized =
        |why| text(StatusCode::UNAUTHORIZED, why).with(header::WWW_AUTHENTICATE, "Bearer");
    match refusal {
        Refusal::NoCredential => unauthorized(
            "This caller is not local. Send the metrics token or the gateway's own, as \
             `Authorization: Bearer TOKEN`.",
        ),
        Refusal::WrongCredential => {
            unauthorized("That token is neither the metrics token nor the gateway's own.")
        }
        Refusal::NoneWouldDo => text(
            StatusCode::FORBIDDEN,
            "This caller is not local, and the gateway has no secret. Set metrics_token_file \
             under [gateway].",
        ),
        Refusal::LockedOut { left_ms } => {
            let why = "Too many failed logins from this address. Wait 5 minutes.";
            let mut response = text(StatusCode::TOO_MANY_REQUESTS, why);
            response.headers_mut().insert(header::RETRY_AFTER, left_ms.div_ceil(1000).into());
            response
        }
    }
}

/// A WebSocket may open at any path, and clients know by this status that a proxy has dropped
/// their `Upgrade` header.
fn upgrade_required() -> Response {
    let what = "This is a chela gateway. It speaks WebSocket, and serves /healthz, /readyz and \
                /metrics.";
    text(StatusCode::UPGRADE_REQUIRED, what)
        .with(header::UPGRADE, "websocket")
        .with(header::SEC_WEBSOCKET_VERSION, "13")
        .with(header::CONNECTION, "upgrade, close")
}

fn text(status: StatusCode, line: &str) -> Response {
    plain(status, format!("{line}\n"))
}

fn plain(status: StatusCode, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .with(header::CONTENT_TYPE, "text/plain; charset=utf-8")
        .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .with(header::CACHE_CONTROL, "no-store")
}

trait WithHeader {
    fn with(self, name: HeaderName, value: &'static str) -> Self;
}

impl WithHeader for Response {
    fn with(mut self, name: HeaderName, value: &'static str) -> Self {
        self.headers_mut().insert(name, HeaderValue::from_static(value));
        self
    }
}
