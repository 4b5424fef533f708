//! `chela rotate`, `chela revoke` and `chela operators`.

use std::process::ExitCode;

use anyhow::{Context as _, bail, ensure};
use chela_operator::access::{self, Device, Devices};
use chela_operator::fleet;
use chela_operator::nodes::{self, Selection};
use chela_protocol::access::Role;
use chela_protocol::methods::{InvitationList, NodeInfo, OperatorInfo};

use super::targets::Targets;
use super::{Context, prompt, several, show, stop_on_signal};
use crate::output::{print_json, printable};

const MAX_NAMES_SHOWN: usize = 20;
const NODES_WAY_BACK: &str =
    "Unless the device holds the shared token, it needs a code from `chela invite`.";

#[derive(clap::Args)]
pub struct DeviceArgs {
    #[command(flatten)]
    targets: Targets,
    /// Act on the token that one device holds as an operator
    #[arg(long, conflicts_with_all = ["all", "label"])]
    operator: bool,
    /// For a list, a pattern, --label or --all: do not ask
    #[arg(short, long)]
    yes: bool,
}

#[derive(clap::Args)]
pub struct RevokeArgs {
    #[command(flatten)]
    device: DeviceArgs,
    /// Forget the device altogether, with all its roles and approved commands
    #[arg(long)]
    remove: bool,
}

#[derive(clap::Args)]
pub struct OperatorsArgs {}

enum Chosen<'a> {
    One(Device),
    Several(Vec<&'a NodeInfo>),
}

impl DeviceArgs {
    fn role(&self) -> Role {
        if self.operator { Role::Operator } else { Role::Node }
    }

    async fn devices(&self, context: &Context) -> Result<Devices, chela_operator::Error> {
        Devices::candidates(context.dialer.clone(), self.role(), self.targets.node.as_deref()).await
    }

    /// `verb` is what is about to be done to them. A pattern passes over those that `is_moot`.
    async fn choose<'a>(
        &self,
        devices: &'a Devices,
        verb: &str,
        is_moot: impl Fn(&NodeInfo) -> bool,
    ) -> anyhow::Result<Chosen<'a>> {
        let word = self.targets.node.as_deref();
        // Operators go one at a time: a pattern could take the caller's own link away halfway.
        if let Some(word) = word.filter(|_| self.operator) {
            return Ok(Chosen::One(devices.device(devices.find(word).await?)));
        }
        let mut selected = match self.targets.filter.pick(word, devices.session(), devices.known())
        {
            Ok(Selection::One(node)) => return Ok(Chosen::One(devices.device(node))),
            Ok(Selection::Many(selected)) => selected,
            Err(error) => return Err(devices.explain(error).await.into()),
        };
        selected.retain(|it| it.named || !is_moot(it.node));
        ensure!(!selected.is_empty(), "there is no node to {verb}; `chela nodes` lists them");
        let nodes = Vec::from_iter(selected.iter().map(|it| it.node));
        if !self.yes {
            confirm(verb, &nodes).await?;
        }
        Ok(Chosen::Several(nodes))
    }
}

async fn confirm(verb: &str, nodes: &[&NodeInfo]) -> anyhow::Result<()> {
    let mut names = Vec::from_iter(nodes.iter().take(MAX_NAMES_SHOWN).map(|it| show::node(it)));
    if nodes.len() > names.len() {
        names.push(format!("and {} more", nodes.len() - names.len()));
    }
    let subject = format!("This would {verb} {}: {}.", show::count(nodes.len()), names.join(", "));
    if !prompt::is_possible() {
        bail!(
            "nothing was changed. {subject}\nthere is no terminal to ask on; pass --yes to do it"
        );
    }
    let answer = prompt::ask(&subject, "Each will have to be paired again. Go on? [y/N]").await;
    ensure!(matches!(&*answer, "y" | "yes"), "nothing was changed");
    Ok(())
}

