//! How fast a message that has begun must arrive.
//!
//! A slow link is no offence. A message is hurried only when others wait for its room, that room as
//! a whole is hardly moving, and the part of it that slow messages may keep is taken.

use std::io;
use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::ending::{ReadEnd, object};
use crate::intake::Turn;
use crate::limits::{FRAME_BYTES_PER_SECOND, PRESSED_BYTES_PER_SECOND};
use crate::outbox::Close;

/// How often a message that stands still looks at whether others wait for its room.
pub const GLANCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pace {
    /// When the message began, or got its turn.
    since: Option<Instant>,
    pressed: Option<Pressed>,
}

/// When others were seen to wait, and the bytes that the message and its tier had had by then.
#[derive(Clone, Copy)]
struct Pressed {
    since: Instant,
    own: u64,
    all: u64,
}

fn time_for(bytes: u64, rate: u64) -> Duration {
    Duration::from_millis(bytes.saturating_mul(1000) / rate)
}

impl Pace {
    /// Waits for `read`, for as long as a message with `received` bytes may take.
    pub async fn keep<T>(
        &mut self,
        (received, turn): (usize, &mut Turn<'_>),
        stall: Duration,
        read: impl Future<Output = io::Result<T>>,
    ) -> Result<T, ReadEnd> {
        let (mut read, began, received) = (pin!(read), Instant::now(), received as u64);
        let earned = *self.since.get_or_insert(began) + time_for(received, FRAME_BYTES_PER_SECOND);
        let (mut deadline, mut now) = (earned.min(began) + stall, began);
        loop {
            if self.must_give_way((received, turn), (began, now), stall / 3) {
                deadline = now;
            }
            if let Ok(outcome) = timeout_at(deadline.min(now + GLANCE), &mut read).await {
                return Ok(outcome?);
            }
            now = Instant::now();
            if now >= deadline {
                return Err(object(Close::POLICY, "a frame came too slowly"));
            }
        }
    }

    fn must_give_way(
        &mut self,
        (own, turn): (u64, &mut Turn<'_>),
        (last_read, now): (Instant, Instant),
        grace: Duration,
    ) -> bool {
        let Some(tier) = turn.tier().filter(|tier| tier.is_pressed()) else {
            self.pressed = None;
            return false;
        };
        let afresh = Pressed { since: now, own, all: tier.received() };
        let then = *self.pressed.get_or_insert(afresh);
        let earned = |bytes| then.since + time_for(bytes, PRESSED_BYTES_PER_SECOND);
        if now < earned(own - then.own).min(last_read.max(then.since)) + grace {
            return false;
        }
        // Many behind one uplink are each slow, and closing some would make that no faster.
        if now <= earned(afresh.all - then.all) {
            self.pressed = Some(afresh);
            return false;
        }
        !turn.may_be_slow()
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use chela_protocol::DEFAULT_MAX_PAYLOAD;

    use super::*;
    use crate::intake::Room;
    use crate::shares::{Account, Party};

    /// How many of `count` frames that fill the room are closed within a minute, while one more waits.
    async fn closed(count: u64, size: usize, bytes_per_second: usize) -> usize {
        let room = Room::new(DEFAULT_MAX_PAYLOAD);
        let accounts = Vec::from_iter((0..=count).map(|it| Account::new(Party::Connection(it))));
        let mut frames = Vec::new();
        for account in &accounts[1..] {
            let mut turn = Turn::default();
            turn.grow((&room, account), size, true).await.unwrap();
            frames.push((Pace::default(), turn));
        }
        let mut last = Turn::default();
        let waiting = pin!(last.grow((&room, &accounts[0]), size, true));
        assert!(waiting.poll(&mut Context::from_waker(Waker::noop())).is_pending());

        let (start, grace) = (Instant::now(), Duration::from_secs(10));
        for second in 0..60 {
            let (now, own) =
                (start + Duration::from_secs(second), second * bytes_per_second as u64);
            frames.retain_mut(|(pace, turn)| !pace.must_give_way((own, turn), (now, now), grace));
            frames.iter().for_each(|(_, turn)| turn.count_received(bytes_per_second));
        }
        count as usize - frames.len()
    }

    #[tokio::test]
    async fn slow_frames_give_way_only_as_far_as_others_need() {
        assert_eq!(closed(2, 25 << 20, 100_000).await, 0, "fast enough");
        assert_eq!(closed(8, 2 << 20, 16_000).await, 0, "one uplink, shared");
        assert_eq!(closed(2, 25 << 20, 5000).await, 1, "the largest frame, on a poor link");
        assert_eq!(closed(8, 2 << 20, 5000).await, 4, "half of the room");
    }
}
