//! Runs whose input and output go over a channel: exact, at any length, and across cut links.
//!
//! All of it needs [`Session::has_channels`] and the write scope.

mod follower;

use std::pin::pin;
use std::time::Duration;

use chela_protocol::Secret;
use chela_protocol::commands::jobs::{
    JobCancel, JobEnd, JobIdParams, JobInfo, JobList, JobListParams, JobListResult, JobParams,
    RunInput, Stream, TerminalSize,
};
use chela_protocol::methods::NodeInfo;
use follower::Follower;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::exec::{self, Exit, Job, Observer};
use crate::{Error, Session, nodes};

const A_YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const STEP_DEADLINE: Duration = Duration::from_secs(30);
/// How long one of the invoke and the channel is waited for, when the other has told the end.
const SECOND_WORD: Duration = Duration::from_secs(2);

/// The operator's end of a job.
pub trait Local {
    /// Waits while the reader is behind. If the future is dropped, none of `bytes` may count.
    fn output(&self, stream: Stream, bytes: &[u8]) -> impl Future<Output = ()>;

    /// It is first asked once the program runs, and must be cancel safe.
    fn next_input(&self) -> impl Future<Output = Input>;

    fn notice(&self, notice: Notice);
}

#[derive(Debug)]
pub enum Input {
    /// At most [`chela_protocol::commands::jobs::MAX_PIECE`] of them.
    Bytes(Vec<u8>),
    End,
    Resize(TerminalSize),
    HangUp,
}

#[derive(Debug)]
#[non_exhaustive]
pub enum Notice {
    Began,
    /// So many bytes of output are missing here.
    Skipped(u64),
    /// Background children hold the output, and what they write from here on is discarded.
    LeftOpen,
    Cut(String),
    Resumed,
}

/// How a job's program is connected.
#[derive(Debug, Clone, Copy, Default)]
pub struct Wiring {
    pub input: Option<RunInput>,
    pub size: Option<TerminalSize>,
    /// A person reads the output, so a Windows node is to make it UTF-8.
    pub text: bool,
}

impl Wiring {
    fn params(self, node: &NodeInfo, detached: bool) -> JobParams {
        let random = || uuid::Uuid::new_v4().simple().to_string();
        let id = format!("{:.12}-{:.8}", node.node_id, random());
        let Self { input, size, text } = self;
        JobParams { id, key: Secret::new(random()), input, size, detached, text }
    }
}

/// Runs `job`, by way of an approval if the node wants one. `observer` gets no output.
/// After [`Error::NoChannel`] nothing has run.
pub async fn run(
    (session, node): (&Session, &NodeInfo),
    (job, wiring): (&Job, Wiring),
    stop: &CancellationToken,
    observer: &mut impl Observer,
    local: &impl Local,
) -> Result<Exit, Error> {
    let (params, started) = (wiring.params(node, false), Instant::now());
    let follower = Follower::new(&params.id, Some(&params.key), local);
    let mut following = pin!(follower.follow(session, node));
    let mut running = pin!(launch((session, node), (job, &params), &follower, stop, observer));
    let outcome = tokio::select! {
        biased;
        outcome = &mut running => outcome,
        end = &mut following => {
            // A gateway that has restarted learns the outcome only from a repeat of the invoke.
            let told = timeout(SECOND_WORD, running);
            return match end {
                Ok(end) => {
                    let _ = told.await;
                    exit_of(end)
                }
                Err(error @ Error::NoChannel(_)) => Err(error),
                Err(error) => Err(told.await.ok().and_then(Result::err).unwrap_or(error)),
            };
        }
    };
    // Only the invoke may have failed, and a program may be quiet until its timeout.
    let quiet_until =
        started + if outcome.is_ok() { Duration::ZERO } else { job.timeout.min(A_YEAR) };
    let ended = match outcome {
        Ok((exit, None)) => return Ok(exit),
        Err(error) if stop.is_cancelled() || !follower.has_begun() => return Err(error),
        // The channel has the rest of the output, and the same end.
        Ok(_) | Err(_) => tokio::select! {
            ended = stop.run_until_cancelled(following) => ended,
            () = follower.stalls_after(quiet_until) => {
                return Err(Error::OutcomeUnknown("the node does not send the rest of the output".into()));
            }
        },
    };
    match ended {
        Some(end) => exit_of(end?),
        None => {
            let anew = CancellationToken::new();
            let cancelled = timeout(SECOND_WORD, cancel(session, node, &params.id, &anew)).await;
            Err(if matches!(cancelled, Ok(Ok(_))) {
                Error::Cancelled
            } else {
                Error::CancelUnconfirmed
            })
        }
    }
}

