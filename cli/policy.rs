#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, _: &chela_host::Home) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
