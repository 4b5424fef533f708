//! The limits that are not settings. docs/gateway.md has the table of all of them.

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

/// A frame above this size is parsed off the event loop.
pub const INLINE_FRAME: usize = 128 * 1024;
/// Only [`LARGE_FRAMES`] frames above this size are read at a time, one for each device.
pub const LARGE_FRAME: usize = MIB;
pub const LARGE_FRAMES: usize = 8;
/// A frame that has begun may pause for this long, and must otherwise keep up the rate below.
pub const FRAME_STALL: Duration = Duration::from_secs(30);
pub const FRAME_BYTES_PER_SECOND: u64 = 4096;
/// Progress chunks of one node that callers have yet to take.
pub const UNREAD_CHUNKS: usize = 256;

/// A reader with this much unread is behind: it misses events that a later one supersedes.
pub const BEHIND: usize = MIB;
/// Unread bytes of all readers together, beyond which those that are behind are closed.
pub const ALL_BUFFERED: usize = 256 * MIB;

/// Local operators get these beyond `max_connections`, so that the owner can see what is going on.
pub const OWNER_CONNECTIONS: usize = 16;
pub const UNAUTHENTICATED_PER_ADDRESS: usize = 128;
pub const CONNECTIONS_PER_DEVICE: usize = 256;
pub const DEVICE_REQUESTS: usize = 1024;
pub const DEVICE_REQUESTS_PER_ADDRESS: usize = 256;
pub const SETUP_CODES: usize = 1024;
pub const SETUP_CODE_MS: u64 = 10 * 60 * 1000;

pub const INVOKES: usize = 32_768;
pub const INVOKES_PER_NODE: usize = 1024;
pub const KEPT_RESULTS: usize = 4096;
pub const KEPT_RESULT_BYTES: usize = 32 * MIB;
pub const KEPT_RESULT_TIME: Duration = Duration::from_secs(300);

pub const APPROVALS: usize = 4096;
pub const ONE_APPROVAL_BYTES: usize = MIB;
/// Of all approvals together, so that their list fits in a frame.
pub const APPROVAL_BYTES: usize = 16 * MIB;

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
