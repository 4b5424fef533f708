//! `chela history`.

use std::num::NonZeroUsize;
use std::process::ExitCode;

use chela_operator::history;
use chela_operator::nodes::{self, Selection, short_id};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::jobs::RunInput;
use chela_protocol::commands::system::{ApprovalDecision, SystemRun};
use chela_protocol::methods::{HistoryEntry, HistoryStatus};

use super::targets::AnyTargets;
use super::{Context, show};
use crate::output::print_json;

/// Of a command line in the table. The JSON has all that was kept.
const WHAT_CHARACTERS: usize = 200;

#[derive(clap::Args)]
#[group(id = "history")]
pub struct Args {
    #[command(flatten)]
    targets: AnyTargets,
    /// Show the last N entries
    #[arg(short = 'n', long, value_name = "N", default_value = "50")]
    last: NonZeroUsize,
}

pub(super) async fn run(args: Args, context: Context) -> anyhow::Result<ExitCode> {
    // A login without the second gets what its own scopes allow.
    let session = context.session(&[Scope::Read, Scope::Approvals]).await?;
    let mut node_ids = None;
    if args.targets.node.is_some() || !args.targets.filter.label.is_empty() {
        let known = nodes::candidates(&session, args.targets.node.as_deref().as_slice()).await?;
        node_ids = Some(match args.targets.select(&session, &known).await? {
            Selection::One(node) => vec![node.node_id.clone()],
            Selection::Many(all) => all.iter().map(|it| it.node.node_id.clone()).collect(),
        });
    }
    let excerpt = history::last(&session, node_ids, args.last.get()).await?;
    if context.json {
        print_json(&excerpt.entries)?;
    } else if excerpt.entries.is_empty() {
        note!("Nothing has been recorded. Runs, captures and file operations appear here.");
    } else {
        let heading = ["TIME", "NODE", "OPERATOR", "APPROVER", "RESULT", "TOOK", "WHAT"];
        let rows = excerpt.entries.iter().map(row);
        say!("{}", show::table(std::iter::once(heading.map(String::from)).chain(rows)));
    }
    if excerpt.has_more {
        note!("These are the last {}; --last N shows more.", excerpt.entries.len());
    }
    if excerpt.unrecorded > 0 {
        note!(
            "warning: the gateway could not write {} records; see its log, and `chela audit` on the nodes",
            excerpt.unrecorded
        );
    }
    Ok(ExitCode::SUCCESS)
}

fn row(entry: &HistoryEntry) -> [String; 7] {
    let time =
        i64::try_from(entry.at_ms).ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok());
    let name = entry.node_name.as_deref().filter(|name| !name.trim().is_empty());
    let approver = entry.approver.as_ref().map(|approver| match entry.decision {
        Some(ApprovalDecision::AllowAlways) => format!("{}, always", show::actor(approver)),
        _ => show::actor(approver),
    });
    let took = entry.started_at_ms.zip(entry.ended_at_ms).map(|(start, end)| {
        match end.saturating_sub(start) {
            short @ ..2000 => format!("{short}ms"),
            long => show::span(long),
        }
    });
    let or_absent = |cell: Option<String>| cell.unwrap_or_else(|| show::ABSENT.into());
    [
        or_absent(time.map(|time| format!("{time:.0}"))),
        show::name(name.unwrap_or(short_id(&entry.node_id))),
        show::actor(&entry.operator),
        or_absent(approver),
        result(entry),
        or_absent(took),
        // The caller's own words come last, where they cannot pass for another column.
        what(entry),
    ]
}

fn result(entry: &HistoryEntry) -> String {
    let status = show::name(entry.status.as_str());
    match (&entry.status, entry.exit_code, &entry.denied_by, &entry.code) {
        (HistoryStatus::Failed, Some(code), ..) => format!("exit {code}"),
        (HistoryStatus::Denied, _, Some(by), _) => format!("denied by {}", show::actor(by)),
        (HistoryStatus::Failed | HistoryStatus::Error, .., Some(code)) => show::name(code),
        _ => status,
    }
}

fn what(entry: &HistoryEntry) -> String {
    let kind = match entry.command.as_str() {
        SystemRun::NAME => "exec".into(),
        other => show::name(other),
    };
    let detached = (entry.detached == Some(true)).then_some("detached");
    let input = entry.input.map(|input| match input {
        RunInput::Stdin => "stdin",
        RunInput::Terminal => "terminal",
    });
    let remarks = Vec::from_iter(input.into_iter().chain(detached));
    let kind = if remarks.is_empty() { kind } else { format!("{kind} ({})", remarks.join(", ")) };
    let Some(what) = &entry.what else { return kind };
    let mut shown = show::count_blanks(what);
    if let Some((cut, _)) = shown.char_indices().nth(WHAT_CHARACTERS) {
        shown.replace_range(cut.., "... (--json has more)");
    }
    format!("{kind}: {shown}")
}
