//! Putting a backup into a home that has no gateway.
//!
//! It is unpacked and checked beside its place, and one rename puts it there.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use chela_host::Home;
use chela_host::files::{self, FileError};
use chela_host::settings::read_text;
use chela_protocol::access::Role;

use super::error::BackupError;
use super::{archive, database, member, settings};
use crate::approvals::Approval;
use crate::cluster::{self, NatsSettings};
use crate::history;
use crate::net::Tls;
use crate::pairing::Registry;
use crate::sightings::Sightings;
use crate::store::{self, Store};
use crate::{Settings, StartError, server};

#[derive(Debug)]
#[non_exhaustive]
pub struct Restored {
    pub created_at_ms: u64,
    pub nodes: usize,
    pub operators: usize,
    /// Of the gateway's self-signed certificate.
    pub tls_fingerprint: Option<String>,
    /// The backup's `[gateway]` table, as TOML.
    pub settings: Option<String>,
    /// False if the home had a config.toml with other settings, which was left as it was.
    pub has_those_settings: bool,
    /// The name of the cluster that it went into.
    pub cluster: Option<String>,
}

/// Makes `input` the gateway of `home`. After an error the home is as it was.
pub fn restore(home: &Home, input: impl Read) -> Result<Restored, BackupError> {
    restore_with(home, &Settings::default(), input)
}

/// The same, or if `target` names a NATS, founds a cluster there. `home` then gets only the token, the
/// certificate and the settings, and may be the one that the backup was taken in.
pub fn restore_with(
    home: &Home,
    target: &Settings,
    input: impl Read,
) -> Result<Restored, BackupError> {
    let nats = NatsSettings::of(target).map_err(StartError::Refused)?;
    if nats.is_none() {
        check_vacant(&home.gateway_dir())?;
    }
    let nearest = home.state_dir().ancestors().find(|it| it.is_dir()).unwrap_or(home.state_dir());
    let draft = tempfile::Builder::new().prefix(".chela-restore-").tempdir_in(nearest);
    let draft = draft.map_err(FileError::on("write in", nearest))?;
    let folder = draft.path();
    files::restrict_to_owner(folder)?;

    let manifest = archive::unpack(input, folder)?;
    check_databases(folder, &manifest)?;
    let (nodes, operators) = count_devices(folder)?;
    let tls_fingerprint = check_secrets(folder)?;
    let saved = take_settings(folder)?;
    sync(folder)?;

    let config = home.config_file();
    let new_config = saved.as_ref().filter(|_| config.symlink_metadata().is_err());
    // First, so that no crash leaves a gateway that would start without its settings.
    if let Some(text) = new_config {
        files::write_private(&config, text.as_bytes())?;
    }
    let placed = match &nats {
        // The history gets the limits of the settings that are now in place.
        Some(nats) => found_cluster(folder, home, nats),
        None => move_in(folder, home),
    };
    if let Err(error) = placed {
        new_config.inspect(|_| drop(fs::remove_file(&config)));
        return Err(error);
    }
    let _in_its_place = nats.is_none().then(|| draft.keep());
    sync(home.state_dir())?;
    Ok(Restored {
        created_at_ms: manifest.created_at_ms,
        nodes,
        operators,
        tls_fingerprint,
        has_those_settings: settings::of(home).is_ok_and(|now| now == saved),
        settings: saved,
        cluster: nats.map(|it| it.name),
    })
}

fn found_cluster(folder: &Path, home: &Home, nats: &NatsSettings) -> Result<(), BackupError> {
    // A single gateway that ran on would grant and revoke what the cluster never hears of.
    let _stopped = server::lock(home)?;
    Ok(cluster::import(home, nats, &Settings::load(home)?, folder)?)
}

fn check_vacant(place: &Path) -> Result<(), BackupError> {
    match fs::read_dir(place).map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(()),
        Ok(false) => Err(BackupError::NotEmpty(place.into())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(cause) => Err(FileError::on("list", place)(cause).into()),
    }
}

/// A gateway that has started meanwhile has files there, so neither step can take its folder.
fn move_in(folder: &Path, home: &Home) -> Result<(), BackupError> {
    let place = home.gateway_dir();
    files::create_private_dir(home.state_dir())?;
    let _ = fs::remove_dir(&place);
    let moved = files::rename(folder, &place).map_err(FileError::on("create", &place));
    moved.or_else(|error| check_vacant(&place).and(Err(error.into())))
}

fn check_databases(folder: &Path, manifest: &archive::Manifest) -> Result<(), BackupError> {
    let mut format = 0;
    for name in manifest.names().filter(|name| member::is_database(name)) {
        let version = database::inspect(&folder.join(name))
            .map_err(|problem| BackupError::Damaged(format!("{name}: {problem}")))?;
        if name == member::DATABASE {
            format = version;
        } else if version > history::VERSION {
            return Err(BackupError::Newer {
                what: "its history",
                found: version,
                known: history::VERSION,
            });
        }
    }
    match format {
        0 => Err(BackupError::Damaged("it has no database of a gateway".into())),
        1..=store::VERSION => Ok(()),
        found => Err(BackupError::Newer { what: "its database", found, known: store::VERSION }),
    }
}

/// Reads every record as a start would. Returns the number of nodes, and of operators.
fn count_devices(folder: &Path) -> Result<(usize, usize), BackupError> {
    let load = || -> Result<Registry, StartError> {
        let store = Store::open(&folder.join(member::DATABASE))?;
        store.load::<Approval>()?;
        Sightings::load(&store, |_| true)?;
        Registry::load(&store)
    };
    let registry = load().map_err(|error| match error {
        StartError::File(error) => error.into(),
        _ => BackupError::Damaged("its database has records that cannot be read".into()),
    })?;
    let count = |role| registry.devices().filter(|it| it.grant(role).is_some()).count();
    Ok((count(Role::Node), count(Role::Operator)))
}

/// Returns the certificate's fingerprint.
fn check_secrets(folder: &Path) -> Result<Option<String>, BackupError> {
    let unusable = |name| BackupError::Damaged(format!("its {name} cannot be used"));
    read_text(&folder.join(member::TOKEN)).map_err(|_| unusable(member::TOKEN))?;
    let own = folder.join(member::CERTIFICATE);
    let tls = own.exists().then(|| Tls::from_files(&own, &own)).transpose();
    Ok(tls.map_err(|_| unusable(member::CERTIFICATE))?.map(|tls| tls.fingerprint))
}

/// Takes the settings out of the folder, since they belong in config.toml.
fn take_settings(folder: &Path) -> Result<Option<String>, BackupError> {
    let (path, name) = (folder.join(member::SETTINGS), Path::new(member::SETTINGS));
    let unusable = |error: chela_host::settings::SettingsError| {
        BackupError::Damaged(format!("its settings cannot be used ({error})"))
    };
    let Some(text) = read_text(&path).map_err(unusable)? else { return Ok(None) };
    settings::parse(name, &text).map_err(unusable)?;
    fs::remove_file(&path).map_err(FileError::on("remove", &path))?;
    Ok(Some(text))
}

/// Makes the names in `folder` last through a power cut. Windows cannot open a folder to do so.
fn sync(folder: &Path) -> Result<(), FileError> {
    let Ok(opened) = File::open(folder) else { return Ok(()) };
    files::where_supported(opened.sync_all()).map_err(FileError::on("sync", folder))
}
