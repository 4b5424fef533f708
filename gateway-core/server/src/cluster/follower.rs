//! Applying the log, from its snapshot on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::error::{ClusterError, Patience};
use super::format::{Body, Entry, Snapshot, Steps};
use super::member::Member;
use super::snapshot;
use super::stream::Topic;
use super::tail::{Next, Tail};
use crate::peers::{Address, GatewayId};
use crate::state::apply::Decided;
use crate::state::roster;
use crate::step::Step;

/// A snapshot is due once the log behind the last one is more work to read than that one, or than this.
const LEAST_WORK: u64 = 8 << 20;
/// What asking for a message costs, as bytes of steps.
const MESSAGE_WORK: u64 = 4096;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub struct Follower {
    member: Arc<Member>,
    tail: Tail,
    /// A message that has yet to be applied.
    unread: Option<(u64, Bytes)>,
    work: u64,
    most_work: u64,
    /// The number and the time of the last entry.
    latest: (u64, u64),
}

/// The state can no longer be brought up to date from where it is.
struct Astray(&'static str);

impl Follower {
    /// Replaces the state with the snapshot's, and reads the log as far as it went then.
    pub async fn load(member: &Arc<Member>) -> Result<Self, ClusterError> {
        let (number, entry) = snapshot::latest(&member.log).await?.ok_or_else(|| {
            ClusterError::lasting("NATS has lost the cluster's log; restore a backup, and restart")
        })?;
        if entry.fleet != member.fleet {
            return Err(ClusterError::lasting(
                "NATS now holds another fleet; restart this gateway",
            ));
        }
        let Snapshot { head, position, steps, bytes, .. } = entry.body;
        let steps = steps.read(&member.log).await?;
        let steps =
            steps.ok_or_else(|| ClusterError::passing("the log lacks its snapshot's parts"))?;
        let tail = Tail::new(&member.log, position).await?;
        member.gateway.store.clock.advance_to(entry.steady_ms);
        {
            let mut state = member.gateway.state();
            state.forget_records();
            steps.into_iter().for_each(|step| state.apply(step, Decided::Elsewhere));
            member.peers.head.send_replace(head);
            state.cancel_all_of_the_revoked();
        }
        let (latest, most_work) = ((number, entry.steady_ms), bytes.max(LEAST_WORK));
        let mut follower =
            Self { member: member.clone(), tail, unread: None, work: 0, most_work, latest };
        while follower.tail.is_behind() {
            follower.advance().await?.map_err(|Astray(why)| ClusterError::passing(why))?;
        }
        Ok(follower)
    }

    /// Counts the time since the last entry, in which no gateway may have run, by NATS's clock.
    pub async fn count_idle_time(&self) -> Result<(), ClusterError> {
        let (log, (number, steady_ms)) = (&self.member.log, self.latest);
        let probe = log.append(Topic::Part, Bytes::new()).await?;
        if let (Some(then), Some(now)) = (log.get(number).await?, log.get(probe).await?) {
            let passed_ms = u64::try_from((now.time - then.time).whole_milliseconds()).unwrap_or(0);
            self.member.gateway.store.clock.advance_to(steady_ms.saturating_add(passed_ms));
        }
        Ok(())
    }

    /// Reads up to what this gateway has written. A leader that has been deposed would show less.
    pub async fn catch_up(&mut self) -> Result<(), ClusterError> {
        let written = *self.member.log.written.borrow();
        while self.tail.position < written {
            self.advance().await?.map_err(|Astray(why)| ClusterError::passing(why))?;
        }
        Ok(())
    }

    pub async fn run(mut self) {
        let member = self.member.clone();
        loop {
            member.is_loading.store(false, Relaxed);
            let why = tokio::select! {
                why = self.follow() => why,
                () = member.is_rolled_back.notified() => "the log has lost entries".into(),
            };
            tracing::warn!("{why}; reading the cluster's records anew");
            member.is_loading.store(true, Relaxed);
            member.peers.standing.cut_off();
            member.gateway.state().close_all(crate::peers::CUT_OFF);
            self = loop {
                match Patience::endless().persist(|| Self::load(&member)).await {
                    Ok(follower) => break follower,
                    Err(error) => tracing::error!("{error}"),
                }
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            };
            // The log may still list connections of this gateway that it no longer knows of.
            let (gateway, seen_ms) = (member.peers.me, member.gateway.store.now().steady_ms);
            member.gateway.state().share(|| Step::GatewayLeft { gateway, seen_ms });
        }
    }

    /// Returns why it cannot go on.
    async fn follow(&mut self) -> String {
        let mut patience = None;
        loop {
            match self.advance().await {
                Ok(Ok(())) => patience = None,
                Ok(Err(Astray(why))) => return why.into(),
                Err(error) => {
                    let verdict =
                        patience.get_or_insert_with(Patience::endless).judge::<()>(Err(error));
                    if let Some(Err(error)) = verdict.await {
                        return error.to_string();
                    }
                }
            }
        }
    }

    /// Takes one message. After an error it can be called again.
    async fn advance(&mut self) -> Result<Result<(), Astray>, ClusterError> {
        if self.unread.is_none() {
            match self.tail.next().await? {
                Next::Entry(number, bytes) => self.unread = Some((number, bytes)),
                Next::Other => {}
                Next::Trimmed(_) => return Ok(Err(Astray("this gateway is too far behind"))),
            }
        }
        let mut outcome = Ok(());
        if let Some((number, bytes)) = self.unread.clone() {
            outcome = self.take(number, Entry::decode(&bytes)?).await?;
            self.work += MESSAGE_WORK + bytes.len() as u64;
        }
        self.unread = None;
        self.member.position.store(self.tail.position, Relaxed);
        if self.work > self.most_work {
            self.member.is_snapshot_due.notify_one();
        }
        Ok(outcome)
    }

    async fn take(
        &mut self,
        number: u64,
        entry: Entry,
    ) -> Result<Result<(), Astray>, ClusterError> {
        // What does not fit was passed over by all who read the log from its snapshot, too.
        let is_loading = self.member.is_loading.load(Relaxed);
        let misfit = |why| Ok(if is_loading { Ok(()) } else { Err(Astray(why)) });
        if entry.fleet != self.member.fleet {
            return misfit("the log has an entry of another fleet");
        }
        self.member.gateway.store.clock.advance_to(entry.steady_ms);
        self.latest = (number, entry.steady_ms);
        match entry.body {
            Body::Beat { uptime_ms, address } => self.hear(entry.gateway, uptime_ms, address),
            Body::Snapshot(Snapshot { bytes, .. }) => {
                (self.work, self.most_work) = (0, bytes.max(LEAST_WORK));
            }
            Body::Steps { after, .. } if after > self.member.peers.head() => {
                return Ok(Err(Astray("the log lacks an entry")));
            }
            Body::Steps { after, .. } if after < self.member.peers.head() => {
                return misfit("the log has an entry that was decided on old records");
            }
            Body::Steps { serial, steps, .. } => {
                let is_applied =
                    entry.gateway == self.member.peers.me && self.apply_own(number, serial);
                if !is_applied {
                    return self.apply_others(number, &steps).await;
                }
            }
        }
        Ok(Ok(()))
    }

    fn hear(&self, sender: GatewayId, uptime_ms: u64, address: Address) {
        let Member { gateway, peers, .. } = &*self.member;
        if sender != peers.me {
            let seen_ms = gateway.store.now().steady_ms;
            let member = roster::Member { address, heard: Instant::now(), seen_ms };
            gateway.state().roster.members.insert(sender, member);
        } else if !self.member.is_loading.load(Relaxed) {
            peers.standing.confirm(
                gateway.started + Duration::from_millis(uptime_ms.min(gateway.uptime_ms())),
            );
        }
    }

    /// Whether the entry is the one that is on offer.
    fn apply_own(&self, number: u64, serial: u64) -> bool {
        let Member { gateway, peers, .. } = &*self.member;
        let state = &mut *gateway.state();
        let Some(offer) = state.proposals.offered.take_if(|it| it.serial == serial) else {
            return false;
        };
        state.proposals.losses = 0;
        // First, since what follows may send word to other gateways that depends on these steps.
        peers.head.send_replace(number);
        for verdict in offer.verdicts {
            verdict.steps.into_iter().for_each(|step| state.apply(step, Decided::Here));
            (verdict.then)(gateway, state);
        }
        gateway.reschedule.notify_one();
        true
    }

    async fn apply_others(
        &self,
        number: u64,
        steps: &Steps,
    ) -> Result<Result<(), Astray>, ClusterError> {
        let Member { gateway, peers, log, .. } = &*self.member;
        let Some(steps) = steps.read(log).await? else {
            return Ok(Err(Astray("this gateway is too far behind")));
        };
        let mut state = gateway.state();
        state.proposals.take_back();
        peers.head.send_replace(number);
        steps.into_iter().for_each(|step| state.apply(step, Decided::Elsewhere));
        gateway.reschedule.notify_one();
        Ok(Ok(()))
    }
}
