//! Running a program on a node.

use std::time::Duration;

use chela_protocol::commands::jobs::JobParams;
use chela_protocol::commands::system::{RunParams, RunResult, SystemRun};
use chela_protocol::methods::NodeInfo;
use tokio_util::sync::CancellationToken;

use crate::invoke::{Progress, Retry};
pub use crate::observer::{Event, Observer, Question};
pub use crate::program::Job;
use crate::transcript::{Piece, Transcript};
use crate::{Error, Session, approval};

/// Time for a node to end a command that has timed out, and to say so.
const TIMEOUT_GRACE: Duration = Duration::from_secs(10);

/// How a program ended. Its output went to the [`Observer`].
#[derive(Debug, Clone)]
pub struct Exit {
    pub code: Option<i32>,
    pub timed_out: bool,
    /// Why the program did not start, or what ended it.
    pub error: Option<String>,
}

impl Exit {
    pub(crate) fn of(RunResult { exit_code, timed_out, success, error, .. }: RunResult) -> Self {
        Self { code: exit_code.or(success.then_some(0)), timed_out, error }
    }

    pub fn is_success(&self) -> bool {
        self.code == Some(0) && !self.timed_out
    }
}

/// Runs `job`, by way of an approval if the node wants one. `session` needs the write scope.
pub async fn run(
    session: &Session,
    node: &NodeInfo,
    job: &Job,
    stop: &CancellationToken,
    observer: &mut impl Observer,
) -> Result<Exit, Error> {
    run_as(session, node, (job, None), stop, observer).await.map(|(exit, _)| exit)
}

/// Also gives the id of the node's job that has the output, if one was asked for and has started.
pub(crate) async fn run_as(
    session: &Session,
    node: &NodeInfo,
    (job, on_channel): (&Job, Option<&JobParams>),
    stop: &CancellationToken,
    observer: &mut impl Observer,
) -> Result<(Exit, Option<String>), Error> {
    let params = || RunParams { job: on_channel.cloned(), ..job.params() };
    match stream(session, node, job, &params(), stop, observer).await {
        Err(error) if error.asks_for_approval() => {
            let input = on_channel.and_then(|it| it.input);
            let granted = approval::obtain(session, node, (job, input), stop, observer).await?;
            let params = RunParams {
                command: granted.plan.argv.clone(),
                raw_command: Some(granted.plan.command_text.clone()),
                cwd: granted.plan.cwd.clone(),
                agent_id: granted.plan.agent_id.clone(),
                session_key: granted.plan.session_key.clone(),
                run_id: Some(granted.id),
                approved: Some(true),
                approval_decision: Some(granted.decision),
                system_run_plan: Some(granted.plan),
                ..params()
            };
            stream(&granted.session, node, job, &params, stop, observer).await
        }
        outcome => outcome,
    }
}

async fn stream(
    session: &Session,
    node: &NodeInfo,
    job: &Job,
    params: &RunParams,
    stop: &CancellationToken,
    observer: &mut impl Observer,
) -> Result<(Exit, Option<String>), Error> {
    let mut transcript = Transcript::default();
    let mut report = |progress| match progress {
        // A chunk that cannot be read counts as missed.
        Progress::Output(output) => {
            if let Ok(chunk) = serde_json::from_str(&output.chunk) {
                pass_on(transcript.push(output.seq, chunk), observer);
            }
        }
        // Whoever follows the channel says so.
        Progress::Interrupted(_) if params.job.is_some() => {}
        Progress::Interrupted(what) => observer.event(Event::Interrupted(what)),
    };
    let (deadline, retry) = (job.timeout.saturating_add(TIMEOUT_GRACE), Retry::IfJournalled);
    let run =
        session.invoke_reporting::<SystemRun>(node, params, deadline, retry, stop, &mut report);
    match run.await {
        Ok(mut result) => {
            pass_on(transcript.finish(&result), observer);
            let job_id = result.job_id.take();
            Ok((Exit::of(result), job_id))
        }
        Err(error) => {
            pass_on(transcript.release(), observer);
            Err(error)
        }
    }
}

fn pass_on(pieces: Vec<Piece>, observer: &mut impl Observer) {
    for piece in pieces {
        observer.event(match piece {
            Piece::Output(output) => Event::Output(output),
            Piece::Gap => Event::Gap,
        });
    }
}
