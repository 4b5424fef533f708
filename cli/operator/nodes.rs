//! `chela nodes`.

use std::process::ExitCode;

use chela_operator::Session;
use chela_operator::nodes::{self, Selection};
use chela_protocol::access::Scope;
use chela_protocol::methods::{ApprovalState, NodeDescribe, NodeIdParams, NodeInfo};

use super::Context;
use super::show::{self, ABSENT};
use super::targets::AnyTargets;
use crate::output::{print_json, printable};

#[derive(clap::Args)]
pub struct NodesArgs {
    #[command(flatten)]
    targets: AnyTargets,
    /// Also list each node's platform, address and kinds of command
    #[arg(long)]
    wide: bool,
    /// Leave out the nodes that are offline
    #[arg(long)]
    connected: bool,
}

pub(super) async fn run(args: NodesArgs, context: Context) -> anyhow::Result<ExitCode> {
    let session = context.session(&[Scope::Read]).await?;
    let known = nodes::candidates(&session, args.targets.node.as_deref().as_slice()).await?;
    let mut all = match args.targets.select(&session, &known).await? {
        many @ Selection::Many(_) => many.nodes(),
        Selection::One(node) => {
            let node = &with_published(&session, node).await;
            if context.json {
                print_json(node)?;
            } else {
                say!("{}", describe(node));
            }
            return Ok(ExitCode::SUCCESS);
        }
    };
    all.retain(|node| node.connected || !args.connected);
    if context.json {
        print_json(&all)?;
    } else if known.is_empty() {
        note!("No nodes. `chela invite` adds one, and `chela pending` lists those that wait.");
    } else if all.is_empty() {
        note!("None is connected. Without --connected, those that are offline are listed too.");
    } else {
        let rows = std::iter::once(HEADING.map(String::from)).chain(all.iter().copied().map(row));
        let columns = if args.wide { HEADING.len() } else { NARROW_COLUMNS };
        let cut = |mut row: [String; 12]| {
            row.iter_mut().skip(columns).for_each(String::clear);
            row
        };
        say!("{}", show::table(rows.map(cut)));
        if all.into_iter().any(waits) {
            note!("Some commands wait for approval: see `chela pending`.");
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A list of nodes need not say what each has published.
async fn with_published(session: &Session, node: &NodeInfo) -> NodeInfo {
    if !node.connected {
        return node.clone();
    }
    let params = NodeIdParams { node_id: node.node_id.clone() };
    match session.client().call::<NodeDescribe>(&params).await {
        Ok(NodeInfo { node_plugin_tools, node_skills, .. }) => {
            NodeInfo { node_plugin_tools, node_skills, ..node.clone() }
        }
        Err(error) => {
            note!("warning: its tools cannot be listed: {}", printable(&error.to_string()));
            node.clone()
        }
    }
}

fn waits(node: &NodeInfo) -> bool {
    use ApprovalState::{PendingApproval, PendingReapproval};
    matches!(node.approval_state, Some(PendingApproval | PendingReapproval))
}

fn state(node: &NodeInfo) -> String {
    let link = if node.connected { "connected" } else { "offline" };
    if waits(node) { format!("{link}, pending") } else { link.into() }
}

fn seen(node: &NodeInfo) -> String {
    let away = node.last_seen_at_ms.map(|at_ms| format!("{} ago", show::age(at_ms)));
    if node.connected { "now".into() } else { away.unwrap_or(ABSENT.into()) }
}

fn exec_mode(node: &NodeInfo) -> String {
    node.exec_mode.as_ref().map_or(ABSENT.into(), |mode| show::name(mode.as_str()))
}

/// The last minute's load over the number of cores. That of a node that is away says nothing.
fn load(node: &NodeInfo) -> String {
    let stats = node.host_stats.filter(|_| node.connected);
    let load = stats.and_then(|it| Some(format!("{:.2}/{}", it.load_average?[0], it.cpu_count)));
    load.map_or(ABSENT.into(), |load| show::name(&load))
}

/// What is free of it. A share that is used would differ from df's, by the blocks that root keeps.
fn disk(node: &NodeInfo) -> String {
    let space = node.host_stats.and_then(|it| it.disk_available_bytes.zip(it.disk_total_bytes));
    space.map_or(ABSENT.into(), |(free, total)| format!("{} of {}", size(free), size(total)))
}

fn size(bytes: u64) -> String {
    let units = [(1u64 << 40, 'T'), (1 << 30, 'G')];
    let (unit, letter) =
        units.into_iter().find(|(unit, _)| bytes >= *unit).unwrap_or((1 << 20, 'M'));
    let amount = bytes as f64 / unit as f64;
    format!("{amount:.*}{letter}", usize::from(amount < 10.0))
}

const HEADING: [&str; 12] = [
    "ID",
    "NAME",
    "STATE",
    "SEEN",
    "VERSION",
    "EXEC",
    "LOAD",
    "DISK FREE",
    "LABELS",
    "PLATFORM",
    "ADDRESS",
    "OFFERS",
];
/// How many of those are shown without `--wide`.
const NARROW_COLUMNS: usize = 9;

fn row(node: &NodeInfo) -> [String; 12] {
    let mut families: Vec<_> = node.commands.iter().filter_map(|c| c.split('.').next()).collect();
    families.sort_unstable();
    families.dedup();
    [
        nodes::short_id(&node.node_id).into(),
        show::optional(node.display_name.as_ref()),
        state(node),
        seen(node),
        show::optional(node.version.as_ref()),
        exec_mode(node),
        load(node),
        disk(node),
        show::labels(node.labels.as_ref()),
        show::optional(node.platform.as_ref()),
        show::optional(node.remote_ip.as_ref()),
        show::list(families),
    ]
}

fn describe(node: &NodeInfo) -> String {
    let memory = node
        .host_stats
        .filter(|_| node.connected)
        .map(|it| format!("{} of {}", size(it.memory_free_bytes), size(it.memory_total_bytes)));
    let mut fields = vec![
        ("fingerprint", node.node_id.clone()),
        ("state", state(node)),
        ("last seen", seen(node)),
        ("labels", show::labels(node.labels.as_ref())),
        ("platform", show::optional(node.platform.as_ref())),
        ("version", show::optional(node.version.as_ref())),
        ("address", show::optional(node.remote_ip.as_ref())),
        ("exec mode", exec_mode(node)),
        ("load", load(node)),
        ("memory free", memory.unwrap_or(ABSENT.into())),
        ("disk free", disk(node)),
        ("commands", show::list(&node.commands)),
    ];
    fields.extend(node.pending_declared_commands.as_ref().map(|all| ("asks for", show::list(all))));
    let tools = node.node_plugin_tools.iter().flatten();
    fields.extend(tools.map(|tool| ("tool", published(&tool.name, &tool.description))));
    let skills = node.node_skills.iter().flatten();
    fields.extend(skills.map(|skill| ("skill", published(&skill.name, &skill.description))));
    show::card(&show::node(node), fields)
}

fn published(name: &str, description: &str) -> String {
    format!("{name}: {}", show::name(description.lines().next().unwrap_or_default()))
}
