//! Invokes that the gateway has stopped waiting for, and that may still run on their node.
//!
//! A command outlives its node's link, and the node knows it only by the id that it was sent under.
//! A cancel may be lost with a link too, so it is sent again on each new one.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use crate::approvals::Claim;
use crate::key::Key;
use crate::shares::{Lease, Party};

pub struct Stray {
    pub node_id: String,
    pub key: Key,
    pub starter: Party,
    pub claim: Option<Claim>,
    pub until: Instant,
    /// It goes on counting as one of its starter's invokes.
    pub _slot: Lease,
}

#[derive(Default)]
pub struct Strays {
    all: HashMap<u64, Stray>,
    /// Those that are not cancelled by key, and those that are by node.
    wanted: BTreeSet<([u8; 32], u64)>,
    cancelled: BTreeSet<(String, u64)>,
    ends: BTreeSet<(Instant, u64)>,
}

impl Strays {
    pub fn add(&mut self, number: u64, stray: Stray) {
        self.wanted.insert((stray.key.digest, number));
        self.ends.insert((stray.until, number));
        self.all.insert(number, stray);
    }

    pub fn get(&self, number: u64) -> Option<&Stray> {
        self.all.get(&number)
    }

    pub fn wanted(&self) -> impl Iterator<Item = &Stray> {
        self.wanted.iter().filter_map(|(_, number)| self.get(*number))
    }

    fn take_wanted(&mut self, key: &[u8; 32]) -> Vec<u64> {
        let taken = self.wanted.extract_if((*key, 0)..=(*key, u64::MAX), |_| true);
        taken.map(|(_, number)| number).collect()
    }

    /// Returns those that were not cancelled before.
    pub fn cancel(&mut self, key: &[u8; 32]) -> Vec<u64> {
        let numbers = self.take_wanted(key);
        let by_node = |number: &u64| Some((self.all.get(number)?.node_id.clone(), *number));
        self.cancelled.extend(numbers.iter().filter_map(by_node));
        numbers
    }

    pub fn cancelled_on(&self, node_id: &str) -> impl Iterator<Item = u64> {
        let own = (node_id.to_owned(), 0)..=(node_id.to_owned(), u64::MAX);
        self.cancelled.range(own).map(|(_, number)| *number)
    }

    /// A repeat of the key has had its outcome, so the run is over. The answer to another request
    /// under that key says nothing about it.
    pub fn settle(&mut self, key: &Key) {
        let is_same = |it: &Stray| it.key.request_digest == key.request_digest;
        let tries = self.wanted.range((key.digest, 0)..=(key.digest, u64::MAX)).map(|it| it.1);
        for number in Vec::from_iter(tries.filter(|it| self.get(*it).is_some_and(is_same))) {
            self.remove(number);
        }
    }

    pub fn remove(&mut self, number: u64) {
        if let Some(stray) = self.all.remove(&number) {
            self.wanted.remove(&(stray.key.digest, number));
            self.ends.remove(&(stray.until, number));
            self.cancelled.remove(&(stray.node_id, number));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(&(_, number)) = self.ends.first().filter(|(until, _)| *until <= now) {
            self.remove(number);
        }
    }
}
