//! How this gateway reaches the others of its cluster, and whether it may act. Nothing here does I/O:
//! `cluster` carries the letters.

mod frame;
mod pipe;
mod standing;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use chela_protocol::Secret;
use chela_protocol::events::{InvokeCancel, NodeHostStatsPayload};
use chela_protocol::methods::InvokeAbortParams;
pub use frame::{GatewayId, Letter};
pub use pipe::{Broken, Pipe, Pipes, TICK as PIPE_TICK};
use serde::{Deserialize, Serialize};
pub use standing::{CUT_OFF, LEASE, Lookout, Sight, Standing, TICK as LOOKOUT_TICK};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep, timeout_at};

use crate::json;

/// Letters that wait for NATS. Each pipe's window bounds their bytes.
const LETTERS: usize = 16_384;
const LONGEST_TURN: Duration = Duration::from_secs(2);
const CANCEL_TRIES: u32 = 10;
const CANCEL_PAUSE: Duration = Duration::from_millis(500);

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
    /// Who has asked for the log, and until when.
    turn: watch::Sender<Option<(GatewayId, Instant)>>,
}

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
    Pulse {
        gateway: GatewayId,
        is_in_touch: bool,
    },
    Stats(NodeHostStatsPayload),
    /// Asks the others to leave the log alone for so long. With no time, the gateway is done.
    Turn {
        gateway: GatewayId,
        time: Duration,
    },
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
    /// It is answered, so that it can be sent again until then.
    Cancel(InvokeCancel),
    /// The kept results of a node that has moved to the other gateway.
    Results,
}

impl Peers {
    pub fn new(me: GatewayId) -> (Arc<Self>, mpsc::Receiver<Letter>) {
        let (post, letters) = mpsc::channel(LETTERS);
        let (standing, head, has_proposals, pulses, turn) = Default::default();
        let pipes = Pipes::new(me, post.clone());
        (Arc::new(Self { me, standing, head, has_proposals, pipes, post, pulses, turn }), letters)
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

    pub fn cancel_at(self: &Arc<Self>, gateway: GatewayId, cancel: InvokeCancel) {
        let peers = self.clone();
        tokio::spawn(async move {
            for _ in 0..CANCEL_TRIES {
                let pipe = peers.open(gateway, Errand::Cancel(cancel.clone()));
                if pipe.receive(0).await.is_ok() {
                    return;
                }
                sleep(CANCEL_PAUSE).await;
            }
        });
    }

    pub fn grant_turn(&self, gateway: GatewayId, time: Duration) {
        self.turn.send_if_modified(|turn| {
            let is_anothers = turn.is_some_and(|(holder, _)| holder != gateway);
            let counts = gateway != self.me && !(time.is_zero() && is_anothers);
            if counts {
                *turn = Some((gateway, Instant::now() + time.min(LONGEST_TURN)));
            }
            counts
        });
    }

    /// Of two that both ask for a turn, the one with the lower id goes first.
    pub async fn let_others_write(&self, has_asked: bool) {
        let mut turns = self.turn.subscribe();
        let is_open = |(holder, until): &(GatewayId, Instant)| {
            Instant::now() < *until && (!has_asked || *holder < self.me)
        };
        // A change may be a longer turn, and writing then would overtake its holder once more.
        loop {
            let turn = *turns.borrow_and_update();
            let Some((_, until)) = turn.filter(is_open) else { return };
            let _ = timeout_at(until, turns.changed()).await;
        }
    }

    /// Stats leave half of the queue to the pipes, which break if they lose a letter.
    pub fn tell_all(&self, notice: Notice) {
        if self.post.capacity() > LETTERS / 2 || !matches!(notice, Notice::Stats(_)) {
            let bytes: Bytes = json::encode(&notice);
            let _ = self.post.try_send(Letter { to: None, bytes });
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_turn_that_is_asked_for_again_is_waited_out_until_its_holder_is_done() {
        let ((peers, _letters), other) = (Peers::new(GatewayId::random()), GatewayId::random());
        let mut waiting = std::pin::pin!(peers.let_others_write(false));
        for (time, may_write) in
            [(LONGEST_TURN, false), (LONGEST_TURN, false), (Duration::ZERO, true)]
        {
            peers.grant_turn(other, time);
            assert_eq!((&mut waiting).now_or_never().is_some(), may_write);
        }
    }
}
