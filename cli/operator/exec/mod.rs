//! `chela exec`.

mod console;
mod flags;
pub mod jobs;
mod report;
pub mod shell;
mod spool;
mod streams;
mod ways;

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::bail;
use chela_operator::Session;
use chela_operator::exec::{Event, Job, Observer};
use chela_operator::fan_out::{self, Limits};
use chela_operator::nodes::{self, Selected, Selection};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::system::{RunOutput, SystemRun};
use chela_protocol::methods::NodeInfo;
use console::{Console, Shared, Style};
use flags::RunFlags;
use report::Report;
use spool::Spool;
use tokio_util::sync::CancellationToken;
use unicode_width::UnicodeWidthStr;
use ways::Ran;

use super::exit_codes::{FAILED, INTERRUPTED, NOT_STARTED};
use super::joint::Joint;
use super::targets::Targets;
use super::{Context, MAX_DURATION, duration, show, stop_on_signal};
use crate::output::printable;

const IGNORED_INPUT: &str = "warning: the program's stdin is empty; -i passes on what was piped in, and </dev/null ends this warning";
const USUAL_TIMEOUT: Duration = Duration::from_secs(30 * 60);

#[derive(clap::Args)]
#[group(id = "exec")]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// The program and its arguments. No shell reads them: for one, write `-- sh -c '...'`
    #[arg(last = true, required = true)]
    argv: Vec<String>,
    #[command(flatten)]
    run: RunFlags,
    /// Pass this command's stdin on to the program
    #[arg(short = 'i', long, conflicts_with_all = ["detach", "json"])]
    stdin: bool,
    /// Print a job id and leave the program running; see `chela jobs`
    #[arg(short, long)]
    detach: bool,
    /// End the program after this long [default: 30m, or 168h with -i or --detach]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    timeout: Option<Duration>,
    /// Let the output's control characters reach the terminal
    #[arg(long)]
    raw: bool,
    /// Run on this many nodes at once
    #[arg(long, value_name = "N", default_value = "16")]
    parallel: NonZeroUsize,
    /// Start on no more nodes once this many have failed
    #[arg(long, value_name = "N")]
    max_failures: Option<NonZeroUsize>,
    /// Leave out the nodes that are offline, which otherwise count as failed
    #[arg(long)]
    skip_offline: bool,
}

/// Reports a failure of chela's own under an exit code that programs rarely use.
pub(super) fn fail(error: anyhow::Error) -> ExitCode {
    crate::output::report_error(&error);
    FAILED.into()
}

pub(super) async fn run(args: Args, context: Context) -> anyhow::Result<ExitCode> {
    let session = context.session(&[Scope::Write]).await?;
    let known = nodes::candidates(&session, args.targets.node.as_deref().as_slice()).await?;
    let selection = args.targets.select(&session, &known).await?;
    let job = Job {
        argv: args.argv.clone(),
        cwd: args.run.cwd.clone(),
        env: args.run.env.iter().cloned().collect(),
        timeout: args.timeout.unwrap_or(if args.stdin || args.detach {
            MAX_DURATION
        } else {
            USUAL_TIMEOUT
        }),
        approval_timeout: args.run.approval_timeout,
    };
    let stop = stop_on_signal()?;
    let shared = Shared::new(Spool::start(stop.clone())?, args.run.yes);
    let runner =
        Runner { session, job, shared, stop, passes_stdin: args.stdin, detaches: args.detach };
    if !args.stdin && chela_host::stdio::may_bring_input() {
        note!("{IGNORED_INPUT}");
    }
    let code = match selection {
        Selection::Many(_) if args.stdin => {
            bail!("-i passes stdin to one node; name one, or use `chela cp`")
        }
        Selection::One(node) => runner.on_one(node, &args, context.json).await?,
        Selection::Many(selected) => runner.on_many(&selected, &args, context.json).await?,
    };
    Ok(code.into())
}

struct Runner {
    passes_stdin: bool,
    detaches: bool,
    session: Session,
    job: Job,
    shared: Shared,
    stop: CancellationToken,
}

