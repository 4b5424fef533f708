//! Writing all records down, so that the log before them can go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc;

use super::error::ClusterError;
use super::format::{Body, Entry, Packed, Snapshot, Steps};
use super::member::Member;
use super::stream::{Stream, Topic};
use crate::peers::{GatewayId, LEASE};
use crate::state::commit::Verdict;
use crate::step::Step;

const PAUSE: Duration = Duration::from_secs(1);

/// With its number. `None` if no cluster has been founded.
pub async fn latest(log: &Stream) -> Result<Option<(u64, Entry<Snapshot>)>, ClusterError> {
    let Some(message) = log.last(Topic::Snapshot).await? else { return Ok(None) };
    let Entry { fleet, gateway, steady_ms, body, .. } = Entry::decode(&message.payload)?;
    let Body::Snapshot(snapshot) = body else {
        return Err(ClusterError::lasting(
            "the log's snapshot is none; choose another --nats-name",
        ));
    };
    Ok(Some((message.sequence, Entry::new(&fleet, gateway, steady_ms, snapshot))))
}

/// Writes `entry` unless the latest snapshot is another than number `last`.
pub async fn replace(log: &Stream, last: u64, entry: Entry<Snapshot>) -> Result<(), ClusterError> {
    let entry =
        Entry::new(&entry.fleet, entry.gateway, entry.steady_ms, Body::Snapshot(entry.body));
    log.append_after(Topic::Snapshot, last, entry.encode()).await.map(drop)
}

/// Makes a cluster out of an empty log. Of several that try at once, all but one are overtaken.
pub async fn found(
    log: &Stream,
    steady_ms: u64,
    records: Vec<Step>,
    secrets: BTreeMap<String, String>,
) -> Result<(), ClusterError> {
    if log.last(Topic::Steps).await?.is_some() && latest(log).await?.is_none() {
        let problem =
            "the cluster's log has lost its snapshot; restore a backup under another --nats-name";
        return Err(ClusterError::lasting(problem));
    }
    let packed = Packed::new(records).await?;
    let parts = packed.upload(log).await?;
    let position = parts.last().copied().unwrap_or_default();
    let snapshot =
        Snapshot { head: 0, position, steps: Steps::Parts(parts), bytes: packed.bytes, secrets };
    let fleet = uuid::Uuid::new_v4().simple().to_string();
    replace(log, 0, Entry::new(&fleet, GatewayId::random(), steady_ms, snapshot)).await
}

pub async fn run(member: Arc<Member>) {
    loop {
        member.is_snapshot_due.notified().await;
        let is_first = {
            let state = member.gateway.state();
            let mut live = state.roster.members.iter().filter(|(_, it)| it.heard.elapsed() < LEASE);
            live.next().is_none_or(|(id, _)| member.peers.me < *id)
        };
        let is_fit = member.peers.standing.is_in_touch() && !member.is_loading.load(Relaxed);
        if is_first && is_fit {
            match take(&member).await {
                Ok(()) | Err(ClusterError::Overtaken) => {}
                Err(error) => tracing::warn!("cannot shorten the cluster's log: {error}"),
            }
        }
        tokio::time::sleep(PAUSE).await;
        // What was said before the snapshot came back is out of date.
        let _ = tokio::time::timeout(Duration::ZERO, member.is_snapshot_due.notified()).await;
    }
}

async fn take(member: &Member) -> Result<(), ClusterError> {
    let Some((last, earlier)) = latest(&member.log).await? else { return Ok(()) };
    // The checkpoint is an entry with steps that outlives the trimming, for the next to follow.
    let ((sender, mut receiver), peers) = (mpsc::channel(1), member.peers.clone());
    member.gateway.state().propose(move |_, _| {
        let (sender, peers) = (sender.clone(), peers.clone());
        Verdict::new(vec![Step::Checkpoint], move |_, state| {
            let _ = sender.try_send((peers.head(), state.records()));
        })
    });
    let (head, records) = receiver.recv().await.ok_or(ClusterError::Overtaken)?;
    let steady_ms = member.gateway.store.now().steady_ms;
    let packed = Packed::new(records).await?;
    let steps = Steps::Parts(packed.upload(&member.log).await?);
    let Snapshot { position: earlier_position, secrets, .. } = earlier.body;
    let snapshot = Snapshot { head, position: head, steps, bytes: packed.bytes, secrets };
    replace(&member.log, last, Entry::new(&member.fleet, member.peers.me, steady_ms, snapshot))
        .await?;
    // What lies between the two stays, so that a gateway which is a little behind can read on.
    member.log.trim(earlier_position).await
}
