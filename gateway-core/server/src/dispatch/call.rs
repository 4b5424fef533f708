//! What a handler is, and what it has to work with.

use std::sync::{Arc, MutexGuard};

use chela_protocol::access::Scope;
use chela_protocol::error::{DetailCode, ErrorShape};
use chela_protocol::frame::{self, ShapeError};
use chela_protocol::methods::Method;
use serde::Serialize;
use tokio::sync::oneshot;

use crate::json;
use crate::outbox::Responder;
use crate::sessions::Session;
use crate::state::commit::Verdict;
use crate::state::{Gateway, State};
use crate::step::Step;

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
    pub(super) id: String,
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

    /// For a change to the records. `plan` may be asked more than once: see [`crate::state::commit`].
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

/// A login cannot ask for more scopes, so it is told who can give them.
pub(super) fn advised(mut error: ErrorShape, session: &Session) -> ErrorShape {
    if session.login.is_some() && error.detail_code() == Some(&DetailCode::MissingScope) {
        let held = Vec::from_iter(session.scopes.iter().map(Scope::as_str)).join(", ");
        error.message += &format!(
            "; this login has {held}. An admin can give it more with `chela invite --operator \
             NAME --scopes LIST`"
        );
    }
    error
}
