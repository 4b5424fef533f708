//! The thread that has the database.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use chela_protocol::error::ErrorShape;

use super::batch::Failure;
use super::database::Database;
use super::queue::{Asked, Paid, Queue};
use crate::json;

/// Between batches. A kill can lose about this much.
const PAUSE: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const EXPIRE_EVERY: Duration = Duration::from_secs(60 * 60);
/// In one transaction, which bounds its log, and the work that a full disk wastes.
const BATCH_NOTES: usize = 4096;

/// What a failure leaves for the next try. It keeps its room in the queue.
#[derive(Default)]
struct Unwritten {
    notes: VecDeque<Paid>,
    lost: u64,
}

pub fn run(mut database: Database, queue: &Queue, steady_ms: impl Fn() -> u64) {
    let (mut unwritten, mut is_failing) = (Unwritten::default(), false);
    let (mut pause, mut next_expiry) = (Duration::ZERO, Instant::now());
    loop {
        let patience = next_expiry.saturating_duration_since(Instant::now());
        let work =
            queue.take(pause, if is_failing { Duration::ZERO } else { patience }, is_failing);
        unwritten.notes.extend(work.notes);
        unwritten.lost += work.lost;
        let now_ms = steady_ms();
        let mut expired = Ok(());
        if Instant::now() >= next_expiry {
            next_expiry = Instant::now() + EXPIRE_EVERY;
            expired = database.expire(now_ms);
        }
        let written = unwritten.write(&mut database, now_ms).and(expired);
        let path = database.path.display();
        match (&written, is_failing) {
            (Err(error), false) => tracing::error!("cannot write {path}: {error}; check the disk"),
            (Ok(()), true) => tracing::info!("{path} is being written again"),
            _ => {}
        }
        is_failing = written.is_err();
        pause = if is_failing { RETRY_PAUSE } else { PAUSE };

        let missing = unwritten.notes.len() as u64 + unwritten.lost;
        for Asked { mut query, answer, .. } in work.queries {
            answer.answer(match database.page(&mut query, now_ms) {
                Ok(mut page) => {
                    let all = page.unrecorded.unwrap_or(0).saturating_add(missing);
                    page.unrecorded = (all > 0).then_some(all);
                    Ok(json::encode(&page))
                }
                Err(error) => Err(ErrorShape::unavailable(format!(
                    "the gateway cannot read its history: {error}; check its disk"
                ))),
            });
        }
        if work.is_last {
            if missing > 0 {
                tracing::error!("{missing} records never reached {path}");
            }
            drop(database);
            queue.is_whole.store(missing == 0, std::sync::atomic::Ordering::SeqCst);
            return queue.drained.notify_one();
        }
    }
}

impl Unwritten {
    fn write(&mut self, database: &mut Database, now_ms: u64) -> Result<(), Failure> {
        loop {
            let batch = Vec::from_iter(self.notes.iter().take(BATCH_NOTES).map(|paid| &paid.note));
            database.write(&batch, self.lost, now_ms)?;
            self.notes.drain(..batch.len());
            self.lost = 0;
            if self.notes.is_empty() {
                self.notes = VecDeque::new();
                return Ok(());
            }
        }
    }
}
