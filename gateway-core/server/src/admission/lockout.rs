//! Stops an address from guessing at the shared secret.

use std::collections::HashMap;
use std::net::IpAddr;

use crate::network::network_of;

const FAILURES: u32 = 10;
const WINDOW_MS: u64 = 60 * 1000;
const LOCKOUT_MS: u64 = 5 * 60 * 1000;
/// Beyond this many addresses, all further ones share one count.
const ADDRESSES: usize = 10_000;

#[derive(Debug, Default)]
pub struct Lockout(HashMap<Option<IpAddr>, Tally>);

#[derive(Debug)]
struct Tally {
    failures: u32,
    ends_at_ms: u64,
}

impl Lockout {
    fn key(&self, address: IpAddr) -> Option<IpAddr> {
        let own = Some(network_of(address));
        own.filter(|_| self.0.len() < ADDRESSES || self.0.contains_key(&own))
    }

    /// How much longer `address` is locked out.
    pub fn remaining_ms(&self, address: IpAddr, now_ms: u64) -> Option<u64> {
        let tally = self.0.get(&self.key(address)).filter(|tally| tally.failures >= FAILURES)?;
        tally.ends_at_ms.checked_sub(now_ms).filter(|left| *left > 0)
    }

    pub fn count_failure(&mut self, address: IpAddr, now_ms: u64) {
        let first = || Tally { failures: 0, ends_at_ms: now_ms.saturating_add(WINDOW_MS) };
        let tally = self.0.entry(self.key(address)).or_insert_with(first);
        if now_ms >= tally.ends_at_ms {
            *tally = first();
        }
        tally.failures = tally.failures.saturating_add(1);
        if tally.failures == FAILURES {
            tally.ends_at_ms = now_ms.saturating_add(LOCKOUT_MS);
            tracing::warn!("{address} failed {FAILURES} logins, and is locked out for 5 minutes");
        }
    }

    pub fn expire(&mut self, now_ms: u64) {
        self.0.retain(|_, tally| now_ms < tally.ends_at_ms);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn address(number: u32) -> IpAddr {
        Ipv4Addr::from_bits(number).into()
    }

    #[test]
    fn ten_failures_in_a_minute_lock_one_address_for_five() {
        let mut lockout = Lockout::default();
        (0..9).for_each(|_| lockout.count_failure(address(1), 0));
        (0..9).for_each(|_| lockout.count_failure(address(1), WINDOW_MS));
        assert_eq!(lockout.remaining_ms(address(1), WINDOW_MS), None);
        lockout.count_failure(address(1), WINDOW_MS);
        assert_eq!(lockout.remaining_ms(address(1), WINDOW_MS), Some(LOCKOUT_MS));
        assert_eq!(lockout.remaining_ms(address(2), WINDOW_MS), None);
        assert_eq!(lockout.remaining_ms(address(1), WINDOW_MS + LOCKOUT_MS), None);
    }

    #[test]
    fn many_addresses_neither_grow_the_table_nor_escape_it() {
        let mut lockout = Lockout::default();
        (0..20_000).for_each(|number| lockout.count_failure(address(number), 0));
        assert_eq!(lockout.0.len(), ADDRESSES + 1);
        assert!(lockout.remaining_ms(address(30_000), 1).is_some());
    }
}
