//! Making the decisions that wait, and offering their steps to the log.

use std::sync::Arc;
use std::time::Duration;

use serde_json::value::{RawValue, to_raw_value};
use tokio::time::{sleep, timeout};

use super::error::ClusterError;
use super::format::{Body, PAYLOAD_BYTES, Packed, Steps};
use super::member::Member;
use super::stream::Topic;
use crate::peers::Notice;
use crate::state::State;
use crate::state::commit::{Offer, Verdict};
use crate::step::Step;

/// Decisions in one entry. They are made in one go on the event loop, and again if it is overtaken.
const GROUP: usize = 256;
const RESEND_AFTER: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// The gateway that is nearest to NATS would always win, and a large entry never would. So after this
/// many losses a gateway asks the others to wait, and for twice as long after each further one.
const LOSSES: u32 = 2;
const FIRST_TURN: Duration = Duration::from_millis(50);

pub async fn run(member: Arc<Member>) {
    let (mut has_asked, peers) = (false, &member.peers);
    for serial in 1.. {
        let losses = member.gateway.state().proposals.losses;
        let turn = losses.checked_sub(LOSSES).map(|more| FIRST_TURN * (1 << more.min(5)));
        if std::mem::replace(&mut has_asked, turn.is_some()) || turn.is_some() {
            peers.tell_all(Notice::Turn { gateway: peers.me, time: turn.unwrap_or_default() });
        }
        peers.let_others_write(has_asked).await;
        let Some((after, steps)) = decide(&member, serial) else {
            peers.has_proposals.notified().await;
            continue;
        };
        let is_on_offer = || member.gateway.state().proposals.offered.is_some();
        let (mut heads, mut entry) = (peers.head.subscribe(), None);
        // Sending it again is safe: the log takes only one entry behind `after`.
        while is_on_offer() {
            let send = async {
                if entry.is_none() {
                    let steps = store(&member, &steps).await?;
                    entry = Some(member.entry(Body::Steps { serial, after, steps }).encode());
                }
                let append =
                    member.log.append_after(Topic::Steps, after, entry.clone().unwrap_or_default());
                timeout(RESEND_AFTER, append).await.map_err(ClusterError::passing)?
            };
            let wait = async {
                let is_sent = matches!(send.await, Ok(_) | Err(ClusterError::Overtaken));
                sleep(if is_sent { RESEND_AFTER } else { RETRY_PAUSE }).await;
            };
            tokio::select! {
                biased;
                _ = heads.changed() => {}
                () = wait => {}
            }
        }
    }
}

async fn store(member: &Member, steps: &[Box<RawValue>]) -> Result<Steps, ClusterError> {
    if steps.iter().map(|step| step.get().len() + 1).sum::<usize>() <= PAYLOAD_BYTES {
        return to_raw_value(steps).map(Steps::Inline).map_err(ClusterError::passing);
    }
    Packed::new(steps.to_vec()).await?.upload(&member.log).await.map(Steps::Parts)
}

/// Makes a group of decisions, each on the pairings as those before it leave them. The state is as it
/// was afterwards. Returns the head that they were made on, and their steps.
fn decide(member: &Member, serial: u64) -> Option<(u64, Vec<Box<RawValue>>)> {
    let state = &mut *member.gateway.state();
    let mut offer = Offer { serial, decisions: Vec::new(), verdicts: Vec::new() };
    let (mut undoings, mut encoded, mut bytes) = (Vec::new(), Vec::new(), 0);
    while let Some(mut decision) = state.proposals.waiting.pop_front() {
        let verdict = decision(&member.gateway, state);
        let steps = verdict.steps.iter().filter_map(|step| to_raw_value(step).ok());
        encoded.extend(steps.inspect(|step| bytes += step.get().len()));
        let is_full = offer.verdicts.len() + 1 >= GROUP || bytes > PAYLOAD_BYTES * 3 / 4;
        let is_last = is_full || !can_be_tried(state, &verdict);
        for step in verdict.steps.iter().filter(|_| !is_last) {
            state.proposals.arriving += usize::from(matches!(step, Step::Came { .. }));
            if let Step::Pairing(change) = step {
                undoings.extend(state.registry.undoing(change));
                state.registry.apply((**change).clone());
            }
        }
        offer.decisions.push(decision);
        offer.verdicts.push(verdict);
        if is_last {
            break;
        }
    }
    state.proposals.arriving = 0;
    undoings.into_iter().rev().for_each(|change| state.registry.apply(change));
    state.proposals.offered = Some(offer).filter(|offer| !offer.verdicts.is_empty());
    state.proposals.offered.is_some().then(|| (member.peers.head(), encoded))
}

/// Whether a later decision can be made before this one is applied in full.
fn can_be_tried(state: &State, verdict: &Verdict) -> bool {
    verdict.steps.iter().all(|step| match step {
        Step::Pairing(change) => state.losses(change).is_empty(),
        Step::Came { .. } | Step::Went { .. } | Step::Reported { .. } => true,
        _ => false,
    })
}
