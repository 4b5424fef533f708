//! What has happened, and what that makes of its row. Nothing here does I/O.
//!
//! One row follows a command all the way: the try that the node put off, the request for approval,
//! the answer, the run and each repeat of its key. A handle finds the row again, after a restart too.

use chela_protocol::commands::system::ApprovalDecision;
use chela_protocol::error::NodeErrorCode;
use chela_protocol::methods::{HistoryEntry, HistoryStatus as Status};
use chela_protocol::origin::Actor;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::ending::Ending;
use super::jobs::EndedJobs;
use crate::peers::GatewayId;

/// How soon after a try that needed one a request for approval counts as the same command.
const ASKS_WITHIN_MS: u64 = 60 * 1000;
/// How long the repeat of a run that has ended is taken for the node's replay of it.
const REPLAYS_WITHIN_MS: u64 = 60 * 60 * 1000;
/// What a note takes in memory besides its texts, of which the names are the longest.
const NOTE_BYTES: usize = 1024;

pub type Handle = [u8; 16];

pub fn handle(parts: &[&str]) -> Handle {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let whole = hash.finalize();
    std::array::from_fn(|place| whole[place])
}

/// Whose records these are. Operators without a key can connect under any name, so they are one.
pub fn holder(operator: &Actor) -> &str {
    operator.device_id.as_deref().unwrap_or_default()
}

/// What a try and the request for approval that follows it have in common.
fn handle_of_try(entry: &HistoryEntry) -> Handle {
    let what = entry.what.as_deref().unwrap_or_default();
    handle(&["try", holder(&entry.operator), &entry.node_id, what])
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    Started(Handle, Box<HistoryEntry>),
    Ended(Handle, End),
    /// The gateway did not pass it on.
    Refused(Box<HistoryEntry>),
    Asked(Handle, Box<HistoryEntry>),
    Answered(Handle, Box<Answer>),
    /// It may concern any number of rows: see [`Row::settled`].
    JobsEnded(EndedJobs),
    /// How the invokes that this gateway of a cluster had under way have ended is not known.
    GatewayLost(GatewayId),
    /// A row of the single gateway that a cluster was made from, and its steady time.
    Restored(Box<Row>, u64),
    #[serde(skip)]
    Shipped(Box<Shipment>),
}

/// One entry of a cluster's history, whose notes are stored all together or not at all.
#[derive(Debug, Clone)]
pub struct Shipment {
    pub position: u64,
    pub gateway: GatewayId,
    pub steady_ms: u64,
    pub notes: Vec<Note>,
    pub lost: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct End {
    pub ending: Ending,
    pub at_ms: u64,
    /// Whether the node would answer a repeat of the key without running anything.
    pub runs_once: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Answer {
    pub decision: Option<ApprovalDecision>,
    pub by: Option<Actor>,
    pub at_ms: u64,
}

/// A new one has the id 0.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Row {
    /// Absent once nothing more can happen to it.
    pub handle: Option<Handle>,
    pub entry: HistoryEntry,
}

impl Note {
    pub fn size(&self) -> usize {
        let entry = match self {
            Self::Started(_, entry) | Self::Refused(entry) | Self::Asked(_, entry) => entry,
            Self::Restored(row, _) => &row.entry,
            Self::Shipped(it) => {
                return NOTE_BYTES + it.notes.iter().map(Self::size).sum::<usize>();
            }
            Self::Ended(..) | Self::GatewayLost(_) => return NOTE_BYTES / 4,
            Self::Answered(..) => return NOTE_BYTES,
            Self::JobsEnded(jobs) => return NOTE_BYTES + jobs.size(),
        };
        let texts = [&entry.what, &entry.cwd].into_iter().flatten();
        let names = entry.env_names.iter().flatten().map(|name| name.len() + size_of::<String>());
        NOTE_BYTES + texts.map(String::len).chain(names).sum::<usize>()
    }

