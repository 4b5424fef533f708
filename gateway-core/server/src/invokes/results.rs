//! Recent results, kept so that a repeated idempotency key is not forwarded again.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use crate::key::{Key, KeyDigests};
use crate::limits;
use crate::outbox::Outcome;
use crate::shares::Party;

#[derive(Default)]
pub struct Results {
    by_key: HashMap<[u8; 32], Kept>,
    /// By serial, which is oldest first.
    order: BTreeMap<u64, [u8; 32]>,
    holders: HashMap<Party, Holder>,
    added: u64,
    bytes: usize,
}

#[derive(Default)]
struct Holder {
    serials: BTreeSet<u64>,
    bytes: usize,
}

pub struct Kept {
    pub key: KeyDigests,
    pub outcome: Outcome,
    holder: Party,
    serial: u64,
    at: Instant,
}

fn size(outcome: &Outcome) -> usize {
    outcome.as_ref().map_or_else(|error| 2 * error.message.len(), bytes::Bytes::len)
}

/// A large result is kept only until a caller has had it, so that its memory is given back.
pub fn is_large(outcome: &Outcome) -> bool {
    size(outcome) > limits::LARGE_FRAME
}

impl Results {
    pub fn get(&self, key: &Key) -> Option<&Kept> {
        self.by_key.get(&key.digest)
    }

    pub fn of_node(&self, node: u64) -> impl Iterator<Item = &Kept> {
        self.by_key.values().filter(move |kept| kept.key.node == node)
    }

    pub fn has(&self, key: &KeyDigests) -> bool {
        self.by_key.contains_key(&key.digest)
    }

    pub fn keep(&mut self, key: KeyDigests, party: &Party, outcome: Outcome, at: Instant) {
        self.forget(&key.digest);
        self.added += 1;
        let (holder, serial) = (self.holders.entry(party.clone()).or_default(), self.added);
        holder.serials.insert(serial);
        holder.bytes += size(&outcome);
        self.bytes += size(&outcome);
        self.order.insert(serial, key.digest);
        self.by_key.insert(key.digest, Kept { key, outcome, holder: party.clone(), serial, at });
        while self.bytes > limits::KEPT_RESULT_BYTES && self.drop_one(|it| it.bytes).is_some() {}
        if self.order.len() > limits::KEPT_RESULTS {
            self.drop_one(|it| it.serials.len());
        }
    }

    /// Drops the oldest result of the party that holds the most.
    fn drop_one(&mut self, amount: impl Fn(&Holder) -> usize) -> Option<()> {
        let holder =
            self.holders.values().max_by_key(|it| (amount(it), Reverse(it.serials.first())))?;
        let digest = *self.order.get(holder.serials.first()?)?;
        self.forget(&digest);
        Some(())
    }

    pub fn forget(&mut self, digest: &[u8; 32]) {
        let Some(kept) = self.by_key.remove(digest) else { return };
        self.bytes -= size(&kept.outcome);
        self.order.remove(&kept.serial);
        if let Some(holder) = self.holders.get_mut(&kept.holder) {
            holder.bytes -= size(&kept.outcome);
            holder.serials.remove(&kept.serial);
            if holder.serials.is_empty() {
                self.holders.remove(&kept.holder);
            }
        }
    }

    pub fn expire(&mut self, now: Instant) {
        let is_old = |kept: &Kept| now.duration_since(kept.at) >= limits::KEPT_RESULT_TIME;
        while let Some(&digest) = self.order.values().next()
            && self.by_key.get(&digest).is_some_and(is_old)
        {
            self.forget(&digest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> Key {
        Key::new("node", &number.to_string(), "command", "")
    }

    #[test]
    fn results_are_bounded_in_number_size_and_age_at_the_cost_of_who_holds_most() {
        let (mut results, now) = (Results::default(), Instant::now());
        let (modest, greedy) = (Party::device("modest"), Party::device("greedy"));
        results.keep(key(0).digests(), &modest, Ok("1".into()), now);
        for number in 1..=limits::KEPT_RESULTS {
            results.keep(key(number).digests(), &greedy, Ok("1".into()), now);
        }
        assert_eq!(
            [0, 1, 2].map(|number| results.get(&key(number)).is_some()),
            [true, false, true]
        );

        results.keep(
            key(1).digests(),
            &greedy,
            Ok(vec![0; limits::KEPT_RESULT_BYTES - 1].into()),
            now,
        );
        assert_eq!((results.by_key.len(), results.bytes), (2, limits::KEPT_RESULT_BYTES));
        assert!(results.get(&key(0)).is_some());

        results.expire(now + limits::KEPT_RESULT_TIME);
        assert_eq!((results.holders.len(), results.order.len(), results.bytes), (0, 0, 0));
    }
}
