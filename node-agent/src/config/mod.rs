//! `config.toml`, and the flags and environment that lie over it.

mod address;
mod save;
mod secret;

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

use chela_capabilities::devices::{
    CameraSettings, Device, DeviceSettings, LocationSettings, ScreenSettings,
};
use chela_capabilities::files::FileSettings;
use chela_capabilities::mcp::McpSettings;
use chela_capabilities::system::ExecMode;
use chela_client::{EndpointError, Header, Pin};
use chela_host::Home;
use chela_host::files::FileError;
use chela_host::settings::{self, SettingsError};
use chela_protocol::Secret;
use serde::de::{self, DeserializeOwned, IntoDeserializer};
use serde::{Deserialize, Deserializer};

pub(crate) use save::read_document;

use crate::StoreError;
use crate::audit::AuditSettings;
pub(crate) use crate::gateway::Gateway;
use crate::identity::KeyStoreChoice;
pub(crate) use crate::store::shared_secret::SharedSecret;

const VERSION: u32 = 1;

/// One layer of settings: the file, or the flags and environment. Keys are the flags' names.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    version: Option<u32>,
    #[serde(deserialize_with = "address::checked")]
    pub url: Option<String>,
    /// Other addresses of the gateway that `url` names.
    pub urls: Vec<String>,
    pub host: Option<String>,
    pub port: Option<u16>,
    pub context_path: Option<String>,
    pub tls: Option<bool>,
    no_tls: Option<bool>,
    #[serde(deserialize_with = "parsed")]
    pub tls_fingerprint: Option<Pin>,
    /// Set when the address did not come from the owner's hand, as with a setup code.
    #[serde(skip)]
    pub(crate) replaces_saved_gateway: bool,
    pub ca_file: Option<PathBuf>,
    /// Each is `Name: value`.
    #[serde(deserialize_with = "headers")]
    pub header: Vec<Secret>,
    pub allow_plaintext: Option<bool>,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
    pub password: Option<Secret>,
    pub display_name: Option<String>,
    pub node_id: Option<String>,
    pub exec: Option<ExecMode>,
    #[serde(deserialize_with = "list")]
    pub enable: Option<Vec<Device>>,
    #[serde(deserialize_with = "list")]
    pub commands: Option<Vec<String>>,
    pub key_store: Option<KeyStoreChoice>,
    pub local: Option<bool>,
    pub camera: CameraSettings,
    pub screen: ScreenSettings,
    pub location: LocationSettings,
    files: FileSettings,
    pub mcp: McpSettings,
    pub audit: AuditSettings,
    pub journal: JournalSettings,
    /// `chela gateway` reads this table.
    gateway: GatewayTable,
}

/// A node's limit that is written below `[gateway]` belongs to that table, and would limit nothing.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
struct GatewayTable {
    #[serde(rename = "exec", alias = "enable", alias = "commands", deserialize_with = "misplaced")]
    _node_key: (),
    token_file: Option<PathBuf>,
    tls_key: Option<PathBuf>,
}

fn misplaced<'de, D: Deserializer<'de>>(_: D) -> Result<(), D::Error> {
    Err(de::Error::custom("a node's key is inside [gateway]; move it above the first [table]"))
}

/// The `[journal]` table.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct JournalSettings {
    /// Whether a key is on the disk before its command starts.
    pub sync: bool,
}

