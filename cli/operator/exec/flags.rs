//! The flags that `chela exec` and `chela shell` share.

use std::time::Duration;

use crate::operator::duration;

#[derive(clap::Args)]
pub struct RunFlags {
    /// The folder to run in
    #[arg(long, value_name = "PATH")]
    pub cwd: Option<String>,
    /// Set a variable; NAME alone passes on its value here
    #[arg(short, long, value_name = "NAME[=VALUE]", value_parser = variable)]
    pub env: Vec<(String, String)>,
    /// If the node wants an approval, give it for this once without asking
    #[arg(short, long)]
    pub yes: bool,
    /// How long to wait for an approval
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "2m")]
    pub approval_timeout: Duration,
}

pub fn variable(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some(("", _)) => Err("write it as NAME=VALUE"),
        Some((name, value)) => Ok((name.into(), value.into())),
        None => match std::env::var(text) {
            Ok(value) => Ok((text.into(), value)),
            Err(_) => Err("that variable is not set here; write NAME=VALUE"),
        },
    }
}
