//! One small action on several nodes, with a line or a JSON object for each.

use std::num::NonZeroUsize;
use std::process::ExitCode;

use chela_operator::fan_out::{self, Limits};
use chela_operator::nodes::{self, Selected};
use chela_protocol::methods::NodeInfo;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::exit_codes::INTERRUPTED;
use super::show;
use crate::output::{print_json, report_error};

/// Each may hold a result of 25 MiB and its decoded copy, so 350 MiB at the very most.
const PARALLEL: NonZeroUsize = NonZeroUsize::new(8).unwrap();

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome<'a, T> {
    node_id: &'a str,
    name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// The nodes that were named, and of the others those that may offer `command`.
pub fn offering<'a>(selected: &[Selected<'a>], command: &str) -> anyhow::Result<Vec<&'a NodeInfo>> {
    // A gateway may list no commands for a node that is away.
    let may_offer = |node: &NodeInfo| {
        node.commands.iter().any(|it| it == command)
            || (!node.connected && node.commands.is_empty())
    };
    let kept = selected.iter().filter(|it| it.named || may_offer(it.node));
    let kept = Vec::from_iter(kept.map(|it| it.node));
    anyhow::ensure!(
        !kept.is_empty(),
        "none of these nodes offers {command}; name one to see why, or see `chela nodes --wide`"
    );
    if kept.len() < selected.len() {
        note!("Skipping {} that do not offer {command}.", selected.len() - kept.len());
    }
    Ok(kept)
}

/// Does `work` on each node. Without `json`, `print` shows each result as it comes. A failure stops
/// no other, and makes the exit code 1.
pub async fn run<T: Serialize>(
    targets: &[&NodeInfo],
    json: bool,
    stop: &CancellationToken,
    work: impl AsyncFn(&NodeInfo) -> anyhow::Result<T>,
    print: impl Fn(&NodeInfo, &T),
) -> anyhow::Result<ExitCode> {
    let one = async |&node: &&NodeInfo| match work(node).await {
        Ok(result) if json => Ok(result),
        Ok(result) => {
            print(node, &result);
            Ok(result)
        }
        Err(error) => {
            let text = format!("{error:#}");
            report_error(&error.context(show::node(node)));
            Err(text)
        }
    };
    let limits = Limits { parallel: PARALLEL, max_failures: None };
    let outcomes = fan_out::run(targets, limits, stop, one).await;
    let done = outcomes.iter().filter(|outcome| matches!(outcome, Some(Ok(_)))).count();
    if json {
        let described = targets.iter().zip(outcomes).map(|(node, outcome)| {
            let (result, error) = match outcome.unwrap_or_else(|| Err("not started".into())) {
                Ok(result) => (Some(result), None),
                Err(error) => (None, Some(error)),
            };
            Outcome { node_id: &node.node_id, name: nodes::label(node), result, error }
        });
        print_json(&Vec::from_iter(described))?;
    }
    if done < targets.len() {
        note!("It worked on {done} of {}.", targets.len());
    }
    Ok(if stop.is_cancelled() { INTERRUPTED } else { u8::from(done < targets.len()) }.into())
}
