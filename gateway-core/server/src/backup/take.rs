//! Taking a backup, whether or not the gateway runs.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use chela_host::Home;
use chela_host::clock::now_ms;
use chela_host::files::{self, FileError, FileLock};
use chela_host::local_gateway::GatewayAddress;

use super::database::{Problem, Snapshot};
use super::error::BackupError;
use super::{archive, member, settings};
use crate::cluster::{self, HomeNote, NatsSettings};
use crate::net::Tls;
use crate::{Settings, StartError};

/// In the gateway's folder, which is private. The next backup clears what a crash has left.
const WORKBENCH: &str = ".backup";
const TURN_PATIENCE: Duration = Duration::from_secs(60);
const MAX_SECRET_BYTES: u64 = 1 << 20;

#[derive(Debug)]
#[non_exhaustive]
pub struct Taken {
    /// The names of what the backup holds.
    pub files: Vec<String>,
    /// What the gateway has or needs, and the backup lacks.
    pub left_out: Vec<String>,
}

/// Writes a backup of the gateway of `home` to `output`.
pub fn take(home: &Home, output: impl Write) -> Result<Taken, BackupError> {
    take_with(home, &Settings::load(home).unwrap_or_default(), output)
}

/// The same, and of a cluster if `settings` name one, or if the gateway of `home` is of one.
pub fn take_with(
    home: &Home,
    settings: &Settings,
    output: impl Write,
) -> Result<Taken, BackupError> {
    let nats = match NatsSettings::of(settings).map_err(StartError::Refused)? {
        None => HomeNote::read(home)?.map(|note| note.nats),
        named => named,
    };
    let folder = home.gateway_dir();
    let database = folder.join(member::DATABASE);
    if nats.is_none() && !database.try_exists().map_err(FileError::on("read", &database))? {
        return Err(BackupError::NoGateway(home.state_dir().into()));
    }
    let _turn = FileLock::take(&folder.join("backup.lock"), TURN_PATIENCE)?;
    let bench = Workbench::new(folder.join(WORKBENCH))?;

    let (created_at_ms, mut left_out) = (now_ms(), Vec::new());
    let exported = Workbench::new(bench.0.join("cluster"))?;
    if let Some(nats) = &nats {
        let lacking = cluster::export(home, nats, settings, &exported.0)?;
        left_out.extend(lacking.iter().map(|name| format!("{name}, which no running gateway has")));
    }
    let source = if nats.is_some() { &exported.0 } else { &folder };
    let (mut names, strangers) = sort_out(source)?;
    left_out.extend(strangers.iter().map(|path| path.display().to_string()));
    copy_databases(source, &names, &bench.0)?;
    for name in [member::TOKEN, member::CERTIFICATE] {
        if let Some(content) = files::read_bounded(&source.join(name), MAX_SECRET_BYTES)? {
            files::write_private(&bench.0.join(name), &content)?;
            names.push(name.into());
        }
    }
    if let Some(text) = settings::of(home)? {
        let table = settings::parse(&home.config_file(), &text)?;
        let named = [table.token_file, table.metrics_token_file, table.tls_cert, table.tls_key];
        left_out.extend(named.into_iter().flatten().map(|path| {
            format!("{}, which config.toml names", home.config_dir().join(path).display())
        }));
        files::write_private(&bench.0.join(member::SETTINGS), text.as_bytes())?;
        names.push(member::SETTINGS.into());
    }
    left_out.extend(given_from_outside(home, &bench.0));
    archive::pack(&bench.0, &names, created_at_ms, output)?;
    Ok(Taken { files: names, left_out })
}

/// The names of the databases in `folder`, and the paths of what is not the gateway's.
fn sort_out(folder: &Path) -> Result<(Vec<String>, Vec<PathBuf>), FileError> {
    let (mut databases, mut strangers) = (Vec::new(), Vec::new());
    for entry in fs::read_dir(folder).map_err(FileError::on("list", folder))? {
        let entry = entry.map_err(FileError::on("list", folder))?;
        match entry.file_name().to_str() {
            Some(name) if member::is_database(name) => databases.push(name.to_owned()),
            Some(member::TOKEN | member::CERTIFICATE) => {}
            Some(name) if member::is_transient(name) => {}
            _ => strangers.push(entry.path()),
        }
    }
    databases.sort();
    Ok((databases, strangers))
}

/// Every snapshot is begun before any is copied, so that they show the same moment.
fn copy_databases(folder: &Path, names: &[String], bench: &Path) -> Result<(), BackupError> {
    let failed = |name: &str, problem: Problem| BackupError::Database {
        path: folder.join(name),
        problem: problem.to_string(),
    };
    let begin = |name: &String| Snapshot::begin(&folder.join(name)).map_err(|it| failed(name, it));
    let snapshots = names.iter().map(begin).collect::<Result<Vec<_>, _>>()?;
    for (name, snapshot) in names.iter().zip(snapshots) {
        snapshot.save(&bench.join(name)).map_err(|it| failed(name, it))?;
    }
    Ok(())
}

/// What flags or the environment gave the gateway, as far as its folder shows.
fn given_from_outside(home: &Home, bench: &Path) -> Vec<String> {
    let mut lacking = Vec::new();
    if !bench.join(member::TOKEN).exists() {
        lacking.push("the shared secret, which is not in the gateway's folder".into());
    }
    let served = GatewayAddress::read(home).ok().flatten().and_then(|it| it.tls_fingerprint);
    let own = bench.join(member::CERTIFICATE);
    if served.is_some() && served != Tls::from_files(&own, &own).ok().map(|it| it.fingerprint) {
        lacking.push("the certificate that the gateway was given, which nodes may pin".into());
    }
    lacking
}

struct Workbench(PathBuf);

impl Workbench {
    fn new(path: PathBuf) -> Result<Self, FileError> {
        if path.symlink_metadata().is_ok() {
            fs::remove_dir_all(&path).map_err(FileError::on("clear", &path))?;
        }
        files::create_private_dir(&path)?;
        Ok(Self(path))
    }
}

impl Drop for Workbench {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
