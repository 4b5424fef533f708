#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(
    command: Command,
    _: &crate::home::HomeChoice,
) -> anyhow::Result<std::process::ExitCode> {
    match command {}
}
