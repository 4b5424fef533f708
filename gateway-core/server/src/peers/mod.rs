//! How this gateway reaches the others of its cluster, and whether it may act. Nothing here does I/O:
//! `cluster` carries the letters.

mod frame;
mod pipe;
mod standing;

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use chela_protocol::Secret;
use chela_protocol::events::{InvokeCancel, NodeHostStatsPayload};
use chela_protocol::methods::InvokeAbortParams;
pub use frame::GatewayId;
pub use pipe::{Broken, Pipe, Pipes, TICK as PIPE_TICK};
use serde::{Deserialize, Serialize};
pub use standing::{CUT_OFF, LEASE, Lookout, Sight, Standing, TICK as LOOKOUT_TICK};
use tokio::sync::{Notify, mpsc, watch};

use crate::json;

/// Letters that wait for NATS. Each pipe's window bounds their bytes.
const LETTERS: usize = 16_384;

pub struct Peers {
    /// New for each run.
    pub me: GatewayId,
    pub standing: Standing,
    /// The place in the log of the last steps that were applied.
    pub head: watch::Sender<u64>,
    pub has_proposals: Notify,
    pub pipes: Arc<Pipes>,
    post: mpsc::Sender<Letter>,
    /// Since the lookout last took them.
    pub pulses: Mutex<Sight>,
}

pub use frame::Letter;

/// How clients reach a gateway.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Address {
    pub urls: Vec<String>,
    pub fingerprint: Option<String>,
}

/// News for all gateways, which may get lost.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    Pulse { gateway: GatewayId, is_in_touch: bool },
    Stats(NodeHostStatsPayload),
}

/// The first thing that a pipe says.
#[derive(Serialize, Deserialize)]
pub struct Opening {
    /// How far the other gateway must have read the log.
    pub head: u64,
    pub errand: Errand,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Errand {
    /// Requests of the operator's connection with this number, and their answers.
    Guest(u64),
    /// One side of a channel. It is answered with whether the ticket was good.
    Join(Secret),
    /// It is answered with whether anything ran under the key.
    Abort(InvokeAbortParams),
    Cancel(InvokeCancel),
}

impl Peers {
    pub fn new(me: GatewayId) -> (Arc<Self>, mpsc::Receiver<Letter>) {
        let (post, letters) = mpsc::channel(LETTERS);
        let (standing, head, has_proposals, pulses) = Default::default();
        let pipes = Pipes::new(me, post.clone());
        (Arc::new(Self { me, standing, head, has_proposals, pipes, post, pulses }), letters)
    }

    pub fn head(&self) -> u64 {
        *self.head.borrow()
    }

    /// Waits for the steps up to `head`, so that what another gateway has seen holds here too.
    pub async fn read_up_to(&self, head: u64) -> Result<(), Broken> {
        if self.head() >= head {
            return Ok(());
        }
        let mut heads = self.head.subscribe();
        let reached = tokio::time::timeout(LEASE, heads.wait_for(|now| *now >= head)).await;
        reached.is_ok().then_some(()).ok_or(Broken)
    }

    pub fn open(&self, to: GatewayId, errand: Errand) -> Pipe {
        self.pipes.open(to, &json::encode(&Opening { head: self.head(), errand }))
    }

    /// It leaves half of the queue to the pipes, which break if they lose a letter.
    pub fn tell_all(&self, notice: Notice) {
        if self.post.capacity() > LETTERS / 2 {
            let bytes: Bytes = json::encode(&notice);
            let _ = self.post.try_send(Letter { to: None, bytes });
        }
    }
}
