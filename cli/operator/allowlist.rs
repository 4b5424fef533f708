//! `chela policy show`, `allow` and `remove`, from the operator's side.

use std::process::ExitCode;

use anyhow::bail;
use chela_capabilities::system::{AllowlistEdit, EVERY_AGENT, Removal};
use chela_host::{Home, facts};
use chela_operator::nodes::{self, Selection};
use chela_operator::{Session, allowlist};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::approvals::{
    AllowlistEntry, ApprovalsSnapshot, Ask, ExecApprovalsGet, Security,
};
use chela_protocol::commands::device::NodeExecMode;
use chela_protocol::methods::NodeInfo;
use serde::Serialize;

use super::targets::Filter;
use super::{Context, With, several, show, stop_on_signal};
use crate::connection::GatewayArgs;
use crate::output::{print_json, printable};

#[derive(clap::Args)]
#[command(next_help_heading = "From the operator's side")]
pub struct Elsewhere {
    /// Act on these nodes through the gateway: a name, a list or a pattern
    #[arg(long, value_name = "NODES", conflicts_with = "all")]
    node: Option<String>,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    gateway: GatewayArgs,
}

pub enum Action {
    Show,
    Allow { agent: String, program: String, args: Option<String> },
    Remove(Removal),
}

#[derive(Serialize)]
#[serde(untagged)]
enum Done {
    #[serde(rename_all = "camelCase")]
    Shown {
        exec_mode: Option<NodeExecMode>,
        #[serde(flatten)]
        snapshot: Box<ApprovalsSnapshot>,
    },
    Edited {
        change: Option<String>,
    },
}

impl Elsewhere {
    pub fn is_given(&self) -> bool {
        self.node.is_some() || self.filter.is_given()
    }

    pub fn run(self, action: Action, json: bool, home: &Home) -> anyhow::Result<ExitCode> {
        let Self { node, filter, gateway } = self;
        let with = With { own: filter, json, gateway };
        with.run(home, async |filter, context| {
            run(&action, node.as_deref(), &filter, context).await
        })
    }
}

async fn run(
    action: &Action,
    word: Option<&str>,
    filter: &Filter,
    context: Context,
) -> anyhow::Result<ExitCode> {
    let session = context.session(&[Scope::Admin]).await?;
    let known = nodes::candidates(&session, word.as_slice()).await?;
    let selection = filter.select(word, &session, &known).await?;
    if let Action::Allow { agent, program, args } = action {
        let warning = AllowlistEdit::allow(agent, program, args.as_deref(), true)?.warning();
        warning.iter().for_each(|warning| note!("warning: {}", printable(warning)));
    }
    match selection {
        Selection::One(node) => match act(action, &session, node).await? {
            Done::Edited { change: None } if matches!(action, Action::Remove(_)) => {
                bail!(
                    "no allowlist entry of {} matches; `chela policy show --node` lists them, and deny rules are removed on the node",
                    show::node(node)
                )
            }
            done if context.json => print_json(&done)?,
            done => print(node, &done),
        },
        Selection::Many(selected) => {
            let targets = several::offering(&selected, ExecApprovalsGet::NAME)?;
            let work = async |node: &NodeInfo| act(action, &session, node).await;
            return several::run(&targets, context.json, &stop_on_signal()?, work, print).await;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn act(action: &Action, session: &Session, node: &NodeInfo) -> anyhow::Result<Done> {
    let edit = match action {
        Action::Show => {
            let snapshot = Box::new(allowlist::get(session, node).await?);
            return Ok(Done::Shown { exec_mode: node.exec_mode.clone(), snapshot });
        }
        Action::Allow { agent, program, args } => {
            let is_windows = |platform: &str| platform.to_lowercase().starts_with("win");
            let is_foreign =
                node.platform.as_deref().is_some_and(is_windows) != is_windows(facts::PLATFORM.0);
            AllowlistEdit::allow(agent, program, args.as_deref(), is_foreign)?
        }
        Action::Remove(removal) => AllowlistEdit::Remove(removal.clone()),
    };
    let change = allowlist::edit(session, node, |document| edit.apply(document)).await?;
    Ok(Done::Edited { change })
}

fn print(node: &NodeInfo, done: &Done) {
    let name = show::node(node);
    let (exec_mode, snapshot) = match done {
        Done::Edited { change: Some(it) } => return note!("Saved on {name}: {}", printable(it)),
        Done::Edited { change: None } => return note!("Nothing to change on {name}."),
        Done::Shown { exec_mode, snapshot } => (exec_mode, snapshot),
    };
    let mode = exec_mode.as_ref().map_or("not reported", NodeExecMode::as_str);
    let mut lines =
        vec![name, format!("  Mode: {mode}"), format!("  Allowlist ({})", snapshot.path)];
    if let Some(it) = &snapshot.file.defaults {
        let stated = terms(it.security, it.ask, it.ask_fallback, it.auto_allow_skills);
        lines.push(format!("    defaults:{stated}"));
    }
    for (id, it) in snapshot.file.agents.iter().flatten() {
        let agent = if id == EVERY_AGENT { "every agent".into() } else { format!("agent {id}") };
        let stated = terms(it.security, it.ask, it.ask_fallback, it.auto_allow_skills);
        lines.push(format!("    {agent}:{stated}"));
        lines.extend(it.allowlist.iter().flatten().filter_map(entry_line));
    }
    if snapshot
        .file
        .agents
        .iter()
        .flatten()
        .all(|(_, it)| it.allowlist.iter().flatten().count() == 0)
    {
        lines.push("    no entries".into());
    }
    lines.push(
        "  Deny rules and the sandbox are the owner's, and are shown only on the node.".into(),
    );
    lines.iter().for_each(|line| say!("{}", printable(line)));
}

/// The settings that the document states. The node's mode may be stricter.
fn terms(
    security: Option<Security>,
    ask: Option<Ask>,
    fallback: Option<Security>,
    skills: Option<bool>,
) -> String {
    let stated = [
        security.map(|it| format!(" security={it}")),
        ask.map(|it| format!(" ask={it}")),
        fallback.map(|it| format!(" askFallback={it}")),
        skills.map(|it| format!(" autoAllowSkills={it}")),
    ];
    stated.into_iter().flatten().collect()
}

fn entry_line(entry: &AllowlistEntry) -> Option<String> {
    let AllowlistEntry { pattern, id, arg_pattern, source, command_text, .. } = entry;
    Some(match (source, arg_pattern) {
        // A marker beside the entries that allow-always made for the same command.
        _ if pattern.starts_with("=node-command:") => return None,
        (Some(_), _) => {
            let what =
                command_text.as_ref().or(entry.last_used_command.as_ref()).unwrap_or(pattern);
            format!("      allow-always {what} (id {})", id.as_deref().unwrap_or("none"))
        }
        (None, Some(args)) => format!("      allow {pattern} with arguments matching {args}"),
        (None, None) => format!("      allow {pattern}"),
    })
}
