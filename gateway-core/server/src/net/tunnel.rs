//! An operator's requests for the nodes of other gateways. `errands` has the far end.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::{Buf, Bytes};
use chela_protocol::events::{EventKind, NodeInvokeOutput};
use serde::Deserialize;
use tokio::task::AbortHandle;

use crate::answers::disconnected;
use crate::outbox::{EncodedEvent, Responder};
use crate::peers::{Broken, Errand, GatewayId, Peers, Pipe};
use crate::sessions::Session;
use crate::state::Gateway;

/// What a message has besides its frame.
pub const ENVELOPE_BYTES: usize = 8;
const BEHIND_PAUSE: Duration = Duration::from_millis(5);

/// One connection's, to each gateway that it has used.
#[derive(Default)]
pub struct Tunnels(Vec<Tunnel>);

struct Tunnel {
    to: GatewayId,
    shared: Arc<Shared>,
    answers: AbortHandle,
}

struct Shared {
    pipe: Pipe,
    /// By request id. `None` once the pipe has broken.
    owed: Mutex<Option<HashMap<String, Vec<Responder>>>>,
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.answers.abort();
    }
}

impl Tunnels {
    pub async fn pass(
        &mut self,
        gateway: &Gateway,
        session: &Arc<Session>,
        to: GatewayId,
        id: String,
        frame: String,
    ) {
        let (Some(peers), settings) = (&gateway.peers, &gateway.config.settings) else { return };
        let responder =
            match session.outbox.defer(&id, settings.max_pending_requests, &gateway.owed) {
                Ok(responder) => responder,
                Err(error) => return session.outbox.respond(&id, Err(error)),
            };
        self.0.retain(|tunnel| tunnel.shared.owed().is_some());
        let known = self.0.iter().find(|tunnel| tunnel.to == to).map(|it| it.shared.clone());
        let shared = known.unwrap_or_else(|| self.open(peers, session, to, settings.max_payload));
        match &mut *shared.owed() {
            Some(owed) => owed.entry(id).or_default().push(responder),
            None => return responder.answer(Err(disconnected(true))),
        }
        // If it breaks, all that is owed is answered.
        let _ = shared.pipe.send(&[&peers.head().to_be_bytes(), frame.as_bytes()]).await;
    }

    fn open(
        &mut self,
        peers: &Peers,
        session: &Arc<Session>,
        to: GatewayId,
        max_payload: usize,
    ) -> Arc<Shared> {
        let pipe = peers.open(to, Errand::Guest(session.number));
        let shared = Arc::new(Shared { pipe, owed: Mutex::new(Some(HashMap::new())) });
        let (far, session) = (shared.clone(), session.clone());
        let answers = tokio::spawn(async move {
            while far.take_frame(&session, max_payload).await.is_ok() {}
            let owed = far.owed().take().into_iter().flat_map(HashMap::into_values).flatten();
            owed.for_each(|responder| responder.answer(Err(disconnected(true))));
        });
        self.0.push(Tunnel { to, shared: shared.clone(), answers: answers.abort_handle() });
        shared
    }
}

impl Shared {
    fn owed(&self) -> MutexGuard<'_, Option<HashMap<String, Vec<Responder>>>> {
        self.owed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn take_frame(&self, session: &Session, max_payload: usize) -> Result<(), Broken> {
        #[derive(Deserialize)]
        struct Head {
            id: Option<String>,
            ok: Option<bool>,
            event: Option<String>,
        }
        // So a slow reader slows the node, as it would at one gateway.
        while session.outbox.is_behind() {
            tokio::time::sleep(BEHIND_PAUSE).await;
        }
        let mut body = Bytes::from(self.pipe.receive(max_payload + ENVELOPE_BYTES).await?);
        let length = body.try_get_u32().ok().map(|it| it as usize).filter(|it| *it <= body.len());
        let head = [&*body.split_to(length.ok_or(Broken)?), b"0}"].concat();
        let Head { id, ok, event } = serde_json::from_slice(&head).map_err(|_| Broken)?;
        if event.as_deref() == Some(NodeInvokeOutput::NAME) {
            session.outbox.send(&EncodedEvent::relayed::<NodeInvokeOutput>(body));
            return Ok(());
        }
        let outcome = match ok {
            Some(true) => Ok(body),
            Some(false) => Err(serde_json::from_slice(&body).map_err(|_| Broken)?),
            None => return Ok(()),
        };
        if let Some(responder) = id.and_then(|id| self.responder(id)) {
            responder.answer(outcome);
        }
        Ok(())
    }

    fn responder(&self, id: String) -> Option<Responder> {
        let mut owed = self.owed();
        let owed = owed.as_mut()?;
        let mut all = owed.remove(&id)?;
        let responder = all.pop();
        owed.extend((!all.is_empty()).then_some((id, all)));
        responder
    }
}
