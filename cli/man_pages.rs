use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

pub fn write(folder: &Path) -> anyhow::Result<ExitCode> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(crate::args::Cli::command(), folder))
        .with_context(|| format!("cannot write the man pages into {}", folder.display()))?;
    Ok(ExitCode::SUCCESS)
}
