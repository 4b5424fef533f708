use std::io::Read;
use std::process::ExitCode;

use chela_agent::status::{self, State};
use chela_agent::{Enrolment, Node};
use chela_host::{Home, signals};
use chela_protocol::Secret;
use serde::Serialize;

use crate::home::HomeChoice;
use crate::node_flags::NodeArgs;
use crate::output::{print_json, printable};
use crate::runtime::block_on;
use crate::service::{self, InstallArgs};

const MAX_CODE_BYTES: u64 = 64 * 1024;

#[derive(clap::Args)]
pub struct Args {
    /// A setup code from `chela invite` or OpenClaw, or a join URL; - reads it from standard input
    code: Secret,
    /// Also install and start the node as a service
    #[arg(long)]
    service: bool,
    #[command(flatten)]
    install: InstallArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: NodeArgs,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    device_id: String,
    gateway: String,
    commands: Vec<String>,
}

pub fn run(args: &Args, home: &HomeChoice) -> anyhow::Result<ExitCode> {
    if args.service {
        let enable = args.settings.to_config().enable;
        service::install_node(&args.install, enable.as_deref(), home, |home| {
            block_on(pair(args, home))
        })?;
        return Ok(ExitCode::SUCCESS);
    }
    anyhow::ensure!(args.install.user.is_none(), "--user names a service's user; add --service");
    anyhow::ensure!(args.install.sign.is_none(), "--sign signs a service's app; add --service");
    let home = home.resolve()?;
    block_on(async {
        pair(args, &home).await?;
        let status = status::retry_now(&home).await;
        if status.state == State::NotRunning {
            note!("Next: `chela run`, or `chela service install` to keep it running.");
        } else {
            note!(
                "The running node now dials with these settings, unless its own flags name a gateway."
            );
            status.restart_advice().iter().for_each(|advice| note!("But {advice}."));
        }
        Ok(ExitCode::SUCCESS)
    })
}

async fn pair(args: &Args, home: &Home) -> anyhow::Result<()> {
    let mut code = args.code.clone();
    if code.expose() == "-" {
        code = Secret::new(std::io::read_to_string(std::io::stdin().take(MAX_CODE_BYTES))?);
    }
    let mut flags = args.settings.to_config();
    let enrolment = Enrolment::read(code.expose(), false, &mut flags, home).await?;
    let node = Node::new(home, flags, enrolment)?;
    let device_id = node.device_id().to_owned();
    let paired = tokio::select! {
        paired = node.pair() => paired?,
        // An error, not an exit, so that a half-made service is taken back.
        () = signals::stop_or_hang_up()? => anyhow::bail!("interrupted before the node was paired"),
    };
    let shown =
        Shown { device_id, gateway: paired.endpoint.to_string(), commands: paired.commands };
    if args.json {
        return print_json(&shown);
    }
    say!("paired with {} as {}", printable(&shown.gateway), shown.device_id);
    say!("commands: {}", shown.commands.join(", "));
    Ok(())
}
