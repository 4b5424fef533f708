//! When to dial again, and with which credential. No I/O: the caller hands in the time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::failure::FailureKind;

/// An outage this short is taken for a restart, during which the node dials often.
const RESTART_WINDOW: Duration = Duration::from_secs(60);
const QUICK_RETRY: Duration = Duration::from_millis(600);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const APPROVAL_POLL: Duration = Duration::from_millis(1500);
/// OpenClaw locks an address out after ten failures in a minute, and others may share the address.
const MAX_REJECTIONS_A_MINUTE: usize = 4;
const MINUTE: Duration = Duration::from_secs(60);
/// How long a rejected credential rests before it is tried again.
const REJECTED_REST: Duration = Duration::from_secs(60);
const LOCK_OUT: Duration = Duration::from_secs(5 * 60);
/// A gateway cannot send the node away for longer than this.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(15 * 60);
/// A link that ends sooner, unused, has not shown that the trouble is over.
const SOUND_LINK: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 16;

/// Stands for one credential at one gateway, without holding it.
pub(crate) type CredentialId = [u8; 32];

pub(crate) struct Retry {
    random: fastrand::Rng,
    outage_began: Option<Instant>,
    backoff: Duration,
    /// Oldest first.
    rejections: VecDeque<(CredentialId, Instant)>,
    /// Credentials rejected before this many rejections ago have been forgiven.
    unforgiven: usize,
}

