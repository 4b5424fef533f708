//! `chela jobs`, `attach` and `cancel`.

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::ensure;
use chela_operator::fan_out::{self, Limits};
use chela_operator::nodes::{self, Selection};
use chela_operator::{Session, jobs};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::jobs::{JobEnd, JobInfo, RunInput};
use chela_protocol::commands::system::SystemRun;
use chela_protocol::error::NodeErrorCode;
use chela_protocol::methods::NodeInfo;
use serde::Serialize;

use super::console::Kept;
use super::report::Report;
use super::spool::Spool;
use super::streams::Streams;
use crate::operator::exit_codes::INTERRUPTED;
use crate::operator::targets::AnyTargets;
use crate::operator::{Context, show, stop_on_signal};
use crate::output::{print_json, printable, report_error};

const NODES_AT_ONCE: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const SHOWN_COMMAND_CHARS: usize = 60;

#[derive(clap::Args)]
pub struct ListArgs {
    #[command(flatten)]
    targets: AnyTargets,
}

#[derive(clap::Args)]
pub struct AttachArgs {
    /// What `exec --detach` printed, or an id from `chela jobs`
    job: String,
    /// Let the output's control characters reach the terminal
    #[arg(long)]
    raw: bool,
}

#[derive(clap::Args)]
pub struct CancelArgs {
    /// What `exec --detach` printed, or an id from `chela jobs`
    job: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row<'a> {
    node_id: &'a str,
    name: Option<&'a str>,
    #[serde(flatten)]
    job: JobInfo,
}

impl<'a> Row<'a> {
    fn new(node: &'a NodeInfo, job: JobInfo) -> Self {
        Self { node_id: &node.node_id, name: node.display_name.as_deref(), job }
    }
}

pub async fn list(args: ListArgs, context: Context) -> anyhow::Result<ExitCode> {
    let session = context.session(&[Scope::Write]).await?;
    let known = nodes::candidates(&session, args.targets.node.as_deref().as_slice()).await?;
    let chosen = match args.targets.select(&session, &known).await? {
        Selection::One(node) => vec![(node, true)],
        Selection::Many(all) => all.iter().map(|it| (it.node, it.named)).collect(),
    };
    let runs = |node: &NodeInfo| node.commands.iter().any(|name| name == SystemRun::NAME);
    let (asked, passed): (Vec<_>, Vec<_>) = chosen
        .into_iter()
        .partition(|(node, named)| *named || (session.has_channels(node) && runs(node)));
    let stop = stop_on_signal()?;
    let ask = async |&(node, _): &(&NodeInfo, bool)| {
        jobs::require(&session, node, "jobs")?;
        jobs::list(&session, node, &stop).await
    };
    let answers =
        fan_out::run(&asked, Limits { parallel: NODES_AT_ONCE, max_failures: None }, &stop, ask)
            .await;
    let (mut found, mut code) = (Vec::new(), ExitCode::SUCCESS);
    for ((node, _), answer) in asked.iter().zip(answers) {
        match answer.unwrap_or(Err(chela_operator::Error::Cancelled)) {
            Ok(listed) => found.extend(listed.jobs.into_iter().map(|job| (*node, job))),
            Err(error) if stop.is_cancelled() => return Err(error.into()),
            Err(error) => {
                report_error(&anyhow::Error::from(error).context(show::node(node)));
                code = ExitCode::FAILURE;
            }
        }
    }
    let unable = passed.iter().filter(|(node, _)| node.connected && runs(node)).count();
    found.sort_by_key(|(_, job)| job.started_at_ms);
    if context.json {
        print_json(&Vec::from_iter(found.into_iter().map(|(node, job)| Row::new(node, job))))?;
    } else if !found.is_empty() {
        let head = ["JOB", "NODE", "STATE", "STARTED", "COMMAND"].map(String::from);
        let rows = found.iter().map(|(node, job)| {
            let cut = if job.command.chars().count() > SHOWN_COMMAND_CHARS { "..." } else { "" };
            let command = format!("{:.SHOWN_COMMAND_CHARS$}{cut}", job.command);
            let started = format!("{} ago", show::age(job.started_at_ms));
            [show::name(&job.job_id), show::node(node), state(job), started, command]
        });
        say!("{}", show::table([head].into_iter().chain(rows)));
    } else if code == ExitCode::SUCCESS && (unable == 0 || !asked.is_empty()) {
        note!("No jobs. `chela exec --detach` starts one.");
    }
    if unable > 0 {
        note!(
            "Nodes that cannot list jobs were not asked: {unable}. That takes chela newer than 0.1.0, as both the gateway and the node."
        );
    }
    let offline = passed.iter().filter(|(node, _)| !node.connected).count();
    if offline > 0 {
        note!("Nodes that are offline were not asked: {offline}.");
    }
    Ok(code)
}

