//! The device key. It is made once, and no failure to read it ever leads to another.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chela_host::files::FileError;
use chela_host::keyring::{self, KeyringError};
use chela_host::{Home, random};
use chela_protocol::Secret;
use chela_protocol::identity::DeviceKey;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::StoreError;

const VERSION: u32 = 1;

/// Where a key is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyStore {
    Keyring,
    File,
}

/// Where a new key is to be kept.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyStoreChoice {
    /// The keyring where there is one that works, else a file.
    #[default]
    Auto,
    Keyring,
    File,
}

#[derive(Debug, Clone)]
pub struct Identity {
    pub key: DeviceKey,
    pub store: KeyStore,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record {
    version: u32,
    device_id: String,
    public_key: String,
    key_store: KeyStore,
    /// The Ed25519 seed in base64url, unless the keyring has it under the device id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    private_key: Option<Secret>,
}

/// The file that records the node's identity, and where its key is.
pub fn file(home: &Home) -> PathBuf {
    home.state_dir().join("identity.json")
}

/// The node's identity, or `None` before its first run.
pub fn load(home: &Home) -> Result<Option<Identity>, StoreError> {
    load_from(&file(home))
}

pub fn load_or_create(home: &Home, choice: KeyStoreChoice) -> Result<Identity, StoreError> {
    load_or_create_at(&file(home), choice)
}

/// The operator's key is separate, so that revoking a node does not lock out its machine's user.
pub fn operator_key(home: &Home) -> Result<DeviceKey, StoreError> {
    Ok(load_or_create_at(&operator_file(home), KeyStoreChoice::File)?.key)
}

pub fn operator_file(home: &Home) -> PathBuf {
    home.state_dir().join("operator-identity.json")
}

/// Frees an existing key from the login keyring, which a service cannot open before a login.
pub fn move_key_to_file(home: &Home) -> Result<(), StoreError> {
    move_key(home, KeyStore::File).map(drop)
}

/// Moves the key, if there is one. It is in its new place before it leaves the old one.
pub fn move_key(home: &Home, to: KeyStore) -> Result<Option<Identity>, StoreError> {
    let path = file(home);
    let _lock = super::lock(&path)?;
    let Some(identity) = load_from(&path)? else { return Ok(None) };
    if identity.store == to {
        return Ok(Some(identity));
    }
    let choice = if to == KeyStore::File { KeyStoreChoice::File } else { KeyStoreChoice::Keyring };
    let moved = save(&path, identity.key, choice)?;
    if to == KeyStore::File
        && let Err(error) = keyring::remove(moved.key.id())
    {
        tracing::warn!("a copy of the key stays in the keyring: {error}");
    }
    Ok(Some(moved))
}

/// Takes `key` as the node's own. A different identity is replaced only when `replace` is set, and
/// is then kept beside the new one. Otherwise its id is the inner error.
pub(crate) fn adopt(
    home: &Home,
    key: DeviceKey,
    choice: KeyStoreChoice,
    replace: bool,
) -> Result<Result<Identity, String>, StoreError> {
    let path = file(home);
    let _lock = super::lock(&path)?;
    match super::read::<Record>(&path, VERSION)? {
        Some(old) if old.device_id == key.id() => return open(&path, old).map(Ok),
        Some(old) if !replace => return Ok(Err(old.device_id)),
        Some(old) => {
            let id: String =
                old.device_id.chars().filter(char::is_ascii_hexdigit).take(16).collect();
            super::write(&path.with_file_name(format!("identity-{id}.json")), &old)?;
        }
        None => {}
    }
    save(&path, key, choice).map(Ok)
}

fn load_or_create_at(path: &Path, choice: KeyStoreChoice) -> Result<Identity, StoreError> {
    if let Some(identity) = load_from(path)? {
        return Ok(identity);
    }
    let _lock = super::lock(path)?;
    if let Some(made_meanwhile) = load_from(path)? {
        return Ok(made_meanwhile);
    }
    let seed = random::secret_bytes().map_err(FileError::on("make a key for", path))?;
    save(path, DeviceKey::from_seed(&seed), choice)
}

fn load_from(path: &Path) -> Result<Option<Identity>, StoreError> {
    super::read(path, VERSION)?.map(|record| open(path, record)).transpose()
}

fn open(path: &Path, record: Record) -> Result<Identity, StoreError> {
    let damaged =
        |problem: &str| StoreError::Damaged { path: path.into(), problem: problem.into() };
    let encoded = match record.key_store {
        KeyStore::File => record.private_key.ok_or_else(|| damaged("it has no key"))?,
        KeyStore::Keyring => keyring::read(&record.device_id)
            .map(|text| Secret::new(text.as_str()))
            .map_err(|cause| StoreError::KeyOutOfReach { path: path.into(), cause })?,
    };
    let seed = URL_SAFE_NO_PAD.decode(encoded.expose()).map(Zeroizing::new).unwrap_or_default();
    let key = seed.as_array().map(DeviceKey::from_seed).filter(|key| key.id() == record.device_id);
    let key = key.ok_or_else(|| damaged("the key does not match the device id"))?;
    Ok(Identity { key, store: record.key_store })
}

fn save(path: &Path, key: DeviceKey, choice: KeyStoreChoice) -> Result<Identity, StoreError> {
    let encoded = Secret::new(URL_SAFE_NO_PAD.encode(key.seed()));
    let store = match choice {
        KeyStoreChoice::File => KeyStore::File,
        _ => match put_in_keyring(key.id(), &encoded) {
            Ok(()) => KeyStore::Keyring,
            Err(error) if choice == KeyStoreChoice::Keyring => {
                return Err(StoreError::KeyringRefused(error));
            }
            Err(KeyringError::Absent(_)) => KeyStore::File,
            Err(error) => {
                tracing::warn!("keeping the new key in {}, because {error}", path.display());
                KeyStore::File
            }
        },
    };
    let record = Record {
        version: VERSION,
        device_id: key.id().into(),
        public_key: key.public_key(),
        key_store: store,
        private_key: (store == KeyStore::File).then_some(encoded),
    };
    super::write(path, &record)?;
    Ok(Identity { key, store })
}

/// Reads the key back, since a keyring that loses it would lose the identity.
fn put_in_keyring(id: &str, encoded: &Secret) -> Result<(), KeyringError> {
    keyring::write(id, encoded.expose())?;
    let kept = Secret::new(keyring::read(id)?.as_str());
    if kept == *encoded { Ok(()) } else { Err(KeyringError::NoEntry) }
}
