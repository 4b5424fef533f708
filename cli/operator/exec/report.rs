//! How a run ended on each node: exit codes, JSON and the summary.

use std::collections::HashMap;
use std::time::Duration;

use chela_operator::exec::Exit;
use chela_operator::{Error, nodes};
use chela_protocol::methods::NodeInfo;
use serde::Serialize;

use super::console::Kept;
use crate::operator::exit_codes::{FAILED, INTERRUPTED, NOT_STARTED, REFUSED, TIMED_OUT};
use crate::operator::show;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Status {
    Ok,
    /// The program ran, and did not exit with 0.
    Failed,
    NotStarted,
    TimedOut,
    Refused,
    Cancelled,
    /// The program may have run.
    Unknown,
    Error,
    Skipped,
    /// It runs on as a job.
    Started,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report<'a> {
    node_id: &'a str,
    name: Option<&'a str>,
    status: Status,
    exit_code: Option<i32>,
    error: Option<String>,
    duration_ms: u128,
    #[serde(skip_serializing_if = "Option::is_none")]
    job_id: Option<String>,
    #[serde(flatten)]
    output: Kept,
}

impl<'a> Report<'a> {
    pub fn new(
        node: &'a NodeInfo,
        outcome: Result<Exit, Error>,
        output: Kept,
        took: Duration,
    ) -> Self {
        let status = match &outcome {
            Ok(exit) if exit.is_success() => Status::Ok,
            Ok(exit) if exit.timed_out => Status::TimedOut,
            Ok(Exit { code: None, error: Some(_), .. }) => Status::NotStarted,
            Ok(_) => Status::Failed,
            Err(error) if error.is_refusal() => Status::Refused,
            Err(Error::Cancelled | Error::CancelUnconfirmed) => Status::Cancelled,
            Err(Error::OutcomeUnknown(_)) => Status::Unknown,
            Err(_) => Status::Error,
        };
        let (exit_code, error) = match outcome {
            Ok(Exit { code, timed_out: true, error }) => {
                let more = error.map_or(String::new(), |error| format!("\n{error}"));
                (code, Some(format!("the program timed out; --timeout gives it longer{more}")))
            }
            Ok(Exit { code: None, error: None, .. }) => {
                (None, Some("the program ended without an exit code".into()))
            }
            Ok(exit) => (exit.code, exit.error),
            Err(error) => (None, Some(error.to_string())),
        };
        let (node_id, name) = (&*node.node_id, node.display_name.as_deref());
        Self {
            node_id,
            name,
            status,
            exit_code,
            error,
            duration_ms: took.as_millis(),
            job_id: None,
            output,
        }
    }

    pub fn skipped(node: &'a NodeInfo, why: &str) -> Self {
        Self {
            node_id: &node.node_id,
            name: node.display_name.as_deref(),
            status: Status::Skipped,
            exit_code: None,
            error: Some(why.into()),
            duration_ms: 0,
            job_id: None,
            output: Kept::default(),
        }
    }

    pub fn started(node: &'a NodeInfo, job_id: String, took: Duration) -> Self {
        let (status, job_id, duration_ms) = (Status::Started, Some(job_id), took.as_millis());
        Self { status, job_id, duration_ms, error: None, ..Self::skipped(node, "") }
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status, Status::Ok | Status::Started)
    }

    pub fn problem(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub fn exit_status(&self) -> u8 {
        match self.status {
            Status::Ok | Status::Started => 0,
            // Windows has wider codes, whose low byte could read as success.
            Status::Failed => {
                self.exit_code.and_then(|code| code.try_into().ok()).unwrap_or(FAILED)
            }
            Status::NotStarted => NOT_STARTED,
            Status::TimedOut => TIMED_OUT,
            Status::Refused => REFUSED,
            Status::Cancelled => INTERRUPTED,
            Status::Unknown | Status::Error | Status::Skipped => FAILED,
        }
    }
}

/// A label for each node id. Where names look alike, the id tells them apart.
pub fn labels<'a>(all: impl Iterator<Item = &'a NodeInfo>) -> HashMap<&'a str, String> {
    let mut by_name = HashMap::<_, Vec<_>>::new();
    for node in all {
        by_name.entry(show::node(node).trim().to_owned()).or_default().push(&*node.node_id);
    }
    let mut labels = HashMap::new();
    for (name, ids) in by_name {
        for &id in &ids {
            let with_id = || format!("{name} ({})", show::name(nodes::short_id(id)));
            labels.insert(id, if ids.len() == 1 { name.clone() } else { with_id() });
        }
    }
    labels
}

/// A line for each node that did not succeed, and the counts.
pub fn summary(reports: &[Report], labels: &HashMap<&str, String>) -> String {
    let row = |report: &Report| {
        let what = match (report.status, &report.error) {
            (Status::Skipped, Some(why)) => format!("skipped: {why}"),
            (_, Some(error)) => error.replace('\n', "; "),
            (_, None) => format!("exit {}", report.exit_status()),
        };
        [labels[report.node_id].clone(), what]
    };
    let count = |status| reports.iter().filter(|report| report.status == status).count();
    let (succeeded, skipped) = (count(Status::Ok) + count(Status::Started), count(Status::Skipped));
    let failed = reports.len() - succeeded - skipped;
    let problems = show::table(reports.iter().filter(|report| !report.is_success()).map(row));
    let counts = format!("{succeeded} succeeded, {failed} failed, {skipped} skipped");
    if problems.is_empty() { counts } else { format!("{problems}\n{counts}") }
}
