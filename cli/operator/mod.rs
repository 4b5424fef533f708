#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(command: Command, _: &chela_host::Home) -> anyhow::Result<std::process::ExitCode> {
    match command {}
}
