//! From a frame to its handler, by way of the method table.

mod call;

use std::ops::Range;
use std::sync::Arc;

use call::advised;
pub use call::{Answer, Call, Handler, Plan, Reply};
use chela_protocol::access::{Access, Role};
use chela_protocol::channel::base_command;
use chela_protocol::commands::Command;
use chela_protocol::commands::approvals::{ExecApprovalsGet, ExecApprovalsSet};
use chela_protocol::commands::files::FsListDir;
use chela_protocol::error::ErrorShape;
use chela_protocol::frame::Request;
use chela_protocol::methods::{CONNECT, MethodId, Serve};
use serde::Deserialize;
use tokio::sync::oneshot;

use crate::answers::UNREADABLE_ID;
use crate::json::{self, Extent};
use crate::limits;
use crate::outbox::Close;
use crate::peers::GatewayId;
use crate::scopes::missing_scope;
use crate::sessions::{Place, Session};
use crate::state::Gateway;
use crate::state::reach;

/// The methods that are served by the gateway which has the node that their `nodeId` names.
const FOLLOW_THE_NODE: &[MethodId] = &[
    MethodId::NodeInvoke,
    MethodId::NodeInvokeAbort,
    MethodId::NodeDescribe,
    MethodId::NodeChannelOpen,
    MethodId::NodeApprovalsGet,
    MethodId::NodeApprovalsSet,
    MethodId::NodeListDir,
];

/// What is left to do before the connection's next request.
pub enum Served {
    Done,
    Deciding(oneshot::Receiver<()>),
    Elsewhere { gateway: GatewayId, id: String, frame: String },
}

/// Serves one frame of an admitted connection.
pub fn serve(gateway: &Arc<Gateway>, session: &Arc<Session>, frame: Vec<u8>) -> Served {
    let mut served = Served::Done;
    let Ok(text) = String::from_utf8(frame) else {
        session.outbox.close(Close::new(Close::NOT_UTF8, "a text frame must be UTF-8"));
        return served;
    };
    match route(&text, session) {
        Ok((id, method, params)) => {
            let raw = params.clone().and_then(|range| text.get(range));
            if let Some(gateway) = host_for(gateway, session, method, raw) {
                return Served::Elsewhere { gateway, id, frame: text };
            }
            let call = Call { gateway, session, id };
            method.dispatch(Routed { call, text, params, served: &mut served });
        }
        Err((id, error)) => session.outbox.respond(&id, Err(advised(error, session))),
    }
    served
}

/// The other gateway that has the node which a request is for. A request is passed on once at most.
fn host_for(
    gateway: &Gateway,
    session: &Session,
    method: MethodId,
    params: Option<&str>,
) -> Option<GatewayId> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Addressed {
        node_id: String,
        command: Option<String>,
    }
    let may_leave = gateway.peers.is_some() && matches!(session.place, Place::Here);
    let params = params.filter(|_| may_leave && FOLLOW_THE_NODE.contains(&method))?;
    let Addressed { node_id, command } = serde_json::from_str(params).ok()?;
    let command = match method {
        MethodId::NodeApprovalsGet => Some(ExecApprovalsGet::NAME),
        MethodId::NodeApprovalsSet => Some(ExecApprovalsSet::NAME),
        MethodId::NodeListDir => Some(FsListDir::NAME),
        _ => command.as_deref().map(|name| base_command(name).unwrap_or(name)),
    };
    // The lists of both gateways hold, so what this one blocks is refused here.
    if command.is_some_and(|name| gateway.commands.check(name).is_err()) {
        return None;
    }
    let state = gateway.state();
    let is_entitled = session.outbox.is_open() && state.reaches(session, &node_id);
    state.sessions.node(&node_id).filter(|_| is_entitled)?.host()
}

/// The request's id, its method, and where in the frame its params are.
type Route = (String, MethodId, Option<Range<usize>>);

fn route(text: &str, session: &Session) -> Result<Route, (String, ErrorShape)> {
    let unreadable = |error| (UNREADABLE_ID.to_owned(), error);
    let request = match Request::parse(text) {
        Ok(Some(request)) => Ok(request),
        Ok(None) => Err("a client sends only requests".to_owned()),
        Err(error) => Err(error.to_string()),
    };
    let request = request.map_err(|cause| {
        let message = format!("invalid request frame: {}", limits::clipped(&cause, 400));
        unreadable(ErrorShape::invalid_request(message))
    })?;
    limits::check_name("id", &request.id).map_err(unreadable)?;
    let params = request.params.map(|raw| {
        let start = raw.get().as_ptr().addr() - text.as_ptr().addr();
        start..start + raw.get().len()
    });
    match Extent::of(text).check().and_then(|()| permitted(&request.method, session)) {
        Ok(method) => Ok((request.id, method, params)),
        Err(error) => Err((request.id, error)),
    }
}

fn permitted(name: &str, session: &Session) -> Result<MethodId, ErrorShape> {
    let method = MethodId::from_name(name).ok_or_else(|| {
        ErrorShape::invalid_request(match name {
            CONNECT => "connect is only valid as the first request".to_owned(),
            _ => format!("unknown method: {}", limits::clipped(name, limits::NAME_BYTES)),
        })
    })?;
    match method.access() {
        access if access.permits(session.role, &session.scopes) => {
            reach::check_method(method, session).map(|()| method)
        }
        Access::Operator(scope) if session.role == Role::Operator => Err(missing_scope(scope)),
        _ => Err(ErrorShape::invalid_request(format!("unauthorized role: {}", session.role))),
    }
}

struct Routed<'a> {
    call: Call<'a>,
    text: String,
    params: Option<Range<usize>>,
    served: &'a mut Served,
}

impl<M: Handler> Serve<M> for Routed<'_> {
    fn serve(self) {
        let Self { call, text, params, served } = self;
        let params = M::decode(params.and_then(|range| text.get(range)));
        // The frame may be megabytes, and the handler is about to make a copy of its own.
        drop(text);
        let (store, outbox) = (&call.gateway.store, &call.session.outbox);
        let hold = outbox.hold();
        if !outbox.is_open() {
            return;
        }
        let writes = store.writes();
        let reply = params
            .map_err(|error| {
                ErrorShape::invalid_request(format!("invalid {} params: {error}", M::NAME))
            })
            .and_then(|params| M::handle(&call, params));
        let outcome = match reply {
            Ok(Answer::Later) => return,
            Ok(Answer::Deciding(answered)) => return *served = Served::Deciding(answered),
            Ok(Answer::Now(result)) => Ok(json::encode(&result)),
            Err(error) => Err(advised(error, call.session)),
        };
        if outcome.is_err() || store.writes() == writes {
            return outbox.respond(&call.id, outcome);
        }
        let (synced, outbox, id) = (store.sync(), outbox.clone(), call.id);
        tokio::spawn(async move {
            outbox.respond(&id, synced.await.and(outcome));
            drop(hold);
        });
    }
}
