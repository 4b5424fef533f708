//! Turns the stock node's MCP servers into `[mcp.NAME]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;

use chela_capabilities::mcp::is_server_name;
use chela_host::Home;
use chela_host::settings::SettingsFile;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use toml_edit::{DocumentMut, Item, Table};

use crate::{Config, ConfigError, audit};

/// One of `nodeHost.mcp.servers`, as it is read, and as config.toml has it.
#[derive(Deserialize, Serialize)]
#[serde(rename_all(deserialize = "camelCase"))]
struct Server {
    command: Option<String>,
    args: Option<Vec<String>>,
    env: Option<BTreeMap<String, Scalar>>,
    #[serde(alias = "workingDirectory")]
    cwd: Option<PathBuf>,
    url: Option<String>,
    headers: Option<BTreeMap<String, Scalar>>,
    #[serde(rename(deserialize = "requestTimeoutMs"))]
    timeout_ms: Option<u64>,
    #[serde(rename(deserialize = "connectionTimeoutMs"))]
    start_timeout_ms: Option<u64>,
    #[serde(skip_deserializing)]
    include: Option<Vec<String>>,
    #[serde(skip_deserializing)]
    exclude: Option<Vec<String>>,
    #[serde(default, skip_serializing)]
    tool_filter: ToolFilter,
    #[serde(skip_serializing, alias = "type")]
    transport: Option<String>,
    #[serde(skip_serializing)]
    ssl_verify: Option<bool>,
    #[serde(skip_serializing)]
    client_cert: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ToolFilter {
    include: Vec<String>,
    exclude: Vec<String>,
}

/// OpenClaw takes a number or a truth value for its text.
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "Value")]
struct Scalar(String);

impl TryFrom<Value> for Scalar {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value {
            Value::String(text) => Ok(Self(text)),
            Value::Bool(_) | Value::Number(_) => Ok(Self(value.to_string())),
            _ => Err("not text"),
        }
    }
}

/// Adds those that this home does not have, and gives their names.
pub(super) fn import(
    servers: BTreeMap<String, Value>,
    home: &Home,
    notes: &mut Vec<String>,
) -> Result<Vec<String>, ConfigError> {
    let file = SettingsFile::config(home);
    let mut document = crate::config::read_document(&file)?;
    let mut names = Vec::new();
    for (stock_name, server) in servers {
        let name = stock_name.trim().replace(|c: char| !is_server_name(&c.to_string()), "_");
        let added = convert(server).and_then(|(table, caveats)| {
            document = with_server(&document, &name, table, home)?;
            Ok(caveats)
        });
        match added {
            Ok(caveats) => {
                notes
                    .extend(caveats.iter().map(|caveat| format!("the MCP server {name} {caveat}")));
                if name != stock_name {
                    notes.push(format!("the MCP server {stock_name} is now called {name}"));
                }
                names.push(name);
            }
            Err(why) => notes.push(format!("the MCP server {name} was left: {why}")),
        }
    }
    if !names.is_empty() {
        let what = format!("import the MCP servers {}", names.join(", "));
        audit::make_local_change(home, what, || {
            file.write(&document.to_string()).map_err(ConfigError::from)
        })?;
    }
    Ok(names)
}

