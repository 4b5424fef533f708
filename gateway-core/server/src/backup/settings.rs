//! The `[gateway]` table, which is all of config.toml that a backup holds.

use std::path::Path;

use chela_host::Home;
use chela_host::settings::{self, SettingsError};
use serde::Deserialize;

use crate::Settings;

/// The home's table as a config.toml of its own, if it sets anything.
pub fn of(home: &Home) -> Result<Option<String>, SettingsError> {
    let mut file: toml::Table = settings::read_toml(&home.config_file())?;
    // A backup is that of a single gateway, wherever it was taken.
    if let Some(table) = file.get_mut("gateway").and_then(toml::Value::as_table_mut) {
        table.retain(|key, _| !key.starts_with("nats"));
    }
    file.retain(|key, value| key == "gateway" && value.as_table().is_some_and(|it| !it.is_empty()));
    Ok((!file.is_empty()).then(|| file.to_string()))
}

/// Refuses all else, since other tables can make a node start programs.
pub fn parse(path: &Path, text: &str) -> Result<Settings, SettingsError> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct OnlyGateway {
        gateway: Settings,
    }
    Ok(settings::parse_toml::<OnlyGateway>(path, text)?.gateway)
}
