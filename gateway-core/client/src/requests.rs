//! Requests, and the matching of answers to them.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use chela_protocol::error::ErrorShape;
use chela_protocol::frame::{self, Request};
use chela_protocol::long_text;
use chela_protocol::methods::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use crate::CallError;
use crate::queue::{Control, Outgoing, QueueRoom};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Enough for a fan-out to a large fleet.
const MAX_WAITING: usize = 16 * 1024;

/// The payload's JSON, as a view into the frame that brought it.
type Answer = Result<Option<Bytes>, ErrorShape>;

struct Waiter {
    sender: oneshot::Sender<Answer>,
    max_answer: Option<usize>,
}

#[derive(Default)]
struct Table {
    last_id: u64,
    senders: HashMap<u64, Waiter>,
    link_ended: bool,
}

/// The requests that wait for an answer.
#[derive(Clone, Default)]
pub(crate) struct Waiting(Arc<Mutex<Table>>);

impl Waiting {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter<T>(&self, max_answer: Option<usize>) -> Result<Reply<T>, CallError> {
        let mut table = self.table();
        if table.link_ended {
            return Err(CallError::LinkLost);
        }
        if table.senders.len() >= MAX_WAITING {
            return Err(CallError::Busy);
        }
        table.last_id += 1;
        let (id, (sender, answer)) = (table.last_id, oneshot::channel());
        table.senders.insert(id, Waiter { sender, max_answer });
        Ok(Reply { id, answer, waiting: self.clone(), result: PhantomData })
    }

    pub fn answer(&self, id: &str, frame_bytes: usize, answer: Answer) {
        let waiter = id.parse().ok().and_then(|id| self.table().senders.remove(&id));
        let Some(Waiter { sender, max_answer }) = waiter else { return };
        let _ = sender.send(match max_answer {
            None => answer,
            Some(most) if frame_bytes > most => Err(ErrorShape::unavailable(format!(
                "the gateway's answer takes {frame_bytes} bytes, and {most} are accepted"
            ))),
            // A view would keep alive the whole buffer that it was read into.
            Some(_) => answer
                .map(|payload| payload.as_deref().map(Bytes::copy_from_slice))
                .map_err(|error| ErrorShape { details: None, ..error }),
        });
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
    /// Where its channels are dialled.
    pub(crate) target: Arc<crate::Target>,
    pub(crate) outgoing: mpsc::Sender<Outgoing>,
    pub(crate) room: QueueRoom,
    pub(crate) max_answer: Option<usize>,
    pub(crate) waiting: Waiting,
    pub(crate) control: Arc<Control>,
    pub(crate) max_payload: usize,
}

impl Client {
    /// A clone whose answers hold little memory, for one who does not trust the gateway. An answer
    /// of over `bytes` counts as a refusal, and a refusal comes without its details.
    #[must_use]
    pub fn with_answer_limit(&self, bytes: usize) -> Self {
        Self { max_answer: Some(bytes), ..self.clone() }
    }

    pub fn has_ended(&self) -> bool {
        self.waiting.table().link_ended
    }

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
        let call = async { self.send_by_name(method, params, None).await?.wait().await };
        tokio::time::timeout(timeout, call).await.unwrap_or(Err(CallError::TimedOut(timeout)))
    }

    /// Queues a request, waiting while the queue is full. Requests go out in the order queued.
    pub async fn send<M: Method>(&self, params: M::Params) -> Result<Reply<M::Result>, CallError> {
        self.send_by_name(M::NAME, params, None).await
    }

    /// As [`Client::send`], for params whose last field is an empty string that stands for `text`.
    pub async fn send_ending_in<M: Method>(
        &self,
        params: M::Params,
        text: String,
    ) -> Result<Reply<M::Result>, CallError> {
        self.send_by_name(M::NAME, params, Some(text)).await
    }

    async fn send_by_name<P: Serialize, T>(
        &self,
        method: &str,
        params: P,
        last_text: Option<String>,
    ) -> Result<Reply<T>, CallError> {
        let place = self.outgoing.reserve().await.map_err(|_| CallError::LinkLost)?;
        let reply = self.waiting.enter(self.max_answer)?;
        let request =
            Request { id: reply.id.to_string(), method: method.into(), params: Some(params) };
        let encoded = match last_text {
            Some(text) => long_text::encode_ending_in(&request, text),
            None => serde_json::to_string(&request),
        };
        let mut text = encoded.map_err(CallError::Encode)?;
        drop(request);
        if text.len() > self.max_payload {
            return Err(CallError::TooLarge { size: text.len(), limit: self.max_payload });
        }
        text.shrink_to_fit();
        let room = self.room.take(text.len()).await.ok_or(CallError::LinkLost)?;
        place.send(Outgoing::Text(text, room));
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
