//! Messages of any size between two gateways, in order and with back-pressure.
//!
//! Core NATS takes 1 MiB at a time, and drops what it cannot deliver. A pipe sends nothing twice: it
//! breaks, and its user does what it does after a lost link.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, mpsc};

use super::frame::{GatewayId, Head, Kind, Letter, PipeId};

/// How often [`Pipes::tick`] is called.
pub const TICK: Duration = Duration::from_millis(500);
/// Counted in ticks, so that this gateway's own stall is not taken for the other's.
const SILENT_TICKS: u32 = 6;
const PIECE_BYTES: usize = 64 * 1024;
/// What may be on its way and unread in each direction, with [`PIECE_OVERHEAD`] for each piece.
const WINDOW: u64 = 512 * 1024;
const PIECE_OVERHEAD: usize = 256;
const SMALL_ANSWER: usize = 1024;

#[derive(Debug, PartialEq)]
pub struct Broken;

/// All of a gateway's pipes.
pub struct Pipes {
    me: GatewayId,
    post: mpsc::Sender<Letter>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    opened: u64,
    ends: HashMap<PipeId, End>,
}

struct End {
    peer: GatewayId,
    credit: Arc<Semaphore>,
    inbox: mpsc::UnboundedSender<(Bytes, Kind)>,
    frames_sent: u64,
    frames_received: u64,
    /// Of the other direction: what has come, what has been read, and how much of that the peer knows.
    received: u64,
    taken: u64,
    told: u64,
    /// What the peer has read.
    credited: u64,
    silent_ticks: u32,
}

impl Drop for End {
    fn drop(&mut self) {
        self.credit.close();
    }
}

/// One end. Dropping it closes the pipe, after what was sent.
pub struct Pipe {
    pipes: Arc<Pipes>,
    id: PipeId,
    credit: Arc<Semaphore>,
    inbox: tokio::sync::Mutex<mpsc::UnboundedReceiver<(Bytes, Kind)>>,
}

fn cost(bytes: usize) -> u32 {
    u32::try_from(bytes + PIECE_OVERHEAD).unwrap_or(u32::MAX)
}

impl End {
    /// A letter that finds no room is missed by the peer, which then breaks the pipe.
    fn send(&mut self, post: &mpsc::Sender<Letter>, pipe: PipeId, kind: Kind, data: &[&[u8]]) {
        let head = Head { kind, pipe, number: self.frames_sent, taken: self.taken };
        (self.frames_sent, self.told) = (self.frames_sent + 1, self.taken);
        let _ = post.try_send(Letter { to: Some(self.peer), bytes: head.with(data) });
    }

    fn receive(&mut self, head: &Head, data: Bytes) -> Result<(), Broken> {
        let freed =
            head.taken.checked_sub(self.credited).filter(|it| *it <= WINDOW).ok_or(Broken)?;
        if head.number != self.frames_received || matches!(head.kind, Kind::Close | Kind::Open) {
            return Err(Broken);
        }
        (self.frames_received, self.credited, self.silent_ticks) = (head.number + 1, head.taken, 0);
        self.credit.add_permits(freed as usize);
        if head.kind == Kind::Alive {
            return Ok(());
        }
        self.received += u64::from(cost(data.len()));
        if self.received - self.taken > WINDOW {
            return Err(Broken);
        }
        self.inbox.send((data, head.kind)).map_err(|_| Broken)
    }
}

impl Pipes {
    pub fn new(me: GatewayId, post: mpsc::Sender<Letter>) -> Arc<Self> {
        Arc::new(Self { me, post, table: Mutex::default() })
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(self: &Arc<Self>, table: &mut Table, id: PipeId, peer: GatewayId) -> Pipe {
        let (credit, (inbox, pieces)) =
            (Arc::new(Semaphore::new(WINDOW as usize)), mpsc::unbounded_channel());
        let end = End {
            peer,
            credit: credit.clone(),
            inbox,
            frames_sent: 0,
            frames_received: u64::from(id.0 == peer),
            received: 0,
            taken: 0,
            told: 0,
            credited: 0,
            silent_ticks: 0,
        };
        table.ends.insert(id, end);
        Pipe { pipes: self.clone(), id, credit, inbox: pieces.into() }
    }

    pub fn open(self: &Arc<Self>, to: GatewayId, opening: &[u8]) -> Pipe {
        let table = &mut *self.table();
        table.opened += 1;
        let pipe = self.add(table, (self.me, table.opened), to);
        if let Some(end) = table.ends.get_mut(&pipe.id) {
            end.send(&self.post, pipe.id, Kind::Open, &[opening]);
        }
        pipe
    }

    /// Takes a letter for this gateway. One that opens a pipe gives it, with its opening.
    pub fn deliver(self: &Arc<Self>, mut letter: Bytes) -> Option<(Pipe, Bytes)> {
        let (head, table) = (Head::take(&mut letter)?, &mut *self.table());
        let Some(end) = table.ends.get_mut(&head.pipe) else {
            let is_new = head.kind == Kind::Open;
            return is_new.then(|| (self.add(table, head.pipe, head.pipe.0), letter));
        };
        if end.receive(&head, letter).is_err() {
            end.send(&self.post, head.pipe, Kind::Close, &[]);
            table.ends.remove(&head.pipe);
        }
        None
    }

    /// Shows each peer that this end lives, and breaks the pipes whose peer has not.
    pub fn tick(&self) {
        self.table().ends.retain(|id, end| {
            end.silent_ticks += 1;
            let lives = end.silent_ticks <= SILENT_TICKS;
            end.send(&self.post, *id, if lives { Kind::Alive } else { Kind::Close }, &[]);
            lives
        });
    }
}

impl Pipe {
    pub fn opener(&self) -> GatewayId {
        self.id.0
    }

