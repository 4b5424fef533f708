//! `chela cp`.

mod place;
mod report;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::process::ExitCode;

use anyhow::bail;
use chela_operator::copy::{self, Plan, Source, Target};
use chela_operator::fan_out::{self, Limits};
use chela_operator::nodes::{self, Selected, Selection};
use chela_operator::{Error, Session};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::files::FileWrite;
use chela_protocol::methods::NodeInfo;
use chela_transfer::path;
use indicatif::{MultiProgress, ProgressDrawTarget};
use place::Place;
use report::Reporter;

use super::exit_codes::INTERRUPTED;
use super::targets::Filter;
use super::{Context, show, stop_on_signal};
use crate::output::{print_json, printable};

#[derive(clap::Args)]
#[group(id = "cp")]
pub struct Args {
    /// A path here, or NODE:PATH, whose last name may have * and ?. FOLDER/. is all that it holds
    #[arg(value_name = "SOURCE", required = true, num_args = 1..)]
    sources: Vec<OsString>,
    /// A path here, or NODES:PATH, where NODES may be a list or a pattern, like 'web-*,db'.
    /// With --all or --label, write :PATH
    #[arg(value_name = "DEST")]
    destination: OsString,
    /// Copy folders, with all that they hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Show no progress bar and no summary
    #[arg(short, long)]
    quiet: bool,
    /// Modes and times are always kept
    #[arg(short = 'p', hide = true)]
    _preserve: bool,
    #[command(flatten)]
    filter: Filter,
    /// Copy to this many nodes at once
    #[arg(long, value_name = "N", default_value = "8")]
    parallel: NonZeroUsize,
    /// Leave out the nodes that are offline, which otherwise count as failed
    #[arg(long)]
    skip_offline: bool,
}