impl Retry {
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            outage_began: None,
            backoff: Duration::ZERO,
            rejections: VecDeque::new(),
            unforgiven: 0,
        }
    }

    /// The place in `offered` of the credential to try now, or `None` to hold back. One that has
    /// not been rejected goes first. Once all have been, they take turns, slowly.
    pub fn choose(&self, offered: &[CredentialId], now: Instant) -> Option<usize> {
        let recent = self.rejections.iter().filter(|(_, at)| now.duration_since(*at) < MINUTE);
        if recent.count() >= MAX_REJECTIONS_A_MINUTE {
            return None;
        }
        let (place, rejected) =
            offered.iter().map(|id| self.rejected_at(id)).enumerate().min_by_key(|(_, at)| *at)?;
        let has_rested =
            self.rejections.back().is_none_or(|(_, at)| now.duration_since(*at) >= REJECTED_REST);
        (rejected.is_none() || has_rested).then_some(place)
    }

    pub fn has_untried(&self, offered: &[CredentialId]) -> bool {
        offered.iter().any(|id| self.rejected_at(id).is_none())
    }

    fn rejected_at(&self, id: &CredentialId) -> Option<Instant> {
        let mut newest_first = self.rejections.iter().rev().take(self.unforgiven);
        newest_first.find(|(rejected, _)| rejected == id).map(|(_, at)| *at)
    }

    /// Records that the gateway did not accept a credential.
    pub fn rejected(&mut self, id: CredentialId, now: Instant) {
        if self.rejections.len() == MAX_REMEMBERED {
            self.rejections.pop_front();
        }
        self.rejections.push_back((id, now));
        self.unforgiven = (self.unforgiven + 1).min(MAX_REMEMBERED);
    }

    /// Records that the gateway accepted a credential, though it may not have admitted the device.
    pub fn accepted(&mut self, id: CredentialId) {
        // The times stay, because they still count towards the lock-out.
        for (rejected, _) in self.rejections.iter_mut().filter(|(rejected, _)| *rejected == id) {
            *rejected = CredentialId::default();
        }
    }

    /// How long to wait after a failed attempt.
    pub fn after_failure(
        &mut self,
        kind: FailureKind,
        retry_after: Option<Duration>,
        now: Instant,
    ) -> Duration {
        let delay = match kind {
            FailureKind::Unreachable => self.during_outage(now),
            FailureKind::Blocked => self.back_off(),
            FailureKind::LockedOut if retry_after.is_none() => LOCK_OUT,
            // The gateway is up, and `choose` sets the pace of rejected credentials.
            FailureKind::LockedOut | FailureKind::CredentialRejected => {
                self.end_outage(QUICK_RETRY / 4)
            }
            FailureKind::AwaitingApproval => self.end_outage(APPROVAL_POLL),
        };
        // Jitter on top, so that a fleet that is sent away together does not return together.
        delay + retry_after.unwrap_or_default().min(MAX_RETRY_AFTER)
    }

    /// How long to wait after an admitted link has ended.
    pub fn after_link(&mut self, lasted: Duration, was_used: bool, now: Instant) -> Duration {
        self.unforgiven = 0;
        if was_used || lasted >= SOUND_LINK {
            self.end_outage(QUICK_RETRY / 8)
        } else {
            self.during_outage(now)
        }
    }

    /// How long to wait after another process with this identity took the link. Each would push
    /// the other off for ever, so they at least do it ever more slowly.
    pub fn after_being_replaced(&mut self, lasted: Duration) -> Duration {
        self.unforgiven = 0;
        if lasted > 2 * MAX_BACKOFF {
            self.start_afresh();
        }
        self.back_off()
    }

    /// Something has changed, such as the network after a sleep, so dial often again.
    pub fn start_afresh(&mut self) {
        (self.outage_began, self.backoff) = (None, Duration::ZERO);
    }

    fn end_outage(&mut self, delay: Duration) -> Duration {
        self.start_afresh();
        self.jitter(delay)
    }

    fn during_outage(&mut self, now: Instant) -> Duration {
        let began = *self.outage_began.get_or_insert(now);
        if now.duration_since(began) < RESTART_WINDOW {
            self.jitter(QUICK_RETRY)
        } else {
            self.back_off()
        }
    }

    fn back_off(&mut self) -> Duration {
        self.backoff = (self.backoff * 2).clamp(2 * QUICK_RETRY, MAX_BACKOFF);
        self.jitter(self.backoff)
    }

    /// Between half of `delay` and all of it.
    fn jitter(&mut self, delay: Duration) -> Duration {
        delay.mul_f64(0.5 + self.random.f64() / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::FailureKind::*;
    use super::*;

    const DEVICE: CredentialId = [1; 32];
    const SHARED: CredentialId = [2; 32];
    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_short_outage_is_polled_within_a_second_and_a_long_one_backs_off() {
        let (mut retry, start) = (Retry::new(1), Instant::now());
        let mut now = start;
        let mut late_delays = Vec::new();
        while now < start + 10 * MINUTE {
            let delay = retry.after_failure(Unreachable, None, now);
            if now < start + RESTART_WINDOW {
                assert!(delay < SECOND);
            } else if now > start + 3 * MINUTE {
                late_delays.push(delay);
            }
            now += delay;
        }
        assert!(late_delays.iter().all(|delay| (MAX_BACKOFF / 2..=MAX_BACKOFF).contains(delay)));
        assert!(late_delays.windows(2).all(|pair| pair[0] != pair[1]), "no jitter");
        retry.after_link(MINUTE, false, now);
        assert!(retry.after_failure(Unreachable, None, now) < SECOND);
    }

    #[test]
    fn a_rejected_token_leads_to_one_try_with_the_shared_secret_then_to_slow_turns() {
        let (mut retry, now) = (Retry::new(1), Instant::now());
        let offered = [DEVICE, SHARED];
        assert_eq!(retry.choose(&offered, now), Some(0));
        retry.rejected(DEVICE, now);
        assert_eq!(retry.choose(&offered, now), Some(1));
        retry.rejected(SHARED, now + SECOND);
        assert_eq!(retry.choose(&offered, now + 30 * SECOND), None);
        assert_eq!(
            retry.choose(&[DEVICE, [3; 32]], now + 2 * SECOND),
            Some(1),
            "a new one goes at once"
        );
        assert_eq!(retry.choose(&offered, now + MINUTE + SECOND), Some(0));
    }

    #[test]
    fn a_credential_that_works_again_polls_for_approval_at_full_pace() {
        let (mut retry, now) = (Retry::new(1), Instant::now());
        retry.rejected(DEVICE, now);
        retry.rejected(SHARED, now);
        retry.accepted(SHARED);
        assert_eq!(retry.choose(&[DEVICE, SHARED], now), Some(1));
        assert!(retry.after_failure(AwaitingApproval, None, now + 60 * MINUTE) <= APPROVAL_POLL);
    }

    #[test]
    fn links_that_die_at_once_end_in_backoff() {
        let (mut retry, start) = (Retry::new(1), Instant::now());
        let mut now = start;
        while now < start + 3 * MINUTE {
            now += retry.after_link(Duration::ZERO, false, now);
        }
        assert!(retry.after_link(Duration::ZERO, false, now) >= MAX_BACKOFF / 2);
    }

    #[test]
    fn two_processes_with_one_identity_slow_down() {
        let (mut retry, mut held) = (Retry::new(1), Duration::ZERO);
        for _ in 0..10 {
            held = retry.after_being_replaced(held);
        }
        assert!(held >= MAX_BACKOFF / 2);
    }

    /// How the gateway treats one attempt. `None` admits it for that many seconds.
    fn outcomes() -> impl Strategy<Value = Vec<(Option<FailureKind>, u64, u8)>> {
        let kinds =
            vec![None, Some(Unreachable), Some(AwaitingApproval), Some(LockedOut), Some(Blocked)];
        let kind =
            prop_oneof![3 => Just(Some(CredentialRejected)), 2 => prop::sample::select(kinds)];
        let seconds = prop_oneof![8 => Just(0), 1 => 0..120u64, 1 => Just(u64::MAX)];
        prop::collection::vec((kind, seconds, 1..=255u8), 1..200)
    }

    proptest! {
        #[test]
        fn it_never_gives_up_never_spins_and_stays_under_the_lock_out(seed: u64, outcomes in outcomes()) {
            let (mut retry, mut now) = (Retry::new(seed), Instant::now());
            let mut rejections = Vec::new();
            for (kind, seconds, secret) in outcomes {
                let offered = [DEVICE, [secret; 32]];
                let held_since = now;
                let chosen = loop {
                    if let Some(place) = retry.choose(&offered, now) {
                        break offered[place];
                    }
                    now += SECOND;
                    prop_assert!(now - held_since <= MINUTE + SECOND);
                };
                let asked = Duration::from_secs(seconds);
                let Some(kind) = kind else {
                    let lasted = asked.min(MINUTE);
                    now += lasted + retry.after_link(lasted, false, now + lasted);
                    continue;
                };
                if kind == CredentialRejected {
                    retry.rejected(chosen, now);
                    rejections.push(now);
                    let recent = rejections.iter().filter(|at| now - **at < MINUTE).count();
                    prop_assert!(recent <= MAX_REJECTIONS_A_MINUTE);
                } else if kind == AwaitingApproval {
                    retry.accepted(chosen);
                }
                let delay = retry.after_failure(kind, (seconds > 0).then_some(asked), now);
                prop_assert!(delay >= asked.min(MAX_RETRY_AFTER).max(Duration::from_millis(50)));
                prop_assert!(delay <= MAX_RETRY_AFTER + MAX_BACKOFF);
                now += delay;
            }
        }
    }
}