    /// Sends `parts` as one message. Only one task may send, and it must not give up half-way.
    pub async fn send(&self, parts: &[&[u8]]) -> Result<(), Broken> {
        let mut rest = parts.to_vec();
        let mut left: usize = rest.iter().map(|part| part.len()).sum();
        loop {
            let size = left.min(PIECE_BYTES);
            let (mut room, mut piece) = (size, Vec::with_capacity(rest.len()));
            for part in &mut rest {
                let (now, later) = part.split_at(part.len().min(room));
                (*part, room) = (later, room - now.len());
                piece.push(now);
            }
            left -= size;
            self.credit.acquire_many(cost(size)).await.map_err(|_| Broken)?.forget();
            let kind = if left == 0 { Kind::LastPiece } else { Kind::Piece };
            self.with_end(|end| end.send(&self.pipes.post, self.id, kind, &piece))?;
            if left == 0 {
                return Ok(());
            }
        }
    }

    /// The next message. Those that came whole before a break are still given.
    pub async fn receive(&self, most_bytes: usize) -> Result<Vec<u8>, Broken> {
        let (mut inbox, mut message) = (self.inbox.lock().await, Vec::new());
        loop {
            let (piece, kind) = inbox.recv().await.ok_or(Broken)?;
            if message.len() + piece.len() > most_bytes {
                return Err(Broken);
            }
            message.extend_from_slice(&piece);
            let _ = self.with_end(|end| {
                end.taken += u64::from(cost(piece.len()));
                if end.taken - end.told >= WINDOW / 4 {
                    end.send(&self.pipes.post, self.id, Kind::Alive, &[]);
                }
            });
            if kind == Kind::LastPiece {
                return Ok(message);
            }
        }
    }

    pub async fn receive_json<T: DeserializeOwned>(&self) -> Result<T, Broken> {
        serde_json::from_slice(&self.receive(SMALL_ANSWER).await?).map_err(|_| Broken)
    }

    fn with_end(&self, act: impl FnOnce(&mut End)) -> Result<(), Broken> {
        self.pipes.table().ends.get_mut(&self.id).map(act).ok_or(Broken)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        if let Some(mut end) = self.pipes.table().ends.remove(&self.id) {
            end.send(&self.pipes.post, self.id, Kind::Close, &[]);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    struct Side(Arc<Pipes>, mpsc::Receiver<Letter>);

    impl Side {
        fn new() -> Self {
            let (post, letters) = mpsc::channel(1000);
            Self(Pipes::new(GatewayId::random(), post), letters)
        }

        fn carry_to(&mut self, other: &Self) -> Option<Pipe> {
            let letters = std::iter::from_fn(|| self.1.try_recv().ok());
            letters.filter_map(|letter| other.0.deliver(letter.bytes)).last().map(|(pipe, _)| pipe)
        }
    }

    fn pair() -> (Side, Pipe, Side, Pipe) {
        let (mut one, other) = (Side::new(), Side::new());
        let near = one.0.open(other.0.me, b"");
        let far = one.carry_to(&other).unwrap();
        (one, near, other, far)
    }

    #[tokio::test]
    async fn a_large_message_waits_for_its_reader_and_arrives_whole() {
        let (mut one, near, mut other, far) = pair();
        let body = Vec::from_iter((0..3_000_000u32).map(|it| (it % 251) as u8));
        let parts = [b"head", body.as_slice()];
        let mut sending = std::pin::pin!(near.send(&parts).fuse());
        let mut receiving = std::pin::pin!(far.receive(usize::MAX));
        assert!((&mut sending).now_or_never().is_none());
        assert!(one.1.len() * PIECE_BYTES <= WINDOW as usize);
        let message = loop {
            one.carry_to(&other);
            if let Some(message) = (&mut receiving).now_or_never() {
                break message.unwrap();
            }
            other.carry_to(&one);
            (&mut sending).now_or_never();
            tokio::task::yield_now().await;
        };
        assert!(message == parts.concat());
    }

    #[tokio::test]
    async fn a_lost_letter_breaks_both_ends_and_nothing_behind_it_is_read() {
        let (mut one, near, mut other, far) = pair();
        near.send(&[b"first"]).await.unwrap();
        one.carry_to(&other);
        near.send(&[b"lost"]).await.unwrap();
        one.1.try_recv().unwrap();
        near.send(&[b"third"]).await.unwrap();
        one.carry_to(&other);
        assert_eq!(far.receive(99).await, Ok(b"first".into()));
        assert_eq!(far.receive(99).await, Err(Broken));
        other.carry_to(&one);
        assert_eq!(near.send(&[b"more"]).await, Err(Broken));
    }

    #[tokio::test]
    async fn only_silence_breaks_an_idle_pipe() {
        let (mut one, near, mut other, _far) = pair();
        for _ in 0..10 * SILENT_TICKS {
            [&one, &other].iter().for_each(|side| side.0.tick());
            one.carry_to(&other);
            other.carry_to(&one);
        }
        assert_eq!(near.send(&[]).await, Ok(()));
        (0..=SILENT_TICKS).for_each(|_| one.0.tick());
        assert_eq!(near.receive(99).await, Err(Broken));
    }
}
