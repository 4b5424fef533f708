//! One history for all gateways. Each sends its notes to a stream, and keeps a copy of it to query.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::watch;

use super::error::{ClusterError, Patience};
use super::format::{Entry, PAYLOAD_BYTES};
use super::member::Member;
use super::stream::{Stream, Topic};
use super::tail::{Next, Tail};
use crate::history::{Note, Shipment};

/// How long a query waits for this gateway's copy.
const QUERY_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
pub struct Notes<N> {
    notes: Vec<N>,
    /// How many have found no room.
    lost: u64,
}

/// Puts notes into as few entries as hold them, and into one at least.
pub fn bundle<'a>(notes: impl Iterator<Item = &'a Note>, lost: u64) -> Vec<Notes<Box<RawValue>>> {
    let (mut bundles, mut bundle, mut bytes) = (Vec::new(), Notes { notes: Vec::new(), lost }, 0);
    for note in notes {
        let Some(text) = to_raw_value(note).ok().filter(|it| it.get().len() <= PAYLOAD_BYTES)
        else {
            bundle.lost += 1;
            continue;
        };
        bytes += text.get().len() + 1;
        if bytes > PAYLOAD_BYTES {
            bundles.push(std::mem::replace(&mut bundle, Notes { notes: Vec::new(), lost: 0 }));
            bytes = text.get().len();
        }
        bundle.notes.push(text);
    }
    bundles.push(bundle);
    bundles
}

/// Its id lets NATS drop the second of two tries that both arrive.
pub async fn send(
    stream: &Stream,
    entry: Bytes,
    patience: &mut Patience,
) -> Result<u64, ClusterError> {
    let id = uuid::Uuid::new_v4().simple().to_string();
    let message = || PublishMessage::build().payload(entry.clone()).message_id(&id);
    patience.persist(|| stream.publish(Topic::Notes, message())).await
}

/// `copied` is the number of the last entry in this gateway's copy.
pub async fn ship(member: Arc<Member>, copied: watch::Receiver<u64>) {
    let history = &member.gateway.history;
    loop {
        let work = history.outgoing().await;
        let mut last = 0;
        if !work.notes.is_empty() || !work.queries.is_empty() || work.lost > 0 {
            for notes in bundle(work.notes.iter().map(|paid| &paid.note), work.lost) {
                let (entry, patience) = (member.entry(notes).encode(), &mut Patience::endless());
                last = send(&member.history, entry, patience).await.unwrap_or(last);
            }
        }
        if work.is_last {
            return history.has_shipped_all();
        }
        // A query sees all that came before it.
        for query in work.queries {
            let (history, mut copied) = (history.clone(), copied.clone());
            tokio::spawn(async move {
                let wait = tokio::time::timeout(QUERY_PATIENCE, copied.wait_for(|it| *it >= last));
                let is_copied = wait.await.is_ok_and(|it| it.is_ok());
                if is_copied { history.answer(query) } else { query.put_off() }
            });
        }
    }
}

pub async fn copy(member: Arc<Member>, copied: watch::Sender<u64>) {
    let open = || open(&member);
    let Ok(mut tail) = Patience::endless().persist(open).await else { return };
    let mut patience = Patience::endless();
    loop {
        copied.send_replace(tail.position);
        match patience.judge(copy_next(&member, &mut tail).await).await {
            Some(Ok(())) => patience = Patience::endless(),
            Some(Err(error)) => {
                return tracing::error!("the history is no longer followed: {error}");
            }
            None => {}
        }
    }
}

/// Where this gateway's copy ends, or at the start if the stream has been made anew.
pub async fn open(member: &Member) -> Result<Tail, ClusterError> {
    let (position, (_, last)) = (member.gateway.history.position, member.history.ends().await?);
    Tail::new(&member.history, if position > last { 0 } else { position }).await
}

pub async fn copy_next(member: &Member, tail: &mut Tail) -> Result<(), ClusterError> {
    let (is_new, own) = (tail.position == 0, member.entry(()));
    let (mut gateway, mut steady_ms) = (own.gateway, own.steady_ms);
    let Notes { notes, lost } = match tail.next().await? {
        Next::Entry(_, bytes) => {
            let entry = Entry::<Notes<Note>>::decode(&bytes)?;
            (gateway, steady_ms) = (entry.gateway, entry.steady_ms);
            entry.body
        }
        // To a new gateway, the history begins where the stream does.
        Next::Trimmed(lost) if !is_new => Notes { notes: Vec::new(), lost },
        _ => return Ok(()),
    };
    let shipment = Shipment { position: tail.position, gateway, steady_ms, notes, lost };
    member.gateway.history.take_in(shipment).await;
    Ok(())
}
