use std::process::ExitCode;

use crate::gateway::start_embedded;
use chela_agent::{Config, Enrolment, Node};
use chela_host::{Home, signals};
use chela_protocol::Secret;

use crate::node_flags::NodeArgs;
use crate::runtime::block_on;

#[derive(clap::Args)]
pub struct Args {
    /// Run a gateway on loopback too, already paired, for the operator commands in this home
    #[arg(long, conflicts_with_all = ["pair", "pair_if_needed"])]
    local: bool,
    /// Pair with this setup code or join URL first
    #[arg(long, value_name = "CODE")]
    pair: Option<Secret>,
    /// Like --pair, but use the code only if the node is not paired yet
    #[arg(long, value_name = "CODE", conflicts_with = "pair")]
    pair_if_needed: Option<Secret>,
    #[command(flatten)]
    settings: NodeArgs,
}

pub fn run(args: Args, home: &Home) -> anyhow::Result<ExitCode> {
    block_on(async {
        let mut flags = args.settings.to_config();
        let enrolment = match args.pair.as_ref().or(args.pair_if_needed.as_ref()) {
            Some(code) => {
                Enrolment::read(code.expose(), args.pair.is_none(), &mut flags, home).await?
            }
            None => None,
        };
        let is_local = args.local
            || (flags.url.is_none()
                && flags.host.is_none()
                && Config::load(home)?.local == Some(true));
        let port = flags.port;
        let mut node = Node::new(home, flags, enrolment)?;
        node.claim_home()?;
        let stop = signals::stop_requested()?;
        if !is_local {
            node.run(stop).await?;
            return Ok(ExitCode::SUCCESS);
        }
        let gateway = start_embedded(home, port, Some(node.device_id())).await?;
        node.aim_at(gateway.url.clone(), gateway.token.clone());
        let outcome = node.run(stop).await;
        gateway.stop().await;
        outcome?;
        Ok(ExitCode::SUCCESS)
    })
}
