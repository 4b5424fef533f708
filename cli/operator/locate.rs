//! `chela locate`.

use std::process::ExitCode;
use std::time::Duration;

use chela_operator::nodes::{self, Selection};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::location::{Location, LocationGet, LocationParams};
use chela_protocol::methods::NodeInfo;

use super::progress::with_progress;
use super::targets::Targets;
use super::times::{delay, duration, millis};
use super::{Context, several, show, stop_on_signal};
use crate::output::{print_json, printable};

const FIX_GRACE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct LocateArgs {
    #[command(flatten)]
    targets: Targets,
    /// How exact the fix should be
    #[arg(long, value_parser = ["coarse", "balanced", "precise"])]
    accuracy: Option<String>,
    /// Accept an earlier fix up to this old
    #[arg(long, value_name = "TIME", value_parser = delay)]
    max_age: Option<Duration>,
    /// How long the node waits for a fix
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "10s")]
    timeout: Duration,
}

pub(super) async fn run(args: LocateArgs, context: Context) -> anyhow::Result<ExitCode> {
    let params = LocationParams {
        timeout_ms: Some(millis(args.timeout)),
        max_age_ms: args.max_age.map(millis),
        desired_accuracy: args.accuracy.as_deref().map(Into::into),
    };
    let session = context.session(&[Scope::Write]).await?;
    let (known, deadline) = (
        nodes::candidates(&session, args.targets.node.as_deref().as_slice()).await?,
        args.timeout + FIX_GRACE,
    );
    let (selection, stop) = (args.targets.select(&session, &known).await?, stop_on_signal()?);
    let ask = async |node: &NodeInfo| {
        anyhow::Ok(session.invoke::<LocationGet>(node, &params, deadline, &stop).await?)
    };
    let node = match selection {
        Selection::One(node) => node,
        Selection::Many(selected) => {
            let targets = several::offering(&selected, LocationGet::NAME)?;
            let print = |node: &NodeInfo, fix: &_| say!("{}: {}", show::node(node), position(fix));
            return several::run(&targets, context.json, &stop, ask, print).await;
        }
    };
    let fix = with_progress(LocationGet::NAME, node, Duration::ZERO, ask(node)).await?;
    if context.json {
        print_json(&fix)?;
    } else {
        say!("{}", position(&fix));
    }
    Ok(ExitCode::SUCCESS)
}

fn position(fix: &Location) -> String {
    let details = [
        fix.accuracy_meters.map(|meters| format!("within {meters:.0} m")),
        fix.altitude_meters.map(|meters| format!("altitude {meters:.0} m")),
        fix.source.as_ref().map(|source| format!("source {source}")),
        fix.timestamp.clone(),
    ];
    let details: String = details.iter().flatten().map(|detail| format!("  {detail}")).collect();
    format!("{:.6}, {:.6}{}", fix.lat, fix.lon, printable(&details))
}
