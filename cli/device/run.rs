use std::process::ExitCode;

use chela_agent::{Enrolment, Node};
use chela_host::{Home, signals};
use chela_protocol::Secret;

use super::settings::NodeArgs;
use crate::runtime::block_on;

#[derive(clap::Args)]
pub struct Args {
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
        let node = Node::new(home, flags, enrolment)?;
        node.run(signals::stop_requested()?).await?;
        Ok(ExitCode::SUCCESS)
    })
}
