//! All that happens because time has passed, in one task that sleeps until the next of them.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use chela_host::supervisor;
use chela_protocol::events::HealthChanged;

use crate::answers;
use crate::approvals::Approval;
use crate::state::{Gateway, State};
use crate::step::Step;

/// A presence event holds every row. Spacing the events by the number of rows keeps their cost
/// for each second the same, however many nodes there are and however they come and go.
const PRESENCE_PAUSE_PER_ROW: Duration = Duration::from_millis(1);
const PRESENCE_PAUSE: Duration = Duration::from_millis(50);
/// Changes cost only by the rows that they look at.
const CHANGES_PAUSE_PER_ROW: Duration = Duration::from_micros(10);

struct Schedule {
    sweep: Instant,
    health: Instant,
    presence: Instant,
    published_presence: u64,
    changes: Instant,
}

pub async fn run(gateway: &Gateway, reports_status: bool) -> Infallible {
    let now = Instant::now();
    let health = now + 2 * gateway.config.settings.tick();
    let mut schedule =
        Schedule { sweep: now, health, presence: now, published_presence: 0, changes: now };
    loop {
        let next = schedule.do_chores(gateway, &mut gateway.state(), reports_status);
        gateway.backlog.shed();
        let _ = tokio::time::timeout_at(next.into(), gateway.reschedule.notified()).await;
    }
}

impl Schedule {
    /// Returns when the next one is due.
    fn do_chores(&mut self, gateway: &Gateway, state: &mut State, reports_status: bool) -> Instant {
        let (settings, now) = (&gateway.config.settings, Instant::now());
        let now_ms = gateway.store.now().steady_ms;
        state.expire_invokes(now);
        for approval in state.approvals.unanswered(now_ms) {
            // The stored request has the expiry, so a restart comes to the same end.
            state.end_approval(approval, None);
        }
        if now >= self.sweep {
            sweep(gateway, state, now_ms);
            self.sweep =
                now + settings.tick().min(Duration::from_millis(settings.pairing_expiry_ms / 2));
        }
        if now >= self.health {
            state.sessions.version.health += 1;
            state.sessions.publish::<HealthChanged>(&answers::health());
            self.health = now + 2 * settings.tick();
        }
        if now >= self.changes && state.sessions.has_changes() {
            let rows = state.sessions.publish_changes(&state.registry, settings.max_payload);
            let rows = u32::try_from(rows).unwrap_or(u32::MAX);
            self.changes = now + PRESENCE_PAUSE + CHANGES_PAUSE_PER_ROW * rows;
        }
        let sessions = &state.sessions;
        if sessions.version.presence != self.published_presence && now >= self.presence {
            let lists = sessions.publish_presence(&state.registry).max(1);
            if reports_status {
                let (url, nodes) = (gateway.listening.url(), sessions.node_count());
                supervisor::status(&format!("listening on {url}; nodes connected: {nodes}"));
            }
            let rows = u32::try_from(sessions.count() * lists).unwrap_or(u32::MAX);
            self.presence = now + PRESENCE_PAUSE + PRESENCE_PAUSE_PER_ROW * rows;
            self.published_presence = sessions.version.presence;
        }

        let presence =
            (sessions.version.presence != self.published_presence).then_some(self.presence);
        let changes = sessions.has_changes().then_some(self.changes);
        let approval = (state.approvals.next_expiry_ms())
            .and_then(|at_ms| now.checked_add(Duration::from_millis(at_ms.saturating_sub(now_ms))));
        let sightings = state.sightings.save_some(&gateway.store, sessions.node_count() > 0, now);
        let others = [
            presence,
            changes,
            approval,
            sightings,
            state.invokes.next_deadline(),
            Some(self.health),
        ];
        state.next_chores = others.into_iter().flatten().fold(self.sweep, Instant::min);
        state.next_chores
    }
}

fn sweep(gateway: &Gateway, state: &mut State, now_ms: u64) {
    state.lockout.expire(now_ms);
    state.roster.forget_departures();
    let lifetime_ms = gateway.config.settings.pairing_expiry_ms;
    let can_write = gateway.peers.as_ref().is_none_or(|peers| peers.standing.is_in_touch());
    if can_write && !expired(state, lifetime_ms).is_empty() {
        state.settle(move |state| expired(state, lifetime_ms));
    }
    if !state.approvals.is_empty() || state.registry.has_deadlines() {
        // A write stores the time, which a start after a reboot goes on from. The store logs a failure.
        let _ = gateway.store.write([]);
    }
}

fn expired(state: &State, lifetime_ms: u64) -> Vec<Step> {
    let running = state.invokes.approvals();
    // Only a node's own gateway knows what runs on it.
    let may_run = |approval: &Approval| {
        let node = approval.subject.node_id.as_deref().and_then(|id| state.sessions.node(id));
        running.contains(&*approval.id) || node.is_some_and(|it| it.host().is_some())
    };
    let stale = state.approvals.stale(state.store.now().steady_ms, may_run);
    let pairings = state.expired_pairings(lifetime_ms).into_iter().map(Step::from);
    pairings.chain(stale.into_iter().map(Step::Forgotten)).collect()
}
