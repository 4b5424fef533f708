//! `chela gateway backup` and `restore`.
//!
//! Root opens FILE as itself, and works in a service's home as that service's user.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use chela_host::Home;
use chela_host::files::{self, FileError};
use chela_server::Settings;
use chela_server::backup::{self, Restored, Taken};
use chela_service::as_owner_of;

use crate::output::printable;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Save the gateway's pairings, history, token, certificate and settings, also while it runs
    Backup {
        /// The file to write, or - for standard output. It replaces only an earlier backup
        file: PathBuf,
    },
    /// Put a backup into a home that has no gateway, or with --nats into an empty cluster
    Restore {
        /// The backup, or - for standard input
        file: PathBuf,
    },
}

pub fn run(command: Command, home: &Home, settings: &Settings) -> anyhow::Result<ExitCode> {
    match command {
        Command::Backup { file } => report_taken(&take(&file, home, settings)?),
        Command::Restore { file } => report_restored(&restore(&file, home, settings)?, home),
    }
    Ok(ExitCode::SUCCESS)
}

fn is_stream(file: &Path) -> bool {
    file == Path::new("-")
}

fn take(file: &Path, home: &Home, settings: &Settings) -> anyhow::Result<Taken> {
    if is_stream(file) {
        ensure!(!io::stdout().is_terminal(), "a backup is binary; name a file, or pipe it on");
        return Ok(as_owner_of(home.state_dir(), || {
            backup::take_with(home, settings, io::stdout().lock())
        })??);
    }
    check_replaceable(file)?;
    let folder = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let unwritten = || format!("cannot write {}", file.display());
    ensure!(folder.is_dir(), "{}: there is no folder {}", unwritten(), folder.display());
    let draft = tempfile::Builder::new().prefix(".draft-").tempfile_in(folder);
    let draft = draft.with_context(unwritten)?;
    let taken =
        as_owner_of(home.state_dir(), || backup::take_with(home, settings, draft.as_file()))??;
    files::where_supported(draft.as_file().sync_all()).with_context(unwritten)?;
    files::persist(draft, file).with_context(unwritten)?;
    // Windows cannot open a folder to sync it.
    if let Ok(folder) = File::open(folder) {
        files::where_supported(folder.sync_all()).with_context(unwritten)?;
    }
    Ok(taken)
}

fn check_replaceable(file: &Path) -> anyhow::Result<()> {
    let Ok(found) = file.symlink_metadata() else { return Ok(()) };
    if !found.is_file() {
        bail!("{} is not a plain file; name one, or - for standard output", file.display());
    }
    let content = File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
    ensure!(
        found.len() == 0 || backup::is_backup(content),
        "{} exists and is not a backup; name another file",
        file.display()
    );
    Ok(())
}

fn restore(file: &Path, home: &Home, settings: &Settings) -> anyhow::Result<Restored> {
    let input: Box<dyn Read> = if is_stream(file) {
        ensure!(!io::stdin().is_terminal(), "name the backup's file, or pipe it in");
        Box::new(io::stdin().lock())
    } else {
        Box::new(File::open(file).map_err(FileError::on("read", file))?)
    };
    Ok(as_owner_of(home.state_dir(), || backup::restore_with(home, settings, input))??)
}

fn report_taken(taken: &Taken) {
    note!("Saved {}. Keep the backup as secret as the gateway's token.", taken.files.join(", "));
    for what in &taken.left_out {
        note!("warning: the backup does not hold {}; keep that yourself", printable(what));
    }
}

fn report_restored(restored: &Restored, home: &Home) {
    let taken = i64::try_from(restored.created_at_ms).ok();
    let taken = taken.and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok());
    let taken = taken.map_or("an unknown time".into(), |time| format!("{time:.0}"));
    let cluster = restored.cluster.as_ref().map(|name| format!("the cluster {name}"));
    let place = cluster.unwrap_or_else(|| home.gateway_dir().display().to_string());
    note!("Restored the gateway of {taken} into {place}.");
    note!("Paired nodes: {}. Paired operators: {}.", restored.nodes, restored.operators);
    if let Some(fingerprint) = &restored.tls_fingerprint {
        note!("TLS fingerprint (SHA-256): {fingerprint}");
    }
    if let Some(settings) = &restored.settings {
        let config = home.config_file();
        if restored.has_those_settings {
            note!("Its settings are in {}:", config.display());
        } else {
            note!("warning: {} was left as it is. The backup's settings were:", config.display());
        }
        settings.lines().for_each(|line| note!("  {}", printable(line)));
    }
    if restored.cluster.is_some() {
        note!("Start this home's gateway first, with the flags that it had and those for NATS.");
        note!("Nodes dial its old address, so keep it there, or put the load balancer there.");
    } else {
        note!("Start the gateway at its old address, with the flags that it had.");
    }
    note!("Whatever was revoked after the backup is admitted again, so revoke it again.");
}