fn convert(mut json: Value) -> Result<(Table, Vec<&'static str>), String> {
    if json["enabled"] == false {
        return Err("it is turned off".into());
    }
    fill_in(&mut json, &|name| std::env::var(name).ok().filter(|value| !value.is_empty()))?;
    // serde would quote the value, which may be a secret.
    let mut server: Server = serde_json::from_value(json)
        .map_err(|_| "one of its settings has an unexpected type; write its table by hand")?;
    if server.client_cert.is_some() {
        return Err("it needs a client certificate, and chela presents none".into());
    }
    if server.command.is_some() {
        (server.url, server.headers) = (None, None);
    } else {
        (server.args, server.env, server.cwd) = (None, None, None);
    }
    // To OpenClaw an empty list leaves nothing out.
    let ToolFilter { include, exclude } = std::mem::take(&mut server.tool_filter);
    let trimmed = |patterns: Vec<String>| {
        Some(Vec::from_iter(patterns.iter().map(|it| it.trim().to_owned())))
            .filter(|it| !it.is_empty())
    };
    (server.include, server.exclude) = (trimmed(include), trimmed(exclude));
    let is_streamable = matches!(server.transport.as_deref(), Some("streamable-http" | "http"));
    let caveats = [
        (
            !is_streamable,
            "used the older SSE transport, and is now asked in streamable HTTP; its url may have to end in /mcp",
        ),
        (
            server.ssl_verify == Some(false),
            "now has its certificate checked; it may need `ca_file` or `tls_fingerprint`",
        ),
    ];
    let caveats = caveats.into_iter().filter(|(holds, _)| *holds && server.url.is_some());
    let table = toml_edit::ser::to_document(&server).map_err(|_| "it cannot be written as TOML")?;
    Ok((table.into_table(), caveats.map(|(_, caveat)| caveat).collect()))
}

/// Replaces each `${NAME}`, as OpenClaw does when it reads its config. `$${NAME}` is that text.
fn fill_in(json: &mut Value, variable: &impl Fn(&str) -> Option<String>) -> Result<(), String> {
    let text = match json {
        Value::Array(items) => return items.iter_mut().try_for_each(|it| fill_in(it, variable)),
        Value::Object(fields) if fields.contains_key("$include") => {
            return Err("its settings are in another file; write its table by hand".into());
        }
        Value::Object(fields) => {
            return fields.values_mut().try_for_each(|it| fill_in(it, variable));
        }
        Value::String(text) => text,
        _ => return Ok(()),
    };
    let (mut filled, mut rest) = (String::new(), &**text);
    while let Some((before, after)) = rest.split_once("${") {
        let is_name = |name: &str| {
            name.starts_with(|c: char| !c.is_ascii_digit())
                && name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
        };
        let reference = after.split_once('}').filter(|(name, _)| is_name(name));
        rest = match (reference, before.strip_suffix('$')) {
            (Some((name, tail)), None) => {
                let unset = || format!("it needs the variable {name}; set that, and import again");
                filled.extend([before, &variable(name).ok_or_else(unset)?]);
                tail
            }
            (reference, escaped) => {
                filled.extend([reference.and(escaped).unwrap_or(before), "${"]);
                after
            }
        };
    }
    *text = filled + rest;
    Ok(())
}

/// The document with one more server, if a node can start with that.
fn with_server(
    document: &DocumentMut,
    name: &str,
    table: Table,
    home: &Home,
) -> Result<DocumentMut, String> {
    let mut document = document.clone();
    let mut parent = Table::new();
    parent.set_implicit(true);
    let servers = document.entry("mcp").or_insert(Item::Table(parent)).as_table_like_mut();
    let servers = servers.ok_or("`mcp` in config.toml is not a table")?;
    if servers.contains_key(name) {
        return Err("config.toml already has one of that name".into());
    }
    servers.insert(name, Item::Table(table));
    match Config::parse(&document.to_string(), home) {
        Ok(_) => Ok(document),
        Err(ConfigError::Settings(chela_host::settings::SettingsError::Invalid {
            problem,
            ..
        })) => Err(problem),
        Err(other) => Err(other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_filled_in_as_openclaw_does() {
        let filled = |text: &str| {
            let mut json = Value::from(text);
            fill_in(&mut json, &|name| (name == "KEY").then(|| "${KEY}!".into())).map(|()| json)
        };
        assert_eq!(filled("a ${KEY} ${KEY}").unwrap(), "a ${KEY}! ${KEY}!");
        assert_eq!(
            filled("$${KEY} ${lower} $${x} ${} ${").unwrap(),
            "${KEY} ${lower} $${x} ${} ${"
        );
        assert!(filled("${OTHER}").unwrap_err().contains("OTHER"));
    }
}
