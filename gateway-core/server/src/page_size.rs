//! How much of the fleet goes into one frame.

use serde::Serialize;

use crate::limits;

/// For all of a frame but its rows: a request's id with every byte escaped, a cursor and the keys.
const ENVELOPE_BYTES: usize = 8 * limits::NAME_BYTES;

/// The bytes for rows. One frame leaves its reader well short of being behind.
pub fn room(max_payload: usize) -> usize {
    max_payload.min(limits::BEHIND / 2).saturating_sub(ENVELOPE_BYTES)
}

/// The bytes that `row` takes in a list.
pub fn of(row: &impl Serialize) -> usize {
    struct Count(usize);

    impl std::io::Write for Count {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let mut count = Count(",".len());
    // Wire types have only string keys, so they always serialise.
    let _ = serde_json::to_writer(&mut count, row);
    count.0
}
