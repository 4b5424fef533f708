//! The commands for the machine that is the node.

mod audit;
mod identity;
mod run;
pub mod settings;
mod status;

use std::process::ExitCode;

use crate::home::HomeChoice;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Serve a gateway as a node, until stopped
    Run(run::Args),
    /// Ask the running node how it is doing; exits 0 only when it is connected
    Status(status::Args),
    /// Show this node's identity, making it if there is none
    Identity(identity::Args),
    /// Read or verify the log of what this node was asked to do
    Audit(audit::Args),
}

pub fn run(command: Command, home: &HomeChoice) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(args) => run::run(args, &home.resolve()?),
        Command::Status(args) => status::run(&args, &home.resolve()?),
        Command::Identity(args) => identity::run(args, &home.resolve()?),
        Command::Audit(args) => audit::run(&args, &home.resolve()?),
    }
}
