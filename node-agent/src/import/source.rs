//! Reads an OpenClaw state folder: the SQLite database of newer releases, else the JSON files.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use chela_capabilities::system::Approvals;
use chela_host::{Home, files, settings};
use chela_protocol::Secret;
use chela_protocol::identity::DeviceKey;
use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::DecodePrivateKey;
use rusqlite::{Connection, OptionalExtension};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::ImportError;
use crate::{Config, StoreError};

pub(super) struct Found {
    pub key: DeviceKey,
    pub token: Option<Secret>,
    pub settings: Config,
    pub approvals: Option<Approvals>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct IdentityFile {
    private_key_pem: Secret,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TokensFile {
    device_id: String,
    tokens: BTreeMap<String, StoredToken>,
}

#[derive(Deserialize)]
struct StoredToken {
    token: Secret,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct NodeSettings {
    display_name: Option<String>,
    gateway: GatewaySettings,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct GatewaySettings {
    host: Option<String>,
    port: Option<u16>,
    tls: Option<bool>,
    tls_fingerprint: Option<String>,
    context_path: Option<String>,
}

/// The `nodeHost` part of openclaw.json.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct NodeHost {
    pub mcp: Servers,
    pub skills: Switch,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Servers {
    pub servers: BTreeMap<String, Value>,
}

#[derive(Default, Deserialize)]
pub(super) struct Switch {
    pub enabled: Option<bool>,
}

pub(super) fn node_host(folder: &Path) -> Result<NodeHost, String> {
    let path = folder.join("openclaw.json");
    let Some(text) = settings::read_text(&path).map_err(|error| error.to_string())? else {
        return Ok(NodeHost::default());
    };
    let flawed = |flaw| format!("{} {flaw}; add them by hand", path.display());
    // The parsers' own words could quote a secret.
    let config: Value = json5::from_str(&text).map_err(|_| flawed("is not valid JSON5"))?;
    let includes = |part| config.pointer(&format!("{part}/$include")).is_some();
    let parts = ["/nodeHost", "/nodeHost/mcp", "/nodeHost/mcp/servers", "/nodeHost/skills"];
    match config.get("nodeHost") {
        _ if parts.into_iter().any(includes) => Err(flawed("takes `nodeHost` from another file")),
        None if includes("") => Err(flawed("takes its settings from another file")),
        None => Ok(NodeHost::default()),
        Some(part) => {
            NodeHost::deserialize(part).map_err(|_| flawed("has an unexpected `nodeHost`"))
        }
    }
}

pub(super) fn read(folder: &Path, home: &Home) -> Result<Found, ImportError> {
    if folder.is_file() {
        return Err(ImportError::NoIdentity(folder.into()));
    }
    let database = Database::copy_of(&folder.join("state/openclaw.sqlite"), home)?;
    let row = |table, column, condition, value: &str| match &database {
        Some(database) => database.text(table, column, condition, value),
        None => Ok(None),
    };
    let file = |what, name: &str| settings::read_text(&folder.join(name)).map_err(unreadable(what));

    let pem = match row("device_identities", "private_key_pem", "identity_key = ?", "primary")? {
        Some(pem) => Some(Secret::new(pem)),
        None => parse::<IdentityFile>("key", file("key", "identity/device.json")?)?
            .map(|file| file.private_key_pem),
    };
    let pem = pem.ok_or_else(|| ImportError::NoIdentity(folder.into()))?;
    let key = DeviceKey::from_seed(
        SigningKey::from_pkcs8_pem(pem.expose()).map_err(unreadable("key"))?.as_bytes(),
    );

    let token =
        match row("device_auth_tokens", "token", "role = 'node' AND device_id = ?", key.id())? {
            Some(token) => Some(Secret::new(token)),
            None => parse::<TokensFile>("token", file("token", "identity/device-auth.json")?)?
                .filter(|file| file.device_id == key.id())
                .and_then(|mut file| Some(file.tokens.remove("node")?.token)),
        };
    let node = row("config_machine_state", "value_json", "state_key = ?", "nodeHost.config")?;
    let node = parse(
        "settings",
        node.map_or_else(|| file("settings", "node.json"), |json| Ok(Some(json)))?,
    )?;
    let what = "exec approvals";
    let approvals = row("exec_approvals_config", "raw_json", "config_key = ?", "current")?;
    let (source, text) = match approvals {
        Some(text) => ("state/openclaw.sqlite", Some(text)),
        None => ("exec-approvals.json", file(what, "exec-approvals.json")?),
    };
    let approvals = text.map(|text| Approvals::parse(&folder.join(source), &text)).transpose();
    let approvals = approvals.map_err(|error| ImportError::WrongApprovals(error.to_string()))?;
    Ok(Found { key, token, settings: to_config(node.unwrap_or_default())?, approvals })
}

fn to_config(NodeSettings { display_name, gateway }: NodeSettings) -> Result<Config, ImportError> {
    let mut config = Config::default();
    let pin = gateway.tls_fingerprint.filter(|_| gateway.tls != Some(false));
    config.tls_fingerprint =
        pin.map(|pin| pin.parse()).transpose().map_err(unreadable("TLS fingerprint"))?;
    config.display_name = display_name;
    if gateway.host.is_some() || gateway.port.is_some() {
        let host = gateway.host.unwrap_or_else(|| "127.0.0.1".into());
        (config.port, config.context_path, config.tls) =
            (gateway.port, gateway.context_path, gateway.tls);
        config.url = Some(host);
    }
    Ok(config)
}

fn parse<T: DeserializeOwned>(
    what: &'static str,
    json: Option<String>,
) -> Result<Option<T>, ImportError> {
    // serde would quote a value of the wrong type, which here may be a secret.
    let position = |error: serde_json::Error| {
        format!("unexpected content at line {}, column {}", error.line(), error.column())
    };
    json.map(|json| serde_json::from_str(&json).map_err(position).map_err(unreadable(what)))
        .transpose()
}

fn unreadable<E: Display>(what: &'static str) -> impl FnOnce(E) -> ImportError {
    move |cause| ImportError::Unreadable { what, cause: cause.to_string() }
}

/// A private copy, because SQLite writes beside a database in WAL mode even to read it.
struct Database {
    connection: Connection,
    _folder: tempfile::TempDir,
}

impl Database {
    fn copy_of(path: &Path, home: &Home) -> Result<Option<Self>, ImportError> {
        if !path.try_exists().map_err(unreadable("database"))? {
            return Ok(None);
        }
        files::create_private_dir(home.state_dir()).map_err(StoreError::from)?;
        let folder = tempfile::tempdir_in(home.state_dir()).map_err(unreadable("database"))?;
        let copy = folder.path().join("copy.sqlite");
        for extension in ["sqlite", "sqlite-wal"] {
            if let Some(mut original) =
                open_if_there(&path.with_extension(extension)).map_err(unreadable("database"))?
            {
                let mut copy = files::open_for_append(&copy.with_extension(extension))
                    .map_err(StoreError::from)?;
                std::io::copy(&mut original, &mut copy).map_err(unreadable("database"))?;
            }
        }
        Ok(Some(Self {
            connection: Connection::open(copy).map_err(unreadable("database"))?,
            _folder: folder,
        }))
    }

    /// Releases moved their state into the database table by table, so one may be missing.
    fn text(
        &self,
        table: &'static str,
        column: &'static str,
        condition: &'static str,
        value: &str,
    ) -> Result<Option<String>, ImportError> {
        let read = || {
            if !self.connection.table_exists(None, table)? {
                return Ok(None);
            }
            let query = format!("SELECT {column} FROM {table} WHERE {condition}");
            self.connection.query_row(&query, [value], |row| row.get(0)).optional()
        };
        read().map_err(unreadable::<rusqlite::Error>("database"))
    }
}

fn open_if_there(path: &Path) -> std::io::Result<Option<std::fs::File>> {
    path.try_exists()?.then(|| std::fs::File::open(path)).transpose()
}
