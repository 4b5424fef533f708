//! chela's addition: runs whose input and output go over a [channel](crate::channel), as bytes.
//!
//! A `system.run` with [`JobParams`] starts one, and [`JobAttach`] follows it. Both directions
//! count their bytes, so a new channel takes up where a cut one left off.

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use super::job_params::{JobParams, RunInput, TerminalSize};
use super::system::RunResult;
use crate::Secret;
use crate::error::NodeError;

/// The input that an operator may have sent beyond what the program has taken.
pub const INPUT_WINDOW: usize = 1024 * 1024;
/// The most data in one message.
pub const MAX_PIECE: usize = 64 * 1024;

commands! {
    JobAttach "system.job.attach" (AttachParams) -> AttachResult, None;
    JobList "system.job.list" (JobListParams) -> JobListResult, None;
    JobCancel "system.job.cancel" (JobIdParams) -> JobInfo, None;
}

wire! {
    open struct AttachParams {
        job_id: String,
        channel: Secret,
        key?: Secret,
        /// The output that the reader already has.
        #[serde(default)]
        from: u64,
        /// Waits for a job that is yet to be started.
        #[serde(default)]
        awaits_start: bool,
    }

    #[derive(Default)]
    open struct AttachResult {
        /// Why the node could not join the channel.
        not_joined?: String,
    }

    open struct JobListParams {}

    open struct JobListResult {
        jobs: Vec<JobInfo>,
        /// What a terminal should run. Absent where the node has no terminals.
        shell?: Vec<String>,
    }

    open struct JobIdParams {
        job_id: String,
    }

    open struct JobInfo {
        job_id: String,
        /// The start of it.
        command: String,
        input?: RunInput,
        started_at_ms: u64,
        /// Whether the operator who started it follows it now.
        attached: bool,
        output_bytes: u64,
        ended_at_ms?: u64,
        end?: JobEnd,
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum JobEnd {
    /// Without its output.
    Result(RunResult),
    Error(NodeError),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum NodeNote {
    /// The channel works, and the job is awaited.
    Ready,
    /// The job is there, and has been sent so much input.
    Began(u64),
    /// The program has taken so much input.
    Taken(u64),
    /// So many bytes of output are no longer kept.
    Skipped(u64),
    /// Background children hold the output, and what they write from here on is discarded.
    LeftOpen,
    /// Follows the last of the output.
    Ended(JobEnd),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum OperatorNote {
    /// The reader has taken so much output.
    Taken(u64),
    InputEnded,
    Resized(TerminalSize),
    /// The operator's terminal has gone.
    HungUp,
    /// The operator has the end, so the node can forget the job.
    Done,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Stdin = 0,
    Stdout = 1,
    Stderr = 2,
}

/// One message of a job's channel: a stream's number and its bytes, or `!` and a note as JSON.
#[derive(Debug)]
pub enum Message<'a, N> {
    Data(Stream, &'a [u8]),
    Note(N),
}

impl<'a, N: Serialize + DeserializeOwned> Message<'a, N> {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Data(stream, bytes) => [&[*stream as u8][..], bytes].concat(),
            Self::Note(note) => [b"!", &*serde_json::to_vec(note).unwrap_or_default()].concat(),
        }
    }

    /// `None` is a message that this release does not know, and that is to be passed over.
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        match message.split_first()? {
            (0, bytes) => Some(Self::Data(Stream::Stdin, bytes)),
            (1, bytes) => Some(Self::Data(Stream::Stdout, bytes)),
            (2, bytes) => Some(Self::Data(Stream::Stderr, bytes)),
            (b'!', json) => serde_json::from_slice(json).ok().map(Self::Note),
            _ => None,
        }
    }
}