    /// The row to store, if there is anything to change. `find` gives the newest with a handle.
    pub fn apply<E>(
        &self,
        find: impl Fn(&Handle) -> Result<Option<Row>, E>,
    ) -> Result<Option<Row>, E> {
        let new = |handle, entry: &HistoryEntry| Row { handle, entry: entry.clone() };
        Ok(match self {
            Self::Started(handle, entry) => {
                let earlier = find(handle)?.and_then(|row| row.started(entry));
                Some(earlier.unwrap_or_else(|| new(Some(*handle), entry)))
            }
            Self::Ended(handle, end) => find(handle)?.map(|row| row.ended(end)),
            Self::Refused(entry) => Some(new(None, entry)),
            Self::Asked(handle, entry) => match find(handle)? {
                // Each start tells again of the requests that the gateway has stored.
                Some(mut row) if row.entry.status == Status::Unknown && row.entry.tries == 0 => {
                    row.entry.status = Status::Waiting;
                    Some(row)
                }
                Some(_) => None,
                None => {
                    let is_recent = |row: &Row| {
                        row.entry
                            .ended_at_ms
                            .is_some_and(|at| entry.at_ms.abs_diff(at) <= ASKS_WITHIN_MS)
                    };
                    let mut row = new(Some(*handle), entry);
                    if let Some(Row { entry: tried, .. }) =
                        find(&handle_of_try(entry))?.filter(is_recent)
                    {
                        (row.entry.id, row.entry.at_ms) = (tried.id, tried.at_ms);
                    }
                    Some(row)
                }
            },
            Self::Answered(handle, answer) => find(handle)?.and_then(|row| row.answered(answer)),
            Self::Restored(row, _) => {
                Some(new(row.handle, &HistoryEntry { id: 0, ..row.entry.clone() }))
            }
            Self::JobsEnded(_) | Self::GatewayLost(_) | Self::Shipped(_) => None,
        })
    }
}

impl Row {
    /// `None` if `run` deserves a row of its own.
    fn started(mut self, run: &HistoryEntry) -> Option<Self> {
        let entry = &mut self.entry;
        if entry.tries == 0 {
            let cwd = entry.cwd.take();
            *entry = HistoryEntry { id: entry.id, at_ms: entry.at_ms, cwd, ..run.clone() };
            return Some(self);
        }
        entry.tries = entry.tries.saturating_add(1);
        if matches!(entry.status, Status::Running | Status::Unknown) {
            (entry.status, entry.code, entry.ended_at_ms) = (Status::Running, None, None);
            return Some(self);
        }
        let is_replay =
            entry.ended_at_ms.is_some_and(|at| run.at_ms.abs_diff(at) <= REPLAYS_WITHIN_MS);
        is_replay.then_some(self)
    }

    pub fn ended(mut self, End { ending, at_ms, runs_once }: &End) -> Self {
        let entry = &mut self.entry;
        if entry.status != Status::Running {
            return self;
        }
        // A node that has no room for a repeat has said nothing about the first try.
        let is_put_off =
            entry.tries > 1 && ending.code.as_deref() == Some(NodeErrorCode::Busy.as_str());
        entry.status = if is_put_off { Status::Unknown } else { ending.status.clone() };
        (entry.exit_code, entry.code) = (ending.exit_code, ending.code.clone());
        entry.ended_at_ms = (entry.status != Status::Unknown).then_some(*at_ms);
        self.handle = match entry.status {
            Status::NeedsApproval => {
                entry.started_at_ms = None;
                Some(handle_of_try(entry))
            }
            Status::Unknown => self.handle,
            Status::Ok | Status::Failed if *runs_once => self.handle,
            _ => None,
        };
        self
    }

    /// For a row whose end is unknown. `None` if its job is not among `jobs`.
    pub fn settled(mut self, jobs: &EndedJobs) -> Option<Self> {
        let job = jobs.find(&self.entry)?;
        let at_ms = self.entry.started_at_ms?.saturating_add(job.took_ms);
        let end = End { ending: job.ending.clone(), at_ms, runs_once: true };
        self.entry.status = Status::Running;
        Some(self.ended(&end))
    }

    fn answered(mut self, Answer { decision, by, at_ms }: &Answer) -> Option<Self> {
        let entry = &mut self.entry;
        let status = match (decision, by) {
            (None, _) => Status::Expired,
            (Some(ApprovalDecision::Deny), None) => Status::Withdrawn,
            (Some(ApprovalDecision::Deny), Some(_)) => Status::Denied,
            (Some(_), _) => Status::Approved,
        };
        if entry.tries > 0 || entry.status == status {
            return None;
        }
        match status {
            Status::Approved => (entry.decision, entry.approver) = (*decision, by.clone()),
            Status::Denied => (entry.decision, entry.denied_by) = (*decision, by.clone()),
            _ => {}
        }
        entry.ended_at_ms = (status != Status::Approved).then_some(*at_ms);
        entry.status = status;
        Some(self)
    }
}
