//! The top of the command line. Each command's flags stand beside its code.

use crate::home::HomeChoice;
use crate::{device, gateway, operator, policy, schema, service};

#[derive(clap::Parser)]
#[command(name = "chela", version, about, arg_required_else_help = true)]
pub struct Cli {
    #[command(flatten)]
    pub home: HomeChoice,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Device(device::Command),
    /// Show, edit and try what this node lets a gateway run
    Policy(policy::Args),
    #[command(flatten)]
    Service(service::Command),
    /// Run a gateway
    Gateway(gateway::Args),
    #[command(flatten)]
    Operator(operator::Command),
    /// Print the protocol as JSON Schema or Swift models
    Schema(schema::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}