fn state(job: &JobInfo) -> String {
    match &job.end {
        None if job.attached && job.input == Some(RunInput::Terminal) => {
            "running, in a terminal".into()
        }
        None if job.attached => "running, attached".into(),
        None => "running".into(),
        Some(JobEnd::Result(result)) if result.timed_out => "timed out".into(),
        Some(JobEnd::Result(result)) => {
            result.exit_code.map_or("not started".into(), |code| format!("exit {code}"))
        }
        Some(JobEnd::Error(error)) if error.code == Some(NodeErrorCode::Cancelled) => {
            "cancelled".into()
        }
        Some(JobEnd::Error(_)) => "unknown".into(),
    }
}

async fn node_of(job: &str, context: &Context) -> anyhow::Result<(Session, NodeInfo)> {
    let session = context.session(&[Scope::Write]).await?;
    let start = job.split_once('-').map(|(start, _)| start);
    let node = jobs::node_of(&nodes::candidates(&session, start.as_slice()).await?, job)?.clone();
    jobs::require(&session, &node, "jobs")?;
    Ok((session, node))
}

pub async fn attach(args: AttachArgs, context: Context) -> anyhow::Result<ExitCode> {
    ensure!(
        !context.json,
        "`attach` passes output on as it is; `chela jobs --json` says how a job has ended"
    );
    let (session, node) = node_of(&args.job, &context).await?;
    let (started, stop) = (Instant::now(), stop_on_signal()?);
    let spool = Spool::start(stop.clone())?;
    let streams = Streams::new(&node, &spool, args.raw, false);
    let outcome =
        stop.run_until_cancelled(jobs::attach(&session, &node, &args.job, &streams)).await;
    streams.finish();
    if let Err(code) = spool.drain().await {
        return Ok(code.into());
    }
    let Some(outcome) = outcome else {
        note!("The job goes on. `chela cancel {}` ends it.", printable(&args.job));
        return Ok(INTERRUPTED.into());
    };
    let report = Report::new(&node, outcome, Kept::default(), started.elapsed());
    if let Some(problem) = report.problem() {
        report_error(&anyhow::anyhow!("{problem}"));
    }
    Ok(report.exit_status().into())
}

pub async fn cancel(args: CancelArgs, context: Context) -> anyhow::Result<ExitCode> {
    let (session, node) = node_of(&args.job, &context).await?;
    let job = jobs::cancel(&session, &node, &args.job, &stop_on_signal()?).await?;
    ensure!(job.end.is_some(), "the job was told to end, and has not yet; see `chela jobs`");
    if context.json {
        print_json(&Row::new(&node, job))?;
    } else if let Some(JobEnd::Error(error)) = &job.end {
        note!(
            "{}: {}",
            show::node(&node),
            printable(error.message.as_deref().unwrap_or("it has ended"))
        );
    } else {
        note!("{}: the job had already ended: {}", show::node(&node), state(&job));
    }
    Ok(ExitCode::SUCCESS)
}
