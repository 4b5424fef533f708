//! The top of the command line. Each command's flags stand beside its code.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;

use crate::home::HomeChoice;
use crate::output::printable;
use crate::{device, gateway, operator, policy, schema, service};

#[derive(clap::Parser)]
#[command(name = "chela", version, about, arg_required_else_help = true)]
pub struct Cli {
    #[command(flatten)]
    pub home: HomeChoice,
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// Exits with a usage error if the arguments are wrong.
    pub fn from_arguments() -> Self {
        let words = Vec::from_iter(std::env::args_os());
        Self::try_parse_from(&words).unwrap_or_else(|error| {
            if let Some(line) = error.use_stderr().then(|| exec_with_dashes(&words)).flatten() {
                note!(
                    "error: `exec` needs -- in front of the program. Type:\n  {}",
                    printable(&line)
                );
                std::process::exit(error.exit_code());
            }
            error.exit()
        })
    }
}

/// The line that was meant, if it is an `exec` as one would type it for ssh.
fn exec_with_dashes(words: &[OsString]) -> Option<String> {
    let mut words = Vec::from_iter(words.iter().map(|word| word.to_string_lossy().into_owned()));
    *words.first_mut()? = "chela".into();
    let with_dashes = |at| [&words[..at], &["--".into()], &words[at..]].concat();
    let is_exec = |line: &Vec<String>| {
        let command = Cli::try_parse_from(line).map(|cli| cli.command);
        matches!(command, Ok(Command::Operator(operator::Command::Exec(_))))
    };
    let places = (1..words.len()).take_while(|&at| words[at] != "--");
    let mut line =
        places.filter(|&at| !words[at].starts_with('-')).map(with_dashes).find(is_exec)?;
    let own = line.iter().position(|word| word == "--")?;
    // Those may hold a secret, and with a second -- the mistake is another.
    let is_unsafe = |word: &String| word.starts_with("--token") || word.starts_with("--header");
    if line[..own].iter().any(is_unsafe) || words.contains(&"--".into()) {
        return None;
    }
    if matches!(&line[own + 1..], [only] if only.contains(' ')) {
        line.splice(own + 1..own + 1, ["sh".into(), "-c".into()]);
    }
    Some(operator::show::command_line(&line))
}

#[derive(clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Device(device::Command),
    /// Show, edit and try what this node lets a gateway run; with --node, another node's allowlist
    Policy(policy::Args),
    #[command(flatten)]
    Service(service::Command),
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    /// Run a gateway, back one up or restore it
    Gateway(gateway::Args),
    #[command(flatten)]
    Operator(operator::Command),
    /// Print the protocol as JSON Schema or Swift models
    Schema(schema::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}
