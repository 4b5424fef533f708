//! What the streams hold. It is a stored format, with [`Step`] and the history's notes.

use std::collections::BTreeMap;
use std::io::{BufReader, BufWriter, Read};

use bytes::Bytes;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::error::ClusterError;
use super::nats::MESSAGE_BYTES;
use super::stream::{Stream, Topic};
use crate::json;
use crate::peers::{Address, GatewayId};
use crate::step::Step;

pub const VERSION: u32 = 1;
/// Of a part, and of the steps or notes within an entry.
pub const PAYLOAD_BYTES: usize = MESSAGE_BYTES / 2;
/// What steps may take as text: a million nodes need half of it.
const STEPS_BYTES: u64 = 8 << 30;

#[derive(Serialize, Deserialize)]
pub struct Entry<B = Body> {
    format: u32,
    /// Made when the cluster is founded.
    pub fleet: String,
    pub gateway: GatewayId,
    pub steady_ms: u64,
    pub body: B,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    /// `uptime_ms` tells its sender how old it is.
    Beat {
        uptime_ms: u64,
        address: Address,
    },
    /// `after` is the number of the last entry with steps, on which these were decided.
    Steps {
        serial: u64,
        after: u64,
        steps: Steps,
    },
    Snapshot(Snapshot),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    /// The last entry whose steps it has.
    pub head: u64,
    /// The log goes on behind this message.
    pub position: u64,
    pub steps: Steps,
    /// Of the steps as text.
    pub bytes: u64,
    /// The SHA-256 of each file that the gateways hand to each other, by its name.
    pub secrets: BTreeMap<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Steps {
    Inline(Box<RawValue>),
    /// The numbers of the messages that hold them, gzipped.
    Parts(Vec<u64>),
}

impl<B> Entry<B> {
    pub fn new(fleet: &str, gateway: GatewayId, steady_ms: u64, body: B) -> Self {
        Self { format: VERSION, fleet: fleet.into(), gateway, steady_ms, body }
    }
}

impl<B: Serialize> Entry<B> {
    pub fn encode(&self) -> Bytes {
        json::encode(self)
    }
}

impl<B: DeserializeOwned> Entry<B> {
    pub fn decode(bytes: &[u8]) -> Result<Self, ClusterError> {
        #[derive(Deserialize)]
        struct Stamp {
            format: u32,
        }
        let entry = serde_json::from_slice::<Self>(bytes);
        let stamp = || Some(serde_json::from_slice::<Stamp>(bytes).ok()?.format);
        match entry.as_ref().map(|it| it.format).ok().or_else(stamp) {
            Some(format) if format > VERSION => Err(ClusterError::Lasting(format!(
                "the cluster has format {format}, and this chela reads up to {VERSION}; upgrade chela"
            ))),
            _ => entry.map_err(damaged),
        }
    }
}

fn damaged(cause: impl std::fmt::Display) -> ClusterError {
    ClusterError::Lasting(format!(
        "what NATS holds cannot be read ({:.200}); restore a backup under another --nats-name",
        cause.to_string()
    ))
}

/// Steps on their way to the log.
pub struct Packed {
    gzip: Bytes,
    pub bytes: u64,
}

impl Packed {
    /// It may take seconds, so it has a thread.
    pub async fn new(steps: impl Serialize + Send + 'static) -> Result<Self, ClusterError> {
        let pack = move || -> std::io::Result<Self> {
            let mut writer =
                BufWriter::new(Counted(GzEncoder::new(Vec::new(), Compression::fast()), 0));
            serde_json::to_writer(&mut writer, &steps)?;
            let Counted(encoder, bytes) = writer.into_inner().map_err(|it| it.into_error())?;
            Ok(Self { gzip: encoder.finish()?.into(), bytes })
        };
        tokio::task::spawn_blocking(pack)
            .await
            .map_err(ClusterError::passing)?
            .map_err(ClusterError::passing)
    }

    pub async fn upload(&self, log: &Stream) -> Result<Vec<u64>, ClusterError> {
        let mut numbers = Vec::new();
        for part in self.gzip.chunks(PAYLOAD_BYTES) {
            numbers.push(log.append(Topic::Part, self.gzip.slice_ref(part)).await?);
        }
        Ok(numbers)
    }
}

struct Counted<W>(W, u64);

impl<W: std::io::Write> std::io::Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(bytes).inspect(|written| self.1 += *written as u64)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

impl Steps {
    /// `None` if the log has been trimmed of them.
    pub async fn read(&self, log: &Stream) -> Result<Option<Vec<Step>>, ClusterError> {
        let numbers = match self {
            Self::Inline(text) => {
                return serde_json::from_str(text.get()).map(Some).map_err(damaged);
            }
            Self::Parts(numbers) => numbers,
        };
        let mut gzip = Vec::new();
        for number in numbers {
            let Some(part) = log.get(*number).await? else { return Ok(None) };
            gzip.extend_from_slice(&part.payload);
        }
        let unpack = move || {
            serde_json::from_reader(BufReader::new(
                GzDecoder::new(gzip.as_slice()).take(STEPS_BYTES),
            ))
        };
        let steps = tokio::task::spawn_blocking(unpack).await.map_err(ClusterError::passing)?;
        steps.map(Some).map_err(damaged)
    }
}