pub(super) async fn rotate(args: DeviceArgs, context: Context) -> anyhow::Result<ExitCode> {
    let devices = args.devices(&context).await?;
    let device = match args.choose(&devices, "rotate", |it| devices.is_revoked(it)).await? {
        Chosen::One(device) => device,
        Chosen::Several(nodes) => {
            let work = async |node: &NodeInfo| Ok(devices.device(node).rotate().await?);
            let print =
                |node: &NodeInfo, _: &_| say!("Rotated the node token of {}.", show::node(node));
            let code = several::run(&nodes, context.json, &stop_on_signal()?, work, print).await;
            note!("The old tokens no longer work. {NODES_WAY_BACK}");
            return code;
        }
    };
    let rotated = device.rotate().await?;
    // Stored before it is printed, and printed even if it cannot be stored: there is no other copy.
    let kept = context.dialer.keep_token(&rotated);
    if context.json {
        print_json(&rotated)?;
    } else {
        say!("Rotated the {} token of {}.", args.role(), show::name(&device.name));
        let way_back = if let Some(token) = &rotated.token {
            say!("{}", printable(token.expose()));
            "Unless the device holds the shared token, it needs the new one above, in --token-file."
        } else if args.operator {
            "The device gets the new one when it next connects with the shared token. A login needs a code from `chela invite --operator NAME`."
        } else {
            NODES_WAY_BACK
        };
        if matches!(kept, Ok(true)) {
            note!("The old token no longer works. The new one is stored, so you stay logged in.");
        } else {
            note!("The old token no longer works. {way_back}");
        }
    }
    kept.context("the new token could not be stored; pass it in --token-file")?;
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn revoke(args: RevokeArgs, context: Context) -> anyhow::Result<ExitCode> {
    let (role, json) = (args.device.role(), context.json);
    let devices = args.device.devices(&context).await?;
    let verb = if args.remove { "remove" } else { "revoke" };
    let is_moot = |node: &NodeInfo| !args.remove && devices.is_revoked(node);
    let withdraw = async |device: &Device| {
        anyhow::Ok(match args.remove {
            true => serde_json::to_value(device.remove().await?)?,
            false => serde_json::to_value(device.revoke().await?)?,
        })
    };
    let say_done = |name: String| match args.remove {
        true => say!("Removed {name}."),
        false => say!("Revoked the {role} token of {name}."),
    };
    let code = match args.device.choose(&devices, verb, is_moot).await? {
        Chosen::One(device) => {
            let done = withdraw(&device).await?;
            if json {
                print_json(&done)?;
            } else {
                say_done(show::name(&device.name));
            }
            ExitCode::SUCCESS
        }
        Chosen::Several(nodes) => {
            let work = async |node: &NodeInfo| withdraw(&devices.device(node)).await;
            let print = |node: &NodeInfo, _: &_| say_done(show::node(node));
            several::run(&nodes, json, &stop_on_signal()?, work, print).await?
        }
    };
    note!("If the device holds the gateway's shared token, change that too.");
    if role == Role::Node && devices.session().offers::<InvitationList>() {
        note!("If it holds a code that is still open, end that: see `chela invite list`.");
    }
    Ok(code)
}

pub(super) async fn operators(_: OperatorsArgs, context: Context) -> anyhow::Result<ExitCode> {
    let all = fleet::operators(&access::open(context.dialer).await?).await?;
    let inviter = |operator: &OperatorInfo| match &operator.invited_by {
        Some(id) => {
            let name = all.iter().find(|it| it.device_id == *id).and_then(|it| it.name.as_deref());
            show::name(name.unwrap_or(nodes::short_id(id)))
        }
        None if operator.is_login => "the gateway's owner".into(),
        None => "(has the shared token)".into(),
    };
    let row = |it: &OperatorInfo| {
        let state = match (it.revoked_at_ms, it.last_seen_at_ms) {
            (Some(_), _) => "revoked".into(),
            _ if it.is_caller => "you".into(),
            _ if it.connected => "connected".into(),
            (None, Some(seen)) => format!("seen {} ago", show::age(seen)),
            (None, None) => "offline".into(),
        };
        [
            nodes::short_id(&it.device_id).into(),
            show::optional(it.name.as_ref()),
            state,
            show::scopes(&it.scopes),
            show::limit(&it.labels),
            show::optional(it.remote_ip.as_ref()),
            inviter(it),
        ]
    };
    if context.json {
        print_json(&all)?;
    } else if all.is_empty() {
        note!("No operator has a key of its own. `chela invite --operator NAME` adds one.");
    } else {
        let heading = ["ID", "NAME", "STATE", "SCOPES", "NODES", "ADDRESS", "INVITED BY"];
        let heading = heading.map(String::from);
        say!("{}", show::table(std::iter::once(heading).chain(all.iter().map(row))));
    }
    Ok(ExitCode::SUCCESS)
}