impl Runner {
    async fn run<'a>(
        &self,
        node: &'a NodeInfo,
        style: Style,
        joint: Option<&Joint<'_>>,
    ) -> Report<'a> {
        let (started, mut console) = (Instant::now(), Console::new(node, style, &self.shared));
        console.joint = joint;
        let outcome = match self.run_by_best_way(node, &mut console).await {
            Ok(Ran::Detached(job_id)) => {
                console.event(Event::Output(RunOutput::Stdout(format!("{job_id}\n"))));
                return Report::started(node, job_id, started.elapsed());
            }
            Ok(Ran::ToItsEnd(exit)) => Ok(exit),
            Err(error) => Err(error),
        };
        Report::new(node, outcome, console.finish(), started.elapsed())
    }

    async fn on_one(&self, node: &NodeInfo, args: &Args, json: bool) -> anyhow::Result<u8> {
        let report = self
            .run(node, if json { Style::Kept } else { Style::Plain { raw: args.raw } }, None)
            .await;
        if let Err(code) = self.shared.spool.drain().await {
            return Ok(code);
        }
        if json {
            crate::output::print_json(&report)?;
        }
        if let Some(problem) = report.problem() {
            crate::output::report_error(&anyhow::anyhow!("{problem}"));
        }
        if let (NOT_STARTED, Some(wanted), [line]) =
            (report.exit_status(), &args.targets.node, &args.argv[..])
            && report.problem().is_some()
            && line.contains([' ', '|', ';', '>'])
        {
            let typed = ["chela", "exec", wanted, "--", "sh", "-c", line].map(String::from);
            note!(
                "No shell reads the words after --. For one, type: {}",
                printable(&show::command_line(&typed))
            );
        }
        Ok(report.exit_status())
    }

    async fn on_many(
        &self,
        selected: &[Selected<'_>],
        args: &Args,
        json: bool,
    ) -> anyhow::Result<u8> {
        let (mut targets, mut skipped) = (Vec::new(), Vec::new());
        for &Selected { node, named } in selected {
            // A gateway may list no commands for a node that is away.
            let may_offer = node.commands.iter().any(|command| command == SystemRun::NAME)
                || (!node.connected && node.commands.is_empty());
            if args.skip_offline && !node.connected {
                skipped.push(Report::skipped(node, "offline"));
            } else if !named && !may_offer {
                skipped.push(Report::skipped(node, "does not offer system.run"));
            } else {
                targets.push(node);
            }
        }
        if targets.is_empty() {
            bail!("none of these nodes can run a command; `chela nodes` shows their state");
        }
        let labels = report::labels(selected.iter().map(|selected| selected.node));
        let width = targets.iter().map(|node| labels[&*node.node_id].width()).max().unwrap_or(0);
        let joint = Joint::new(&self.session, &targets, &labels, &self.stop);
        let work = async |&node: &_| {
            let node: &NodeInfo = node;
            let label = show::pad(&labels[&*node.node_id], width);
            let report = self
                .run(node, if json { Style::Kept } else { Style::Labelled(label) }, Some(&joint))
                .await;
            joint.forget(node);
            if report.is_success() { Ok(report) } else { Err(report) }
        };
        let limits = Limits { parallel: args.parallel, max_failures: args.max_failures };
        let outcomes = fan_out::run(&targets, limits, &self.stop, work).await;
        if let Err(code) = self.shared.spool.drain().await {
            return Ok(code);
        }

        let all_succeeded = outcomes.iter().all(|outcome| matches!(outcome, Some(Ok(_))));
        let report = |(outcome, node)| match outcome {
            Some(Ok(report) | Err(report)) => report,
            None => Report::skipped(node, "not started"),
        };
        let reports: Vec<_> =
            outcomes.into_iter().zip(targets.iter().copied()).map(report).chain(skipped).collect();
        if json {
            crate::output::print_json(&reports)?;
        }
        note!("{}", report::summary(&reports, &labels));
        Ok(if self.stop.is_cancelled() { INTERRUPTED } else { u8::from(!all_succeeded) })
    }
}