pub(super) async fn run(args: Args, context: Context) -> anyhow::Result<ExitCode> {
    let destination = Place::read(&args.destination)?;
    check_filter(&destination, &args.filter)?;
    let (mut here, mut there) = (Vec::new(), Vec::new());
    for word in &args.sources {
        match Place::read(word)? {
            Place::Here(path) => here.push(path),
            Place::There(node, path) => there.push((node, path)),
        }
    }
    if let (Place::Here(to), [from, ..]) = (&destination, &here[..]) {
        bail!(
            "{} and {} are both on this machine; write one as NODE:PATH",
            from.display(),
            to.display()
        );
    }
    let mut sources = Vec::from_iter(place::local_sources(&here)?.into_iter().map(Source::Here));
    check_names(&sources, &there)?;

    let session = context.session(&[Scope::Write]).await?;
    let mut words = Vec::from_iter(there.iter().map(|(wanted, _)| *wanted));
    if let Place::There(wanted, _) = destination {
        words.push(wanted);
    }
    let known = nodes::candidates(&session, &words).await?;
    for (wanted, path) in there {
        match Filter::default().select(Some(wanted), &session, &known).await? {
            Selection::One(node) => sources.push(Source::Node(node, path)),
            Selection::Many(_) => bail!("a source is on one node, and `{wanted}` may mean several"),
        }
    }
    let (targets, are_many) = match destination {
        Place::Here(path) => (vec![Target::Here(path.into())], false),
        Place::There(wanted, path) => match args
            .filter
            .select(Some(wanted).filter(|it| !it.is_empty()), &session, &known)
            .await?
        {
            Selection::One(node) => (vec![Target::Node(node, path)], false),
            Selection::Many(selected) => {
                let nodes = writable(&selected, args.skip_offline)?;
                (nodes.into_iter().map(|node| Target::Node(node, path)).collect(), true)
            }
        },
    };
    warn_of_file_commands(&session, &sources, &targets);

    let stop = stop_on_signal()?;
    let screen =
        if args.quiet { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
    let bars = MultiProgress::with_draw_target(screen);
    let work = async |target: &Target| {
        let mut reporter = Reporter::new(target.node(), are_many, &bars);
        for source in &sources {
            let (recursive, wants_total) = (args.recursive, !bars.is_hidden());
            let plan =
                Plan { source, target, recursive, needs_folder: sources.len() > 1, wants_total };
            reporter.begin();
            let outcome =
                copy::run(&session, &plan, &stop, &mut |event| reporter.take(event)).await;
            if let Err(error) = outcome {
                reporter.fail(&error);
            }
            if stop.is_cancelled() {
                break;
            }
        }
        Ok::<_, std::convert::Infallible>(reporter.finish(args.quiet))
    };
    let limits = Limits { parallel: args.parallel, max_failures: None };
    let outcomes = fan_out::run(&targets, limits, &stop, work).await;
    let reports = Vec::from_iter(outcomes.into_iter().zip(&targets).map(|(outcome, target)| {
        outcome.and_then(Result::ok).unwrap_or_else(|| {
            let mut reporter = Reporter::new(target.node(), are_many, &bars);
            reporter.fail(&Error::Cancelled);
            reporter.finish(true)
        })
    }));

    match &reports[..] {
        [report] if context.json && !are_many => print_json(report)?,
        all if context.json => print_json(&all)?,
        _ => {}
    }
    let failed = reports.iter().filter(|report| !report.ok).count();
    if failed > 0 && stop.is_cancelled() {
        note!("cancelled; run the same command again, and the copy goes on from here");
        return Ok(INTERRUPTED.into());
    }
    if are_many && !args.quiet {
        note!("{} succeeded, {failed} failed", reports.len() - failed);
    }
    Ok(u8::from(failed > 0).into())
}

fn check_filter(destination: &Place, filter: &Filter) -> anyhow::Result<()> {
    match destination {
        Place::There("", path) if !filter.is_given() => {
            bail!("`:{path}` names no node; put one before the colon, or pass --all or --label")
        }
        Place::There(nodes, _) if nodes.is_empty() || !filter.all => Ok(()),
        _ if filter.is_given() => {
            bail!("--all and --label choose the nodes to copy to; write the destination as :PATH")
        }
        _ => Ok(()),
    }
}

/// The later of two sources with one name would replace the earlier without a word.
fn check_names(here: &[Source], there: &[(&str, &str)]) -> anyhow::Result<()> {
    let mut names = BTreeSet::from_iter(here.iter().flat_map(Source::names));
    for (node, on_node) in there {
        let name = path::last_name(on_node);
        if path::is_pattern(name) && there.iter().any(|(other, _)| other != node) {
            bail!(
                "{node}:{on_node} may match the name of another node's file; copy them one at a time"
            );
        }
        if name != path::CONTENTS && !names.insert(name.into()) {
            bail!("{node}:{on_node} has the name of another source; copy them one at a time");
        }
    }
    Ok(())
}

fn writable<'a>(
    selected: &[Selected<'a>],
    skip_offline: bool,
) -> anyhow::Result<Vec<&'a NodeInfo>> {
    let mut chosen = Vec::new();
    for &Selected { node, named } in selected {
        // A gateway may list no commands for a node that is away.
        let may_offer = node.commands.iter().any(|command| command == FileWrite::NAME)
            || (!node.connected && node.commands.is_empty());
        if skip_offline && !node.connected {
            note!("{}: skipped: offline", show::node(node));
        } else if !named && !may_offer {
            note!("{}: skipped: does not offer {}", show::node(node), FileWrite::NAME);
        } else {
            chosen.push(node);
        }
    }
    if chosen.is_empty() {
        bail!("none of these nodes takes files; `chela nodes` shows their state");
    }
    Ok(chosen)
}

fn warn_of_file_commands(session: &Session, sources: &[Source], targets: &[Target]) {
    let warn = |nodes: &mut dyn Iterator<Item = &NodeInfo>, way, lost| {
        let without = nodes.filter(|node| node.connected && !session.has_channels(node));
        let names = BTreeSet::from_iter(without.map(show::node));
        if !names.is_empty() {
            let names = show::list(names);
            note!(
                "note: there is no channel {way} {}, so {lost} not kept, and a file may have 16 MiB at most",
                printable(&names)
            );
        }
    };
    warn(&mut sources.iter().filter_map(Source::node), "from", "modes are");
    warn(&mut targets.iter().filter_map(Target::node), "to", "modes and times are");
}
