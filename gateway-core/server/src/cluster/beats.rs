//! Showing that this gateway lives, and noticing when it or another is cut off.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use tokio::time::{Interval, MissedTickBehavior, timeout};

use super::format::Body;
use super::member::Member;
use super::stream::Topic;
use crate::peers::{CUT_OFF, GatewayId, LOOKOUT_TICK, Lookout, Notice, PIPE_TICK};
use crate::state::State;
use crate::step::Step;

/// Also how late a gateway can be with an entry that did not reach it by itself.
const BEAT: Duration = Duration::from_millis(500);
const BEATS_BETWEEN_CHECKS: u64 = 20;
/// A gateway without a beat for this long, while this one's came back, is given up.
const SILENCE: Duration = Duration::from_secs(5);

fn every(period: Duration) -> Interval {
    let mut interval = tokio::time::interval(period);
    interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
    interval
}

pub async fn beat(member: Arc<Member>) {
    let (gateway, mut ticks) = (&member.gateway, every(BEAT));
    let address = gateway.listening.address_for_peers(&gateway.config.settings);
    for count in 1_u64.. {
        ticks.tick().await;
        if member.is_loading.load(Relaxed) {
            continue;
        }
        let read = member.position.load(Relaxed);
        let beat =
            member.entry(Body::Beat { uptime_ms: gateway.uptime_ms(), address: address.clone() });
        match timeout(2 * BEAT, member.log.append(Topic::Beat, beat.encode())).await {
            Ok(Ok(number)) if number <= read => member.is_rolled_back.notify_one(),
            Ok(Err(error)) => tracing::debug!("{error}"),
            _ => {}
        }
        if count.is_multiple_of(BEATS_BETWEEN_CHECKS)
            && member.peers.standing.is_cut_off()
            && member.log.is_gone().await
        {
            tracing::error!(
                "NATS no longer has the cluster's log; bring its data back, or stop the gateways and run \
                 `chela gateway restore FILE --nats URL`"
            );
        }
    }
}

pub async fn keep_pipes(member: Arc<Member>) {
    let mut ticks = every(PIPE_TICK);
    loop {
        ticks.tick().await;
        member.peers.pipes.tick();
    }
}

pub async fn look_out(member: Arc<Member>) {
    let Member { gateway, peers, log, .. } = &*member;
    let (mut lookout, mut silent, mut ticks) =
        (Lookout::default(), Silent::default(), every(LOOKOUT_TICK));
    let mut was_cut_off = false;
    loop {
        ticks.tick().await;
        let is_in_touch = peers.standing.is_in_touch();
        peers.tell_all(Notice::Pulse { gateway: peers.me, is_in_touch });
        let sight =
            std::mem::take(&mut *peers.pulses.lock().unwrap_or_else(PoisonError::into_inner));
        let has_others = !gateway.state().roster.members.is_empty();
        let advice = lookout.look(sight, is_in_touch, has_others);
        if advice.close_links && peers.standing.cut_off() {
            tracing::warn!(
                "cut off from NATS; closing all links, and admitting nobody until it is back"
            );
            gateway.state().close_all(CUT_OFF);
            gateway.reschedule.notify_one();
            was_cut_off = true;
        }
        if is_in_touch && std::mem::take(&mut was_cut_off) {
            tracing::info!("in touch with NATS again");
        }
        if advice.try_another_server && !member.is_loading.load(Relaxed) {
            let _ = timeout(LOOKOUT_TICK, log.nats.client.force_reconnect()).await;
        }
        silent.give_up(&mut gateway.state(), is_in_touch);
    }
}

/// For each other gateway: its last beat, and for how long this one has been in touch since.
#[derive(Default)]
struct Silent(BTreeMap<GatewayId, (Option<Instant>, Duration)>);

impl Silent {
    fn give_up(&mut self, state: &mut State, is_in_touch: bool) {
        let mut others = state.roster.hosts();
        others.extend(state.roster.members.keys());
        self.0.retain(|gateway, _| is_in_touch && others.contains(gateway));
        for gateway in others {
            let member = state.roster.members.get(&gateway);
            let (heard, seen_ms) = (member.map(|it| it.heard), member.map_or(0, |it| it.seen_ms));
            let (last, silence) = self.0.entry(gateway).or_default();
            *silence = if std::mem::replace(last, heard) == heard {
                *silence + LOOKOUT_TICK
            } else {
                Duration::ZERO
            };
            if *silence != SILENCE {
                continue;
            }
            tracing::warn!(
                "gateway {gateway} has gone silent; its nodes count as away until they return"
            );
            state.settle(move |state| {
                let is_listed = heard.is_some() || state.roster.hosts().contains(&gateway);
                let is_still = state.roster.members.get(&gateway).map(|it| it.heard) == heard;
                Vec::from_iter(
                    (is_listed && is_still).then_some(Step::GatewayLeft { gateway, seen_ms }),
                )
            });
        }
    }
}
