//! A message while it arrives: its bytes, and its room.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::ending::{ReadEnd, object};
use super::pace::{GLANCE, Pace};
use crate::intake::{Room, Tier, Turn};
use crate::limits;
use crate::outbox::Close;
use crate::shares::Account;

/// What a reader needs from its connection.
#[derive(Clone, Copy)]
pub struct Intake<'a> {
    pub most_bytes: usize,
    pub stall: Duration,
    /// Absent before `connect`, where the lobby is the bound.
    pub room: Option<(&'a Room, &'a Account)>,
    /// Set at each sign of life.
    pub heard: &'a AtomicBool,
}

#[derive(Default)]
pub struct Message<'a> {
    pub bytes: Vec<u8>,
    pub turn: Turn<'a>,
    pub(super) has_begun: bool,
    pub(super) is_binary: bool,
    pub(super) pace: Pace,
    idle_frames: usize,
    /// So many of the bytes are known to be UTF-8.
    checked: usize,
}

impl<'a> Message<'a> {
    /// A message of a channel, which is read into the room of `buffer`.
    pub fn binary(mut buffer: Vec<u8>) -> Self {
        buffer.clear();
        Self { bytes: buffer, is_binary: true, ..Self::default() }
    }

    /// Counts a frame that adds nothing, and so is not bounded by the message's size.
    pub(super) fn count_idle_frame(&mut self) -> Result<(), ReadEnd> {
        self.idle_frames += 1;
        if self.idle_frames > limits::IDLE_FRAMES {
            return Err(object(Close::POLICY, "too many frames without content"));
        }
        Ok(())
    }

    /// Until the message is whole, it may end within a character.
    pub(super) fn check_text(&mut self, is_whole: bool) -> Result<(), ReadEnd> {
        if self.is_binary {
            return Ok(());
        }
        match str::from_utf8(&self.bytes[self.checked..]) {
            Ok(_) => self.checked = self.bytes.len(),
            Err(cut) if cut.error_len().is_none() && !is_whole => self.checked += cut.valid_up_to(),
            Err(_) => return Err(object(Close::NOT_UTF8, "a text frame must be UTF-8")),
        }
        Ok(())
    }

    pub(super) async fn make_room(
        &mut self,
        more: usize,
        is_whole: bool,
        intake: Intake<'a>,
    ) -> Result<(), ReadEnd> {
        let total = self.bytes.len() + more;
        if intake.room.is_some() && total > self.turn.covered() {
            Box::pin(self.wait_for_turn(total, is_whole, intake)).await?;
            self.pace = Pace::default();
        }
        if total <= self.bytes.capacity() {
            return Ok(());
        }
        let most = if intake.room.is_some() { self.turn.covered() } else { intake.most_bytes };
        let wanted = if is_whole { total } else { (2 * total).min(most) };
        let reserved = self.bytes.try_reserve_exact(wanted - self.bytes.len());
        reserved.map_err(|_| object(Close::TRY_LATER, "out of memory"))
    }

    async fn wait_for_turn(
        &mut self,
        total: usize,
        is_whole: bool,
        intake: Intake<'a>,
    ) -> Result<(), ReadEnd> {
        let (held, since) = (self.turn.tier(), Instant::now());
        let mut grown = pin!(self.turn.grow(intake.room.ok_or(ReadEnd::Lost)?, total, is_whole));
        loop {
            // The silence is ours, not the peer's.
            intake.heard.store(true, Relaxed);
            if let Ok(grown) = timeout(GLANCE, &mut grown).await {
                return grown.ok_or(ReadEnd::Lost);
            }
            if held.is_some_and(Tier::is_pressed) && since.elapsed() >= intake.stall {
                return Err(object(Close::TRY_LATER, "no room for the rest of a message"));
            }
        }
    }
}
