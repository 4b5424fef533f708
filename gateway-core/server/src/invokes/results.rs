//! Recent results, kept so that a repeated idempotency key is not forwarded again.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use super::Key;
use crate::limits;
use crate::outbox::Outcome;

#[derive(Default)]
pub struct Results {
    by_key: HashMap<[u8; 32], Kept>,
    /// Oldest first. It may name a result that has been dropped, or replaced by a later one.
    order: VecDeque<([u8; 32], Instant)>,
    bytes: usize,
}

pub struct Kept {
    pub request_digest: [u8; 32],
    pub outcome: Outcome,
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

    pub fn keep(&mut self, key: &Key, outcome: Outcome, now: Instant) {
        self.forget(&key.digest);
        self.bytes += size(&outcome);
        let kept = Kept { request_digest: key.request_digest, outcome, at: now };
        self.by_key.insert(key.digest, kept);
        self.order.push_back((key.digest, now));
        self.expire(now);
    }

    pub fn forget(&mut self, digest: &[u8; 32]) {
        if let Some(kept) = self.by_key.remove(digest) {
            self.bytes -= size(&kept.outcome);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(&(digest, at)) = self.order.front()
            && (now.duration_since(at) >= limits::KEPT_RESULT_TIME
                || self.order.len() > limits::KEPT_RESULTS
                || self.bytes > limits::KEPT_RESULT_BYTES)
        {
            self.order.pop_front();
            if self.by_key.get(&digest).is_some_and(|kept| kept.at == at) {
                self.forget(&digest);
            }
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
    fn results_are_bounded_in_number_size_and_age() {
        let (mut results, now) = (Results::default(), Instant::now());
        for number in 0..=limits::KEPT_RESULTS {
            results.keep(&key(number), Ok("1".into()), now);
        }
        assert!(results.get(&key(0)).is_none() && results.get(&key(1)).is_some());

        results.keep(&key(0), Ok(vec![0; limits::KEPT_RESULT_BYTES].into()), now);
        assert_eq!((results.by_key.len(), results.bytes), (1, limits::KEPT_RESULT_BYTES));

        results.expire(now + limits::KEPT_RESULT_TIME);
        assert_eq!((results.by_key.len(), results.order.len(), results.bytes), (0, 0, 0));
    }
}