/// Starts `job` and leaves it running. It gives the job's id, or why the program did not start.
pub async fn start_detached(
    (session, node): (&Session, &NodeInfo),
    job: &Job,
    stop: &CancellationToken,
    observer: &mut impl Observer,
) -> Result<Result<String, Exit>, Error> {
    let params = Wiring::default().params(node, true);
    let follower = Follower::new(&params.id, Some(&params.key), &Nobody);
    let running = launch((session, node), (job, &params), &follower, stop, observer);
    tokio::select! {
        biased;
        outcome = running => outcome.map(|(exit, id)| id.ok_or(exit)),
        () = follower.begins() => Ok(Ok(params.id.clone())),
        end = follower.follow(session, node) => end.map(|_| Ok(params.id.clone())),
    }
}

/// Invokes the run, but only once its channel is known to work.
async fn launch(
    (session, node): (&Session, &NodeInfo),
    (job, params): (&Job, &JobParams),
    follower: &Follower<'_, impl Local>,
    stop: &CancellationToken,
    observer: &mut impl Observer,
) -> Result<(Exit, Option<String>), Error> {
    stop.run_until_cancelled(follower.channel_works()).await.ok_or(Error::Cancelled)??;
    exec::run_as(session, node, (job, Some(params)), stop, observer).await
}

/// Passes on a job's output from the oldest that the node holds. Dropping the future leaves it running.
pub async fn attach(
    session: &Session,
    node: &NodeInfo,
    job_id: &str,
    local: &impl Local,
) -> Result<Exit, Error> {
    exit_of(Follower::new(job_id, None, local).follow(session, node).await?)
}

pub async fn list(
    session: &Session,
    node: &NodeInfo,
    stop: &CancellationToken,
) -> Result<JobListResult, Error> {
    session.invoke::<JobList>(node, &JobListParams {}, STEP_DEADLINE, stop).await
}

/// Ends a job and its descendants. One that has ended stays as it is.
pub async fn cancel(
    session: &Session,
    node: &NodeInfo,
    job_id: &str,
    stop: &CancellationToken,
) -> Result<JobInfo, Error> {
    let params = JobIdParams { job_id: job_id.into() };
    session.invoke::<JobCancel>(node, &params, STEP_DEADLINE, stop).await
}

/// The node whose id starts `job_id`. A name never counts, since nodes choose those.
pub fn node_of<'a>(all: &'a [NodeInfo], job_id: &str) -> Result<&'a NodeInfo, Error> {
    let start = job_id.split_once('-').map(|(start, _)| start);
    let mut fitting = all.iter().filter(|node| Some(nodes::short_id(&node.node_id)) == start);
    match (fitting.next(), fitting.next()) {
        (Some(node), None) => Ok(node),
        _ => Err(Error::Mistaken {
            cause: format!("`{job_id}` is not the id of a job on one of this gateway's nodes"),
            next_step: "`chela jobs` lists them".into(),
        }),
    }
}

/// Why `node` cannot have `what`, if it cannot.
pub fn require(session: &Session, node: &NodeInfo, what: &str) -> Result<(), Error> {
    let name = nodes::label(node);
    let lacking = match session.has_channels(node) {
        true => return Ok(()),
        false if !node.connected => return Err(Error::Offline(name.into())),
        false if session.offers::<chela_protocol::methods::NodeChannelOpen>() => name,
        false => "this gateway",
    };
    Err(Error::Mistaken {
        cause: format!("{lacking} cannot carry {what}, so nothing ran"),
        next_step: "that takes this release of chela as both the gateway and the node".into(),
    })
}

fn exit_of(end: JobEnd) -> Result<Exit, Error> {
    match end {
        JobEnd::Result(result) => Ok(Exit::of(result)),
        JobEnd::Error(error) => Err(Error::of_node(&error, "the job failed")),
    }
}

struct Nobody;

impl Local for Nobody {
    async fn output(&self, _: Stream, _: &[u8]) {}

    async fn next_input(&self) -> Input {
        std::future::pending().await
    }

    fn notice(&self, _: Notice) {}
}
