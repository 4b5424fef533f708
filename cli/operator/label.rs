//! `chela label` and `chela rename`.

use std::collections::HashMap;
use std::process::ExitCode;

use anyhow::{Context as _, bail};
use chela_operator::access::Devices;
use chela_operator::{fleet, nodes};
use chela_protocol::access::{Role, Scope};
use chela_protocol::labels::{self, LabelError};
use chela_protocol::methods::{LabelsUpdateParams, NodeInfo, NodeLabels};

use super::targets::Filter;
use super::{Context, show};
use crate::output::print_json;

#[derive(clap::Args)]
#[command(override_usage = "chela label [OPTIONS] <NODES> [KEY=VALUE]...")]
pub struct LabelArgs {
    /// The nodes, unless --all or --label chooses them, and then the labels to set. Without a
    /// change, their labels are printed
    #[arg(value_name = "NODES | KEY=VALUE", required_unless_present_any = ["all", "label"])]
    words: Vec<String>,
    /// Take the label with this key off; can be repeated
    #[arg(long, value_name = "KEY", value_parser = key, value_delimiter = ',')]
    remove: Vec<String>,
    #[command(flatten)]
    filter: Filter,
}

#[derive(clap::Args)]
pub struct RenameArgs {
    /// An id, a unique prefix of one, or a name
    node: String,
    /// Its new name, which holds whatever the node calls itself
    name: String,
}

fn key(text: &str) -> Result<String, LabelError> {
    labels::check_key(text).map(|()| text.into())
}

pub(super) async fn label(args: LabelArgs, context: Context) -> anyhow::Result<ExitCode> {
    let (word, pairs) = match args.words.split_first() {
        Some((first, rest)) if !first.contains('=') => (Some(first.as_str()), rest),
        _ => (None, &args.words[..]),
    };
    match (word, args.filter.all) {
        (None, _) if !args.filter.is_given() => {
            bail!(
                "name the nodes first, as in `chela label shed site=garden`, or pass --all or --label"
            )
        }
        (Some(word), true) => bail!("`{word}` is no KEY=VALUE, and --all leaves no nodes to name"),
        _ => {}
    }
    let pair = |text: &String| {
        let hint = if text.ends_with(['=', '-']) { "; --remove KEY takes one off" } else { "" };
        labels::parse(text).with_context(|| format!("`{text}` cannot be set{hint}"))
    };
    let set = labels::gather(pairs.iter().map(pair).collect::<anyhow::Result<Vec<_>>>()?)?;
    let is_change = !set.is_empty() || !args.remove.is_empty();
    let session = context.session(&[if is_change { Scope::Admin } else { Scope::Read }]).await?;
    fleet::require_labels(&session)?;
    let known = nodes::candidates(&session, word.as_slice()).await?;
    let chosen = args.filter.select(word, &session, &known).await?.nodes();
    if chosen.is_empty() {
        bail!("there are no nodes; `chela invite` adds one");
    }
    let labelled = if is_change {
        for key in &args.remove {
            if !chosen.iter().flat_map(|node| &node.labels).any(|held| held.contains_key(key)) {
                note!("warning: none of these nodes has a label `{key}`");
            }
        }
        let node_ids = chosen.iter().map(|node| node.node_id.clone()).collect();
        fleet::relabel(&session, &LabelsUpdateParams { node_ids, set, remove: args.remove }).await?
    } else {
        let as_it_is = |node: &&NodeInfo| NodeLabels {
            node_id: node.node_id.clone(),
            labels: node.labels.clone().unwrap_or_default(),
        };
        chosen.iter().map(as_it_is).collect()
    };
    if context.json {
        print_json(&labelled)?;
    } else {
        let by_id = HashMap::<_, _>::from_iter(chosen.iter().map(|node| (&node.node_id, *node)));
        let row = |it: &NodeLabels| {
            let name = by_id.get(&it.node_id).map(|node| show::node(node));
            [name.unwrap_or_else(|| show::name(&it.node_id)), show::labels(Some(&it.labels))]
        };
        say!("{}", show::table(labelled.iter().map(row)));
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn rename(args: RenameArgs, context: Context) -> anyhow::Result<ExitCode> {
    let devices = Devices::list(context.dialer, Role::Node).await?;
    let node = devices.find(&args.node).await?;
    let renamed = fleet::rename(&devices, &node.node_id, &args.name).await?;
    if context.json {
        print_json(&renamed)?;
    } else {
        say!("Renamed {} to {}.", show::node(node), show::name(&renamed.display_name));
    }
    Ok(ExitCode::SUCCESS)
}
