//! An operator's link to a gateway, which can be dialled again when it is lost.

use std::cell::RefCell;
use std::rc::Rc;

use chela_client::{CallError, Client, Connection};
use chela_protocol::access::Scope;
use chela_protocol::connect::HelloOk;
use chela_protocol::events::QUIET_CAP;
use chela_protocol::methods::Method;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::Error;
use crate::dial::{Dial, DialError, dial, dial_until};
use crate::relay::Relay;

/// A session reads no events but the output of its own invokes.
const NEWS: Option<&str> = Some(QUIET_CAP);

pub(crate) fn is_chela(hello: &HelloOk) -> bool {
    hello.server.as_ref().is_some_and(|server| server.version.starts_with("chela/"))
}

/// A stored device token brings its own scopes, whichever were asked for.
pub(crate) fn grants(hello: &HelloOk, scope: &Scope) -> bool {
    hello.auth.as_ref().is_none_or(|auth| scope.is_covered_by(&auth.scopes))
}

/// One connection.
pub(crate) struct Link {
    pub hello: HelloOk,
    pub client: Client,
    pub relay: Relay,
}

impl Link {
    fn new(Connection { hello, client, events }: Connection) -> Rc<Self> {
        Rc::new(Self { hello, client, relay: Relay::start(events) })
    }
}

/// A link with fixed scopes. Any number of actions can share it at once.
pub struct Session {
    dialer: Rc<dyn Dial>,
    scopes: Vec<Scope>,
    link: RefCell<Rc<Link>>,
    /// Held while one action redials for all. It keeps the failure, so the rest do not wait again.
    given_up: Mutex<Option<DialError>>,
}

impl Session {
    pub async fn open(dialer: Rc<dyn Dial>, scopes: &[Scope]) -> Result<Self, Error> {
        let link = RefCell::new(Link::new(dial(&*dialer, scopes, NEWS).await?));
        Ok(Self { dialer, scopes: scopes.to_vec(), link, given_up: Mutex::default() })
    }

    /// A second session that also has `more`. This one stays as it is.
    pub(crate) async fn widened(&self, more: &[Scope]) -> Result<Self, Error> {
        let mut scopes = [&self.scopes, more].concat();
        scopes.sort();
        scopes.dedup();
        Self::open(self.dialer.clone(), &scopes).await
    }

    /// Makes sure that this session has `needed`, on a new link if it must.
    pub(crate) async fn require(&mut self, needed: &[Scope]) -> Result<(), Error> {
        if !needed.iter().all(|scope| scope.is_covered_by(&self.scopes)) {
            *self = self.widened(needed).await?;
        }
        Ok(())
    }

    /// Whether the gateway is chela's rather than OpenClaw's.
    pub fn gateway_is_chela(&self) -> bool {
        is_chela(&self.link().hello)
    }

    pub fn offers<M: Method>(&self) -> bool {
        self.link().hello.offers(M::NAME)
    }

    pub fn client(&self) -> Client {
        self.link().client.clone()
    }

    pub async fn call<M: Method>(&self, params: &M::Params) -> Result<M::Result, CallError> {
        self.client().call::<M>(params).await
    }

    pub(crate) fn link(&self) -> Rc<Link> {
        self.link.borrow().clone()
    }

    /// Replaces `lost`, unless another action already has.
    pub(crate) async fn redial(&self, lost: &Rc<Link>, deadline: Instant) -> Result<(), DialError> {
        let mut given_up = self.given_up.lock().await;
        if let Some(error) = &*given_up {
            return Err(error.clone());
        }
        if Rc::ptr_eq(lost, &self.link()) {
            let dialled = dial_until(&*self.dialer, &self.scopes, NEWS, deadline).await;
            let connection = dialled.inspect_err(|error| *given_up = Some(error.clone()))?;
            self.link.replace(Link::new(connection));
        }
        Ok(())
    }
}
