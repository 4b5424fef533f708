//! Learning how a job has ended from a node's list, once a lost link has cut it off from its invoke.

use chela_protocol::commands::Command;
use chela_protocol::commands::jobs::{JobCancel, JobInfo, JobList, JobListResult};
use chela_protocol::methods::{HistoryEntry, InvokeResultParams};
use serde::{Deserialize, Serialize};

use super::ending::Ending;
use crate::limits;

const LIST_BYTES: usize = limits::LARGE_FRAME;
const MOST_JOBS: usize = 256;
/// Of an id, and of the start of a command.
const TEXT_BYTES: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EndedJobs {
    pub(super) node_id: String,
    jobs: Vec<EndedJob>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EndedJob {
    id: String,
    command: String,
    pub ending: Ending,
    pub took_ms: u64,
}

impl EndedJobs {
    /// `None` unless `result` tells of any.
    pub fn in_result(command: &str, result: &InvokeResultParams) -> Option<Self> {
        let text =
            result.payload_json.as_deref().filter(|text| result.ok && text.len() <= LIST_BYTES)?;
        let listed = match command {
            JobList::NAME => serde_json::from_str::<JobListResult>(text).ok()?.jobs,
            JobCancel::NAME => vec![serde_json::from_str(text).ok()?],
            _ => return None,
        };
        let ended = |job: JobInfo| {
            Some(EndedJob {
                ending: Ending::of_job(job.end.as_ref()?),
                // The node's clock may not agree with this one.
                took_ms: job.ended_at_ms?.saturating_sub(job.started_at_ms),
                id: limits::clipped(&job.job_id, TEXT_BYTES).into(),
                command: limits::clipped(&job.command, TEXT_BYTES).into(),
            })
        };
        let jobs = Vec::from_iter(listed.into_iter().filter_map(ended).take(MOST_JOBS));
        (!jobs.is_empty()).then(|| Self { node_id: result.node_id.clone(), jobs })
    }

    pub(super) fn size(&self) -> usize {
        self.jobs.len() * (size_of::<EndedJob>() + 3 * TEXT_BYTES)
    }

    /// Callers choose the ids, so the command must fit too.
    pub(super) fn find(&self, entry: &HistoryEntry) -> Option<&EndedJob> {
        let (id, what) = (entry.job_id.as_ref()?, entry.what.as_ref()?);
        self.jobs.iter().find(|job| job.id == *id && what.starts_with(&job.command))
    }
}
