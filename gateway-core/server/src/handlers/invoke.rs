//! The methods that ask something of a node.

use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::approvals::{ExecApprovalsGet, ExecApprovalsSet};
use chela_protocol::commands::files::{self, FsListDir};
use chela_protocol::commands::system::SystemRun;
use chela_protocol::error::ErrorShape;
use chela_protocol::frame;
use chela_protocol::methods::{
    InvokeAbortParams, NodeApprovalsGet, NodeApprovalsSet, NodeApprovalsSetParams, NodeIdParams,
    NodeInvoke, NodeInvokeAbort, NodeInvokeParams, NodeListDir, NodeListDirParams,
};

use super::forward::{Body, Request, forward};
use super::{DONE, IGNORED};
use crate::command_list::not_allowed;
use crate::dispatch::Answer::{Later, Now};
use crate::dispatch::{Call, Handler, Reply};
use crate::key::Key;
use crate::peers::Errand;
use crate::scopes::require_scopes;
use crate::{json, limits};

impl Handler for NodeInvoke {
    fn handle(call: &Call, params: NodeInvokeParams) -> Reply<Self> {
        let NodeInvokeParams { node_id, command, idempotency_key, .. } = &params;
        limits::check_name("nodeId", node_id)?;
        limits::check_name("command", command)?;
        limits::check_name("idempotencyKey", idempotency_key)?;
        if [ExecApprovalsGet::NAME, ExecApprovalsSet::NAME].contains(&command.as_str()) {
            // Those methods need operator.admin, and this one does not.
            let problem = "is reached through exec.approvals.node.get and .set alone";
            return Err(not_allowed(command, "command needs its own method", problem));
        }
        if command == FsListDir::NAME {
            // OpenClaw's node shows any folder to whoever asks.
            require_scopes(&call.session.scopes, &[Scope::Admin])?;
        }
        let text = params.params.as_ref().map(|raw| raw.get());
        let mut key = Key::new(node_id, idempotency_key, command, text.unwrap_or_default());
        if files::is_preflight(command, text.unwrap_or_default()) {
            key = key.for_preflight();
        }
        let body = if command == SystemRun::NAME {
            Body::Run(Box::new(frame::decode(text).map_err(|error| {
                ErrorShape::invalid_request(format!("invalid system.run params: {error}"))
            })?))
        } else {
            Body::Text(params.params.map(|raw| Box::<str>::from(raw).into()))
        };
        let request = Request {
            node_id: params.node_id,
            command: params.command,
            body,
            key: Some(key),
            timeout_ms: params.timeout_ms,
            session_key: params.session_key,
        };
        forward(call, request)
    }
}

impl Handler for NodeInvokeAbort {
    fn handle(call: &Call, params: InvokeAbortParams) -> Reply<Self> {
        let mut state = call.state()?;
        if !state.reaches(call.session, &params.node_id) {
            return Ok(Now(IGNORED));
        }
        let was_open = state.abort(&params.node_id, &params.idempotency_key);
        let Some(peers) = &state.peers else {
            return Ok(Now(if was_open { DONE } else { IGNORED }));
        };
        // The node may still run what it was given at a gateway that it has left since.
        limits::check_name("nodeId", &params.node_id)?;
        limits::check_name("idempotencyKey", &params.idempotency_key)?;
        let responder = if was_open { None } else { Some(call.defer()?) };
        let ask = |other| peers.open(other, Errand::Abort(params.clone()));
        let pipes = Vec::from_iter(state.roster.members.keys().copied().map(ask));
        let Some(responder) = responder else { return Ok(Now(DONE)) };
        tokio::spawn(async move {
            let mut was_open = false;
            for pipe in pipes {
                was_open = was_open || pipe.receive_json().await.unwrap_or(false);
            }
            responder.answer(Ok(json::encode(&if was_open { DONE } else { IGNORED })));
        });
        Ok(Later)
    }
}

impl Handler for NodeApprovalsGet {
    fn handle(call: &Call, NodeIdParams { node_id }: NodeIdParams) -> Reply<Self> {
        forward(call, Request::own::<ExecApprovalsGet>(node_id, "{}".into()))
    }
}

impl Handler for NodeApprovalsSet {
    fn handle(call: &Call, params: NodeApprovalsSetParams) -> Reply<Self> {
        let mut body = serde_json::json!({ "file": params.file });
        if let Some(hash) = params.base_hash {
            body["baseHash"] = hash.into();
        }
        let request = Request::own::<ExecApprovalsSet>(params.node_id, body.to_string());
        forward(call, request)
    }
}

impl Handler for NodeListDir {
    fn handle(call: &Call, NodeListDirParams { node_id, path }: NodeListDirParams) -> Reply<Self> {
        let body = serde_json::to_string(&files::ListDirParams { path }).unwrap_or_default();
        forward(call, Request::own::<FsListDir>(node_id, body))
    }
}
