//! The commands for the machine that is the node.

mod audit;
mod demo;
mod doctor;
mod identity;
mod pair;
mod run;
mod status;

use std::process::ExitCode;

use crate::home::{HomeChoice, Role};

#[derive(clap::Subcommand)]
pub enum Command {
    /// See a whole round in a temporary home: gateway, pairing, a command and any devices
    Demo(demo::Args),
    /// Serve a gateway as a node, until stopped
    Run(run::Args),
    /// Join a gateway with a setup code, and save the settings
    Pair(pair::Args),
    /// Ask the running node how it is doing; exits 0 only when it is connected
    Status(status::Args),
    /// Check config, key, gateway, clock, devices, sandbox, MCP servers and service, with a fix for each fault
    Doctor(doctor::Args),
    /// Show this node's identity, making it if there is none
    Identity(identity::Args),
    /// Read or verify the log of what this node was asked to do
    Audit(audit::Args),
}

pub fn run(command: Command, home: &HomeChoice) -> anyhow::Result<ExitCode> {
    match command {
        Command::Demo(args) => demo::run(&args, home.resolve().ok().as_ref()),
        Command::Pair(args) => pair::run(&args, home),
        Command::Doctor(args) => doctor::run(&args, &home.resolve()?),
        Command::Run(args) => run::run(args, &home.resolve_to_run(Role::Node)?),
        Command::Status(args) => status::run(&args, home),
        Command::Identity(args) if args.operator => {
            identity::run(args, &home.resolve_for_operator()?)
        }
        Command::Identity(args) => identity::run(args, &home.resolve()?),
        Command::Audit(args) => audit::run(&args, &home.resolve()?),
    }
}
