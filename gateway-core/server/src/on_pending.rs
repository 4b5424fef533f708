//! `[gateway] on_pending`: the owner's program, run for each request that begins to wait.

use std::convert::Infallible;
use std::time::Duration;

use chela_host::launch::run_hook;
use chela_protocol::methods::{DeviceRequest, NodeRequest, PendingApproval};
use serde::Serialize;

use crate::json;
use crate::notices::{Lane, Notices, Waits};
use crate::program::Program;
use crate::state::Gateway;

const PATIENCE: Duration = Duration::from_secs(30);

/// Runs two programs at a time for each lane.
pub async fn run(gateway: &Gateway) -> Infallible {
    let Some(program) = &gateway.config.settings.on_pending else {
        return std::future::pending().await;
    };
    let notices = gateway.state().notices.clone();
    let Notices { commands, pairings, .. } = &*notices;
    tokio::select! {
        never = work(gateway, program, commands) => never,
        never = work(gateway, program, commands) => never,
        never = work(gateway, program, pairings) => never,
        never = work(gateway, program, pairings) => never,
    }
}

async fn work(gateway: &Gateway, program: &Program, lane: &Lane) -> Infallible {
    loop {
        let next = lane.receiver.lock().await.recv().await;
        let Some((due, waits)) = next else { return std::future::pending().await };
        tokio::time::sleep_until(due).await;
        let Some(notice) = describe(gateway, &waits) else { continue };
        let input = [&*json::encode(&notice), b"\n"].concat();
        let path = &program.path;
        match run_hook(path, &program.args, &input, PATIENCE).await {
            Ok(Some(status)) if status.success() => {}
            Ok(Some(status)) => tracing::warn!("on_pending: {path:?} failed with {status}"),
            Ok(None) => tracing::warn!("on_pending: {path:?} was killed after {PATIENCE:?}"),
            Err(error) => tracing::warn!(
                "on_pending: cannot start {path:?}: {error}; it takes a program, or a list of a \
                 program and its arguments"
            ),
        }
    }
}

/// An entry of `chela pending --json`, with two fields more.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Notice {
    /// Has no word of the asker's or the device's, so it can go to a push service as it is.
    summary: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    node_name: Option<String>,
    #[serde(flatten)]
    request: Request,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Request {
    Exec(Box<PendingApproval>),
    Device(Box<DeviceRequest>),
    Commands(Box<NodeRequest>),
}

/// `None` if it no longer waits.
fn describe(gateway: &Gateway, waits: &Waits) -> Option<Notice> {
    let (state, now) = (gateway.state(), gateway.store.now());
    let name = |node_id: &str| state.registry.device(node_id)?.name().cloned();
    let (summary, node_name, request) = match waits {
        Waits::Exec { id } => {
            let open = state.approvals.get(id).ok().filter(|it| it.is_open(now.steady_ms))?;
            let name = open.subject.node_id.as_deref().and_then(name);
            ("A command waits for approval", name, Request::Exec(open.view(now).into()))
        }
        Waits::Device { request_id } => {
            let view = state.registry.waiting_device(request_id)?.view();
            ("A device asks to be paired", None, Request::Device(view.into()))
        }
        Waits::Commands { node_id, request_id } => {
            let waiting = state.registry.waiting_node(node_id);
            let view = waiting.filter(|it| it.request_id == *request_id)?.view();
            ("A node's commands wait for approval", name(node_id), Request::Commands(view.into()))
        }
    };
    Some(Notice { summary, node_name, request })
}
