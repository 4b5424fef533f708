//! `chela approve` and `chela reject`.

use std::process::ExitCode;
use std::time::Duration;

use chela_operator::pairing::{self, Reviewer, Terms};
use chela_operator::pending::{self, Request};
use chela_operator::{mistakes, nodes};
use chela_protocol::access::Role;
use chela_protocol::methods::NodeInfo;

use super::pending::{Waiting, known_nodes};
use super::{Context, duration, prompt, request, show};
use crate::output::{print_json, printable};

#[derive(clap::Args)]
pub struct ApproveArgs {
    /// A request's id or a device's fingerprint, or the first four or more characters of one; or several
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    /// Show what is granted, and do not ask
    #[arg(short, long)]
    yes: bool,
    /// For a command: have the node allow it from now on
    #[arg(long)]
    always: bool,
    /// How long an admitted node has to come back and declare its commands
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "60s")]
    wait: Duration,
}

#[derive(clap::Args)]
pub struct RejectArgs {
    /// A request's id or a device's fingerprint, or the first four or more characters of one
    id: String,
}

struct Terminal {
    args: ApproveArgs,
    nodes: Vec<NodeInfo>,
    json: bool,
    granted: Vec<Request>,
}

impl Reviewer for Terminal {
    async fn review(&mut self, request: &Request) -> bool {
        let card = request::card(request, &self.nodes);
        if self.args.yes {
            note!("{card}");
            return true;
        }
        if !prompt::is_possible() {
            note!("{card}\nThere is no terminal to ask on; pass --yes to grant this.");
            return false;
        }
        let question = match request {
            Request::Device(device) if !pending::roles(device).contains(&Role::Node) => {
                "Does `chela identity --operator` on that machine show this fingerprint? Admit it?"
            }
            Request::Device(_) => {
                "Does `chela identity` on the device show this fingerprint? Admit it?"
            }
            Request::Commands(_) => "Let the gateway ask this node for these commands?",
            Request::Exec(_) if self.args.always => "Allow this command from now on?",
            Request::Exec(_) => "Allow this command once?",
        };
        matches!(&*prompt::ask(&card, &format!("{question} [y/N]")).await, "y" | "yes")
    }

    fn granted(&mut self, request: &Request) {
        if !self.json {
            say!("Approved {}.", summary(request));
        }
        if matches!(request, Request::Device(device) if pending::roles(device).contains(&Role::Node))
        {
            note!(
                "Waiting for it to declare its commands. OpenClaw's own node needs a restart for that."
            );
        }
        self.granted.push(request.clone());
    }
}

fn summary(request: &Request) -> String {
    let who = |name: Option<&String>, id| show::name(name.map_or(nodes::short_id(id), |n| n));
    let text = match request {
        Request::Device(device) => {
            format!("the device {}", who(device.display_name.as_ref(), &device.device_id))
        }
        Request::Commands(node) => {
            format!("the commands of {}", who(node.display_name.as_ref(), &node.node_id))
        }
        Request::Exec(approval) => format!("the command {}", request::subject(&approval.request)),
    };
    printable(&text).into()
}

pub(super) async fn approve(args: ApproveArgs, context: Context) -> anyhow::Result<ExitCode> {
    let Waiting { mut session, requests, .. } = Waiting::list(&context).await?;
    let nodes = known_nodes(&session).await;
    let chosen =
        args.ids.iter().map(|id| pending::find(&requests, id)).collect::<Result<Vec<_>, _>>();
    let chosen =
        chosen.map_err(|error| mistakes::about_requests(&requests, &nodes, "approve", error))?;
    let (patience, always) = (args.wait, args.always);
    let mut terminal = Terminal { args, nodes, json: context.json, granted: Vec::new() };
    let each = async {
        for request in chosen {
            pairing::approve(&mut session, request, Terms { patience, always }, &mut terminal)
                .await?;
        }
        Ok::<_, chela_operator::Error>(())
    };
    let outcome = each.await;
    // The first stage stands even when the second fails.
    if context.json {
        print_json(&terminal.granted)?;
    }
    outcome?;
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn reject(args: RejectArgs, context: Context) -> anyhow::Result<ExitCode> {
    let Waiting { session, requests, .. } = Waiting::list(&context).await?;
    let nodes = known_nodes(&session).await;
    let request = pending::find(&requests, &args.id)
        .map_err(|error| mistakes::about_requests(&requests, &nodes, "reject", error))?;
    pairing::reject(&session, request).await?;
    if context.json {
        print_json(request)?;
    } else {
        say!("Rejected {}.", summary(request));
    }
    Ok(ExitCode::SUCCESS)
}