impl Default for JournalSettings {
    fn default() -> Self {
        Self { sync: true }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Address(#[from] EndpointError),
    #[error("{0}")]
    Invalid(String),
}

impl Config {
    /// Reads the home's `config.toml`. A missing file gives the defaults.
    pub fn load(home: &Home) -> Result<Self, ConfigError> {
        settings::SettingsFile::config(home)
            .read(|text| Self::parse(text.unwrap_or_default(), home))
    }

    pub(crate) fn parse(text: &str, home: &Home) -> Result<Self, ConfigError> {
        let path = home.config_file();
        // The version comes first, since a newer file will have keys that are unknown here.
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<u32>,
        }
        let version = settings::parse_toml::<Versioned>(&path, text)?.version;
        crate::store::check_version(&path, version.unwrap_or(VERSION), VERSION)?;

        let mut config: Self = settings::parse_toml(&path, text)?;
        config.tls = config.tls.or(config.no_tls.map(|off| !off));
        let resolve = |file: &std::path::Path| {
            let in_user_home = file.strip_prefix("~").ok().zip(std::env::home_dir());
            in_user_home
                .map_or_else(|| home.config_dir().join(file), |(rest, user)| user.join(rest))
        };
        for file in [&mut config.ca_file, &mut config.token_file].into_iter().flatten() {
            *file = resolve(file);
        }
        config.camera.resolve_programs(resolve);
        let GatewayTable { token_file, tls_key, .. } = &config.gateway;
        let named =
            [&config.token_file, &config.ca_file, token_file, tls_key].into_iter().flatten();
        let named = named.map(|file| home.config_dir().join(file));
        let of_servers = config.mcp.named_files(home.config_dir());
        config.files = config.files.keeping_private(named.chain(of_servers));
        Ok(config)
    }

    /// These settings, with the home's file filling in what they leave open.
    pub fn over_file(&self, home: &Home) -> Result<Self, ConfigError> {
        Ok(self.clone().over(Self::load(home)?))
    }

    pub(crate) fn over(self, mut under: Self) -> Self {
        self.displace_address(&mut under);
        if self.token.is_some() || self.token_file.is_some() || self.password.is_some() {
            (under.token, under.token_file, under.password) = (None, None, None);
        }
        Self {
            url: self.url.or(under.url),
            urls: [self.urls, under.urls].concat(),
            host: self.host.or(under.host),
            port: self.port.or(under.port),
            context_path: self.context_path.or(under.context_path),
            tls: self.tls.or(under.tls),
            tls_fingerprint: self.tls_fingerprint.or(under.tls_fingerprint),
            ca_file: self.ca_file.or(under.ca_file),
            // Of two headers with one name, the later is sent.
            header: [under.header, self.header].concat(),
            allow_plaintext: self.allow_plaintext.or(under.allow_plaintext),
            token: self.token.or(under.token),
            token_file: self.token_file.or(under.token_file),
            password: self.password.or(under.password),
            display_name: self.display_name.or(under.display_name),
            node_id: self.node_id.or(under.node_id),
            exec: self.exec.or(under.exec),
            enable: self.enable.or(under.enable),
            commands: self.commands.or(under.commands),
            key_store: self.key_store.or(under.key_store),
            local: self.local.or(under.local),
            ..under
        }
    }

    pub fn files(&self) -> FileSettings {
        let by_flag = [&self.token_file, &self.ca_file].into_iter().flatten().cloned();
        self.files.clone().keeping_private(by_flag)
    }

    pub fn devices(&self) -> DeviceSettings {
        DeviceSettings {
            enabled: self.enable.iter().flatten().copied().collect(),
            camera: self.camera.clone(),
            screen: self.screen.clone(),
            location: self.location.clone(),
        }
    }
}

fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    text: D,
) -> Result<Option<T>, D::Error> {
    String::deserialize(text)?.parse().map(Some).map_err(de::Error::custom)
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected text in quotes, or a list of such")]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

/// A list, or the comma-separated text that the flag takes.
fn list<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    value: D,
) -> Result<Option<Vec<T>>, D::Error> {
    let text = match OneOrMany::deserialize(value)? {
        OneOrMany::One(text) => text,
        OneOrMany::Many(items) => items.join(","),
    };
    let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
    items.map(|item| T::deserialize(item.into_deserializer())).collect::<Result<_, _>>().map(Some)
}

fn headers<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<Secret>, D::Error> {
    let lines = match OneOrMany::deserialize(value)? {
        OneOrMany::One(line) => vec![line],
        OneOrMany::Many(lines) => lines,
    };
    let checked = |line: String| line.parse::<Header>().map(|_| Secret::new(line));
    lines.into_iter().map(checked).collect::<Result<_, _>>().map_err(de::Error::custom)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn config(text: &str) -> Config {
        settings::parse_toml("config.toml".as_ref(), text).unwrap()
    }

    fn error(text: &str) -> String {
        settings::parse_toml::<Config>("config.toml".as_ref(), text).unwrap_err().to_string()
    }

    #[test]
    fn flags_beat_the_file_and_leave_the_rest_of_it() {
        let merged = config("exec = 'off'\ntoken = 't'")
            .over(config("exec = 'full'\ndisplay_name = 'Shed'\npassword = 'p'"));
        assert_eq!(merged.exec, Some(ExecMode::Off));
        assert_eq!(merged.display_name.as_deref(), Some("Shed"));
        assert_eq!((merged.token, merged.password), (Some(Secret::new("t")), None));
    }

    #[test]
    fn lists_may_be_written_as_the_flag_takes_them() {
        let both = Some(vec![Device::Camera, Device::Screen]);
        assert_eq!(config("enable = 'camera, screen'").enable, both);
        assert_eq!(config("enable = ['camera', 'screen']").enable, both);
    }

    #[test]
    fn a_key_that_has_slipped_into_a_table_is_sent_back() {
        for text in ["[audit]\nexec = 'off'", "[gateway]\nport = 1\ncommands = [\n'a']"] {
            assert!(error(text).contains("move it above the first [table]"), "{}", error(text));
        }
        assert!(error("[audit]\nsystemlog = true").contains("did you mean `system_log`?"));
    }

    #[test]
    fn bad_values_are_named_with_their_line() {
        assert!(error("\nenable = ['camra']").contains("line 2: unknown value `camra`"));
        assert!(error("\n\nurl = 'ftp://x'").contains("line 3: the gateway address must start"));
        assert!(error("tls_fingerprint = 'ab'").contains("64 hex digits"));
        assert!(error("display-name = 'x'").contains("did you mean `display_name`?"));
    }
}
