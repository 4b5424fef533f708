//! The limits that are not settings. docs/reference/gateway.md has the table of all of them.
//!
//! A "share" is the most that one party gets. All together hold less than twice as much.

use std::time::Duration;

use chela_protocol::access::Scope;
use chela_protocol::error::{DetailCode, ErrorShape};

const MIB: usize = 1024 * 1024;

/// Arrays and objects within each other, in one frame.
pub const NESTING: usize = 64;
/// JSON values in one frame. Parsed, a value takes up to 30 times the room of its text.
pub const VALUES: usize = 250_000;
/// Bytes in an id, a key or a name.
pub const NAME_BYTES: usize = 256;
/// Entries in each list that `connect` declares.
pub const CLAIMS: usize = 256;
const SCOPES: usize = 32;
const SCOPE_BYTES: usize = 64;

/// What a parsed JSON value takes besides its text.
pub const VALUE_BYTES: usize = 64;

/// A frame up to this size is read at once: 160 MiB if 20,000 connections all stop in one.
pub const SMALL_FRAME: usize = 8 * 1024;
/// A frame above this size is parsed off the event loop.
pub const INLINE_FRAME: usize = 128 * 1024;
pub const LARGE_FRAME: usize = MIB;
/// Room for the frames being received that are larger than each of those three: 96 MiB in all.
pub const FRAME_ROOM: [usize; 3] = [8 * MIB, 24 * MIB, 64 * MIB];
/// Frames between small and large that one party may be sending: 2 MiB.
pub const MEDIUM_FRAMES_OF_ONE: usize = 2;
/// Large frames at a time, of which a party has one.
pub const LARGE_FRAMES: usize = 8;
/// The rate that a frame must keep up, and the rate of all in its room while others wait for that.
pub const FRAME_BYTES_PER_SECOND: u64 = 4096;
pub const PRESSED_BYTES_PER_SECOND: u64 = 64 * 1024;
/// Empty fragments, pings and pongs within one message, or before `connect`.
pub const IDLE_FRAMES: usize = 1024;
/// A party that has had the event loop for this long lets all others go first.
pub const WORK_TURN: Duration = Duration::from_millis(1);
/// Progress chunks of one node that callers have yet to take.
pub const UNREAD_CHUNKS: usize = 256;
/// A connection with this many answers waiting for the disk is not read until they have gone.
pub const UNSYNCED_ANSWERS: usize = 64;

/// A reader with this much unread is behind: it misses events that a later one supersedes.
pub const BEHIND: usize = MIB;
/// The share of invokes that nodes have yet to read, unless `max_payload` needs more.
pub const UNSENT_INVOKE_BYTES: usize = 32 * MIB;
/// The share of answers that are owed. Each takes its id and [`OWED_ANSWER_BYTES`].
pub const OWED_BYTES: usize = 8 * MIB;
pub const OWED_ANSWER_BYTES: usize = 192;

/// Local operators get these beyond `max_connections`, so that the owner can see what is going on.
pub const OWNER_CONNECTIONS: usize = 16;
pub const UNAUTHENTICATED_PER_ADDRESS: usize = 128;
pub const CONNECTIONS_PER_DEVICE: usize = 256;
pub const DEVICE_REQUESTS: usize = 1024;
pub const DEVICE_REQUESTS_PER_ADDRESS: usize = 256;
/// A share.
pub const SETUP_CODES: usize = 1024;
pub const SETUP_CODE_MS: u64 = 10 * 60 * 1000;

/// Shares. An invoke takes under 1.5 KiB with the longest names, so 96 MiB at the very most.
pub const INVOKES: usize = 32_768;
pub const INVOKES_PER_NODE: usize = 1024;
/// A share. A channel takes two descriptors, and up to 400 KiB under TLS: 100 MiB in all.
pub const CHANNELS: usize = 128;
/// The time in which both ends of a channel must join.
pub const TICKET_TIME: Duration = Duration::from_secs(30);
/// How long an invoke without a deadline can be cancelled after its node's link has ended.
pub const STRAY_TIME: Duration = Duration::from_secs(24 * 60 * 60);
pub const KEPT_RESULTS: usize = 4096;
pub const KEPT_RESULT_BYTES: usize = 32 * MIB;
pub const KEPT_RESULT_TIME: Duration = Duration::from_secs(300);

/// A share.
pub const APPROVALS: usize = 4096;
pub const ONE_APPROVAL_BYTES: usize = MIB;
/// A share, as held in memory. Twice this fits in a frame, and so does their list.
pub const APPROVAL_BYTES: usize = 12 * MIB;

/// A share of the history that waits for the disk: 16,000 short commands, and under 32 MiB for all.
pub const UNWRITTEN_HISTORY: usize = 16 * MIB;
/// A share of the queries that wait, each counted with its largest answer: under 8 MiB for all.
pub const HISTORY_QUERIES: usize = 4 * MIB;

/// A share of the tools and skills of all nodes, so under 64 MiB. One node's take 1.6 MiB at most.
pub const PUBLISHED_BYTES: usize = 32 * MIB;
/// What a tool or a skill takes besides its text.
pub const PUBLISHED_ITEM_BYTES: usize = 512;

/// The refusal of a request that can never fit.
pub fn exceeded(limit: &str, message: impl Into<String>) -> ErrorShape {
    ErrorShape::invalid_request(message).because(DetailCode::LimitExceeded).with_reason(limit)
}

/// The refusal of a request for which there is no room now.
pub fn full(limit: &str, most: usize) -> ErrorShape {
    ErrorShape::unavailable(format!("too many {limit} (the limit is {most}); try again later"))
        .because(DetailCode::LimitExceeded)
        .with_reason(limit)
        .worth_retrying()
}

/// The refusal of a party that holds all that it may of a pool.
pub fn share_used(limit: &str) -> ErrorShape {
    ErrorShape::unavailable(format!("this client has used its share of {limit}; try again later"))
        .because(DetailCode::LimitExceeded)
        .with_reason(limit)
        .worth_retrying()
}

/// Checks an id, a key or a name.
pub fn check_name(field: &str, text: &str) -> Result<(), ErrorShape> {
    if (1..=NAME_BYTES).contains(&text.len()) {
        return Ok(());
    }
    Err(ErrorShape::invalid_request(format!("`{field}` must have 1 to {NAME_BYTES} bytes")))
}

/// Scopes are stored and shown to an approver before the device is trusted.
pub fn check_scopes(scopes: &[Scope]) -> Result<(), ErrorShape> {
    let is_name = |name: &str| {
        let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        (1..=SCOPE_BYTES).contains(&name.len()) && name.bytes().all(fits)
    };
    if scopes.len() <= SCOPES && scopes.iter().map(Scope::as_str).all(is_name) {
        return Ok(());
    }
    Err(ErrorShape::invalid_request(format!(
        "`scopes` must be at most {SCOPES} names like operator.read, of up to {SCOPE_BYTES} bytes"
    )))
}

/// The start of `text`, for quoting what may be as large as a frame.
pub fn clipped(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}
