//! Requests, and the matching of answers to them.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use chela_protocol::error::ErrorShape;
use chela_protocol::frame::{self, Request};
use chela_protocol::methods::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use crate::CallError;
use crate::link::{Control, Outgoing};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Enough for a fan-out to a large fleet.
const MAX_WAITING: usize = 16 * 1024;

/// The payload's JSON, as a view into the frame that brought it.
type Answer = Result<Option<Bytes>, ErrorShape>;

#[derive(Default)]
struct Table {
    last_id: u64,
    senders: HashMap<u64, oneshot::Sender<Answer>>,
    link_ended: bool,
}

/// The requests that wait for an answer.
#[derive(Clone, Default)]
pub(crate) struct Waiting(Arc<Mutex<Table>>);

impl Waiting {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter<T>(&self) -> Result<Reply<T>, CallError> {
        let mut table = self.table();
        if table.link_ended {
            return Err(CallError::LinkLost);
        }
        if table.senders.len() >= MAX_WAITING {
            return Err(CallError::Busy);
        }
        table.last_id += 1;
        let (id, (sender, answer)) = (table.last_id, oneshot::channel());
        table.senders.insert(id, sender);
        Ok(Reply { id, answer, waiting: self.clone(), result: PhantomData })
    }

    pub fn answer(&self, id: &str, answer: Answer) {
        if let Some(sender) = id.parse().ok().and_then(|id| self.table().senders.remove(&id)) {
            let _ = sender.send(answer);
        }
    }

    pub fn fail_all(&self) {
        *self.table() = Table { link_ended: true, ..Table::default() };
    }
}

/// The answer to a request that has been sent. Dropping it ignores the answer.
pub struct Reply<T> {
    id: u64,
    answer: oneshot::Receiver<Answer>,
    waiting: Waiting,
    result: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Reply<T> {
    /// Whether [`Reply::wait`] would give an answer at once.
    pub fn has_arrived(&self) -> bool {
        !self.answer.is_empty()
    }

    /// Waits until the gateway answers or the link ends.
    pub async fn wait(mut self) -> Result<T, CallError> {
        let payload = (&mut self.answer).await.map_err(|_| CallError::LinkLost)??;
        let json = payload.as_deref().and_then(|bytes| str::from_utf8(bytes).ok());
        frame::decode(json).map_err(CallError::Shape)
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        self.waiting.table().senders.remove(&self.id);
    }
}

/// Makes requests on one connection. Clones share it.
#[derive(Clone)]
pub struct Client {
    pub(crate) outgoing: mpsc::Sender<Outgoing>,
    pub(crate) waiting: Waiting,
    pub(crate) control: Arc<Control>,
    pub(crate) max_payload: usize,
}

impl Client {
    /// Calls a method of the table, and waits up to 30 s for its result.
    pub async fn call<M: Method>(&self, params: &M::Params) -> Result<M::Result, CallError> {
        self.call_within::<M>(params, DEFAULT_TIMEOUT).await
    }

    pub async fn call_within<M: Method>(
        &self,
        params: &M::Params,
        timeout: Duration,
    ) -> Result<M::Result, CallError> {
        self.call_by_name(M::NAME, params, timeout).await
    }

    /// Calls any method, also one that the table does not have.
    pub async fn call_by_name<P: Serialize, T: DeserializeOwned>(
        &self,
        method: &str,
        params: P,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let call = async { self.send_by_name(method, params).await?.wait().await };
        tokio::time::timeout(timeout, call).await.unwrap_or(Err(CallError::TimedOut(timeout)))
    }

    /// Queues a request, waiting while the queue is full. Requests go out in the order queued.
    pub async fn send<M: Method>(&self, params: M::Params) -> Result<Reply<M::Result>, CallError> {
        self.send_by_name(M::NAME, params).await
    }

    async fn send_by_name<P: Serialize, T>(
        &self,
        method: &str,
        params: P,
    ) -> Result<Reply<T>, CallError> {
        let room = self.outgoing.reserve().await.map_err(|_| CallError::LinkLost)?;
        let reply = self.waiting.enter()?;
        let request =
            Request { id: reply.id.to_string(), method: method.into(), params: Some(params) };
        let text = serde_json::to_string(&request).map_err(CallError::Encode)?;
        if text.len() > self.max_payload {
            return Err(CallError::TooLarge { size: text.len(), limit: self.max_payload });
        }
        room.send(Outgoing::Text(text));
        Ok(reply)
    }

    /// Pings the gateway, and ends the link unless it shows life within three seconds.
    pub fn probe(&self) {
        let _ = self.outgoing.try_send(Outgoing::Ping);
        self.control.probe.notify_one();
    }

    /// Sends what is queued and closes the link, taking at most two seconds.
    pub async fn close(&self) {
        let goodbye = async {
            let _ = self.outgoing.send(Outgoing::Close).await;
            self.outgoing.closed().await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), goodbye).await;
        self.control.abandon.notify_one();
    }
}
