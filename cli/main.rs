//! The `chela` program: arguments, wiring and output.

#[macro_use]
mod output;

mod args;
mod backup;
mod connection;
mod device;
mod gateway;
mod home;
mod logging;
mod man_pages;
mod nats;
mod node_flags;
mod operator;
mod policy;
mod runtime;
mod schema;
mod service;

use std::process::ExitCode;

use args::{Cli, Command};
use clap::CommandFactory;

fn main() -> ExitCode {
    chela_host::tuning::give_back_large_buffers();
    if let Some(code) = chela_capabilities::run_as_helper().or_else(chela_host::init::serve_as_init)
    {
        return code;
    }
    if let Some(code) = chela_service::run_as_keeper() {
        return code;
    }
    chela_host::tuning::raise_low_descriptor_limit();
    let cli = Cli::from_arguments();
    logging::start();
    run(cli).unwrap_or_else(|error| {
        output::report_error(&error);
        ExitCode::FAILURE
    })
}

fn run(Cli { home, command }: Cli) -> anyhow::Result<ExitCode> {
    match command {
        Command::Device(command) => device::run(command, &home),
        Command::Policy(args) => policy::run(args, &home),
        Command::Service(command) => service::run(command, &home),
        Command::ManPages { folder } => man_pages::write(&folder),
        Command::Gateway(args) if args.is_upkeep() => {
            gateway::run(args, &home.resolve_for_operator()?)
        }
        Command::Gateway(args) => gateway::run(args, &home.resolve_to_run(home::Role::Gateway)?),
        Command::Operator(command) => operator::run(command, &home.resolve_for_operator()?),
        Command::Schema(args) => schema::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "chela", &mut script);
            say!("{}", String::from_utf8_lossy(&script).trim_end());
            Ok(ExitCode::SUCCESS)
        }
    }
}
