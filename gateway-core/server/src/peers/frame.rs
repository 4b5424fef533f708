//! What one NATS message between two gateways holds.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
const HEAD_BYTES: usize = 34;

/// Names one run of one gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct GatewayId(pub(super) u64);

impl GatewayId {
    pub fn random() -> Self {
        Self(uuid::Uuid::new_v4().as_u64_pair().1)
    }
}

impl fmt::Display for GatewayId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for GatewayId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

impl From<GatewayId> for String {
    fn from(id: GatewayId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for GatewayId {
    type Error = ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

pub struct Letter {
    /// Without one, it is for all.
    pub to: Option<GatewayId>,
    pub bytes: Bytes,
}

/// The gateway that opened a pipe, and its count of them.
pub type PipeId = (GatewayId, u64);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Open = 0,
    /// A piece of a message, and more follow.
    Piece = 1,
    LastPiece = 2,
    /// Only the head.
    Alive = 3,
    Close = 4,
}

pub struct Head {
    pub kind: Kind,
    pub pipe: PipeId,
    /// Counts the frames in one direction, so that a lost one is noticed.
    pub number: u64,
    /// How much of the other direction has been read.
    pub taken: u64,
}

impl Head {
    pub fn with(&self, data: &[&[u8]]) -> Bytes {
        let mut bytes =
            Vec::with_capacity(HEAD_BYTES + data.iter().map(|it| it.len()).sum::<usize>());
        bytes.put_slice(&[VERSION, self.kind as u8]);
        [self.pipe.0.0, self.pipe.1, self.number, self.taken]
            .into_iter()
            .for_each(|it| bytes.put_u64(it));
        data.iter().for_each(|it| bytes.put_slice(it));
        bytes.into()
    }

    /// Leaves the data in `bytes`.
    pub fn take(bytes: &mut Bytes) -> Option<Self> {
        if bytes.len() < HEAD_BYTES || bytes.get_u8() != VERSION {
            return None;
        }
        let kinds = [Kind::Open, Kind::Piece, Kind::LastPiece, Kind::Alive, Kind::Close];
        let kind = *kinds.get(usize::from(bytes.get_u8()))?;
        let [opener, serial, number, taken] = [(); 4].map(|()| bytes.get_u64());
        Some(Self { kind, pipe: (GatewayId(opener), serial), number, taken })
    }
}
