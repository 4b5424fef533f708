//! Ending invokes that their node has not answered.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use chela_protocol::error::NodeError;

use super::strays::Stray;
use super::{Invoke, Invokes};
use crate::answers::{disconnected, node_failure};
use crate::approvals::Claim;
use crate::key::digest;
use crate::limits;
use crate::sessions::{Session, Sessions};
use crate::shares::Party;

/// A node starts its own deadline when it reads the invoke, which may be this much later.
const DELIVERY: Duration = Duration::from_secs(60);

/// Each of these returns the claims of the invokes that it ended.
impl Invokes {
    fn send_cancel(&self, node: &Session, number: u64, payer: &Party) {
        node.send_cancel(self.id(number), payer);
    }

    /// For a node that has just connected.
    pub fn repeat_cancels(&self, node: &Session) {
        for number in self.strays.cancelled_on(node.node_id()) {
            if let Some(stray) = self.strays.get(number) {
                self.send_cancel(node, number, &stray.starter);
            }
        }
    }

    /// Those that started or approved what may still run, and has not been cancelled.
    pub fn devices_behind_strays(&self) -> BTreeSet<String> {
        let behind = |stray: &Stray| {
            let starter =
                if let Party::Device(id) = &stray.starter { Some(id.to_string()) } else { None };
            [starter, stray.claim.as_ref().and_then(|claim| claim.granted_by.clone())]
        };
        self.strays.wanted().flat_map(behind).flatten().collect()
    }

    fn leave_running(&mut self, number: u64, invoke: Invoke, now: Instant) {
        let Invoke { node, key, starter, claim, deadline, sent_as, slots, .. } = invoke;
        if let Some(key) = key.filter(|_| sent_as.is_some()) {
            let until = deadline.map_or(now + limits::STRAY_TIME, |deadline| deadline + DELIVERY);
            let (node_id, _slot) = (node.node_id().to_owned(), slots.overall);
            self.strays.add(number, Stray { node_id, key, starter, claim, until, _slot });
        }
    }

    /// For an invoke that cannot outlast its link, or whose node keeps the same deadline.
    fn cancel_once(&mut self, number: u64, why: &NodeError, now: Instant) -> Option<Claim> {
        let invoke = self.finish(number, Err(node_failure(why.clone())), Some(now))?;
        if invoke.sent_as.is_some() {
            self.send_cancel(&invoke.node, number, &invoke.starter);
        }
        invoke.claim
    }

    /// `None` if nothing can be running under the key.
    pub fn abort(
        &mut self,
        node_id: &str,
        key: &str,
        why: &NodeError,
        sessions: &Sessions,
        now: Instant,
    ) -> Option<Vec<Claim>> {
        self.abort_key(&digest(node_id, key), why, sessions, now)
    }

    fn abort_key(
        &mut self,
        key: &[u8; 32],
        why: &NodeError,
        sessions: &Sessions,
        now: Instant,
    ) -> Option<Vec<Claim>> {
        let (outcome, mut claims) = (Err(node_failure(why.clone())), Vec::new());
        let running = self.by_key.get(key).copied();
        if let Some(number) = running
            && let Some(invoke) = self.finish(number, outcome.clone(), Some(now))
        {
            claims.extend(invoke.claim.clone());
            self.leave_running(number, invoke, now);
        }
        let strays = self.strays.cancel(key);
        for &number in &strays {
            let Some(stray) = self.strays.get(number) else { continue };
            if let Some(node) = sessions.node(&stray.node_id) {
                self.send_cancel(node, number, &stray.starter);
            }
            if self.results.get(&stray.key).is_none() {
                self.results.keep(stray.key.digests(), &stray.starter, outcome.clone(), now);
            }
            claims.extend(stray.claim.clone());
        }
        claims.dedup_by(|a, b| a.approval == b.approval);
        (running.is_some() || !strays.is_empty()).then_some(claims)
    }

    /// Cancels all that a device started, or that runs on its approval: on one node, or on any.
    pub fn abort_all_of(
        &mut self,
        device_id: &str,
        only_on: Option<&str>,
        why: &NodeError,
        sessions: &Sessions,
        now: Instant,
    ) -> Vec<Claim> {
        let is_behind = |starter: &Party, claim: &Option<Claim>| {
            starter.is_device(device_id)
                || claim.as_ref().is_some_and(|it| it.granted_by.as_deref() == Some(device_id))
        };
        let is_there = |node_id: &str| only_on.is_none_or(|only| only == node_id);
        let strays = self.strays.wanted().filter(|it| is_there(&it.node_id));
        let strays = strays.filter(|it| is_behind(&it.starter, &it.claim));
        let (mut keys, mut keyless) = (BTreeSet::from_iter(strays.map(|it| it.key.digest)), vec![]);
        let running = self.running.iter().filter(|(_, it)| is_there(it.node.node_id()));
        for (number, invoke) in running.filter(|(_, it)| is_behind(&it.starter, &it.claim)) {
            match &invoke.key {
                Some(key) => drop(keys.insert(key.digest)),
                None => keyless.push(*number),
            }
        }
        let mut claims = Vec::new();
        claims.extend(keyless.into_iter().filter_map(|number| self.cancel_once(number, why, now)));
        claims.extend(
            keys.iter().filter_map(|key| self.abort_key(key, why, sessions, now)).flatten(),
        );
        claims
    }

    /// Cancels the invokes that are overdue.
    pub fn expire(&mut self, why: &NodeError, now: Instant) -> Vec<Claim> {
        self.results.expire(now);
        self.strays.expire(now);
        let overdue: Vec<_> = self.deadlines.range(..=(now, u64::MAX)).copied().collect();
        overdue.into_iter().filter_map(|(_, number)| self.cancel_once(number, why, now)).collect()
    }

    /// Fails the invokes of a node whose link has ended. No outcome is kept: the same key is
    /// forwarded again, for the node to settle.
    pub fn fail_node(&mut self, node_id: &str, may_return: bool, now: Instant) -> Vec<Claim> {
        let error = disconnected(may_return);
        let mut claims = Vec::new();
        for number in self.by_node.remove(node_id).into_iter().flatten() {
            if let Some(invoke) = self.finish(number, Err(error.clone()), None) {
                claims.extend(invoke.claim.clone());
                self.leave_running(number, invoke, now);
            }
        }
        claims
    }
}
