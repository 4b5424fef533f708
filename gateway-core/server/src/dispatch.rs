//! From a frame to its handler, by way of the method table.

use std::ops::Range;
use std::sync::{Arc, MutexGuard};

use chela_protocol::access::{Access, Role, Scope};
use chela_protocol::error::{DetailCode, ErrorCode, ErrorShape};
use chela_protocol::frame::{self, Request, ShapeError};
use chela_protocol::methods::{CONNECT, Method, MethodId, Serve};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::commit::Verdict;
use crate::json::{self, Extent};
use crate::outbox::{Close, Responder};
use crate::peers::GatewayId;
use crate::sessions::{Place, Session};
use crate::state::{Gateway, State};
use crate::step::Step;
use crate::{limits, reach};

/// The id of the answer to a frame whose own cannot be read.
pub const UNREADABLE_ID: &str = "invalid";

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

/// What the gateway does for one row of the method table.
///
/// By then the caller's role and scopes have been checked. A handler never waits.
pub trait Handler: Method + Sized {
    fn handle(call: &Call, params: Self::Params) -> Reply<Self>;

    fn decode(params: Option<&str>) -> Result<Self::Params, ShapeError> {
        frame::decode(params)
    }
}

pub type Reply<M> = Result<Answer<<M as Method>::Result>, ErrorShape>;

pub enum Answer<T> {
    Now(T),
    /// Through the responder that [`Call::defer`] gave.
    Later,
    /// By [`Call::decide`], which then drops the other end.
    Deciding(oneshot::Receiver<()>),
}

/// What is left to do before the connection's next request.
pub enum Served {
    Done,
    Deciding(oneshot::Receiver<()>),
    Elsewhere { gateway: GatewayId, id: String, frame: String },
}

type Then<T> = Box<dyn FnOnce(&Call, &mut State) -> Result<Answer<T>, ErrorShape> + Send>;

/// What a request changes, and how it is answered once that is stored.
pub struct Plan<T> {
    steps: Vec<Step>,
    then: Then<T>,
}

impl<T: Send + 'static> Plan<T> {
    pub fn new(
        steps: Vec<Step>,
        then: impl FnOnce(&Call, &mut State) -> Result<Answer<T>, ErrorShape> + Send + 'static,
    ) -> Self {
        Self { steps, then: Box::new(then) }
    }

    pub fn answering(steps: Vec<Step>, result: T) -> Self {
        Self::new(steps, |_, _| Ok(Answer::Now(result)))
    }
}

/// A request that waits for a cluster's log.
struct Asker {
    session: Arc<Session>,
    id: String,
    _is_waiting: oneshot::Sender<()>,
}

impl Asker {
    fn call<'a>(&'a self, gateway: &'a Arc<Gateway>) -> Call<'a> {
        Call { gateway, session: &self.session, id: self.id.clone() }
    }
}

pub struct Call<'a> {
    pub gateway: &'a Arc<Gateway>,
    pub session: &'a Arc<Session>,
    id: String,
}

impl Call<'_> {
    /// For a change. A large frame is parsed on another thread, and its sender may have been revoked
    /// since it was checked.
    pub fn state(&self) -> Result<MutexGuard<'_, State>, ErrorShape> {
        let state = self.gateway.state();
        self.check_open().map(|()| state)
    }

    pub fn check_open(&self) -> Result<(), ErrorShape> {
        let closed = || ErrorShape::unavailable("this connection is being closed");
        self.session.outbox.is_open().then_some(()).ok_or_else(closed)
    }

    /// For a change to the records. `plan` may be asked more than once: see [`crate::commit`].
    pub fn decide<T: Serialize + Send + 'static>(
        &self,
        plan: impl Fn(&Call, &State) -> Result<Plan<T>, ErrorShape> + Send + 'static,
    ) -> Result<Answer<T>, ErrorShape> {
        let mut state = self.state()?;
        if state.peers.is_none() {
            let Plan { steps, then } = plan(self, &state)?;
            state.commit(steps)?;
            self.gateway.reschedule.notify_one();
            return then(self, &mut state);
        }
        let (_is_waiting, answered) = oneshot::channel();
        let session = self.session.clone();
        let asker = Arc::new(Asker { session, id: self.id.clone(), _is_waiting });
        state.propose(move |gateway, state| {
            let (call, asker) = (asker.call(gateway), asker.clone());
            let planned = call.check_open().and_then(|()| plan(&call, state));
            let Plan { steps, then } =
                planned.unwrap_or_else(|error| Plan::new(Vec::new(), |_, _| Err(error)));
            Verdict::new(steps, move |gateway, state| {
                let outcome = match then(&asker.call(gateway), state) {
                    Ok(Answer::Now(result)) => Ok(json::encode(&result)),
                    Ok(_) => return,
                    Err(error) => Err(advised(error, &asker.session)),
                };
                // Its own steps may have just closed the connection.
                let _hold = asker.session.outbox.hold();
                asker.session.outbox.respond(&asker.id, outcome);
            })
        });
        Ok(Answer::Deciding(answered))
    }

    pub fn defer(&self) -> Result<Responder, ErrorShape> {
        self.defer_within(self.gateway.config.settings.max_pending_requests)
    }

    /// Fails if the connection is already owed `most` answers.
    pub fn defer_within(&self, most: usize) -> Result<Responder, ErrorShape> {
        self.session.outbox.defer(&self.id, most, &self.gateway.owed)
    }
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
    }
    let may_leave = gateway.peers.is_some() && matches!(session.place, Place::Here);
    let params = params.filter(|_| may_leave && FOLLOW_THE_NODE.contains(&method))?;
    let Addressed { node_id } = serde_json::from_str(params).ok()?;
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

pub fn require_scopes(held: &[Scope], wanted: &[Scope]) -> Result<(), ErrorShape> {
    let missing = wanted.iter().find(|scope| !scope.is_covered_by(held));
    missing.map_or(Ok(()), |scope| Err(missing_scope(scope.clone())))
}

fn missing_scope(scope: Scope) -> ErrorShape {
    let mut error = ErrorShape::new(ErrorCode::Forbidden, format!("missing scope: {scope}"));
    let details = error.details_mut();
    // OpenClaw's clients recognise the error only with this list.
    details.other.insert("requiredScopes".into(), vec![scope.as_str()].into());
    details.missing_scope = Some(scope);
    error.because(DetailCode::MissingScope)
}

/// A login cannot ask for more scopes, so it is told who can give them.
fn advised(mut error: ErrorShape, session: &Session) -> ErrorShape {
    if session.login.is_some() && error.detail_code() == Some(&DetailCode::MissingScope) {
        let held = Vec::from_iter(session.scopes.iter().map(Scope::as_str)).join(", ");
        error.message += &format!(
            "; this login has {held}. An admin can give it more with `chela invite --operator \
             NAME --scopes LIST`"
        );
    }
    error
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
