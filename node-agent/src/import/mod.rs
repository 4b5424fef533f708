//! Taking over from `openclaw node`: its key, its token, its gateway, its exec approvals, its MCP
//! servers and its skills.

mod servers;
mod skills;
mod source;

use std::path::{Path, PathBuf};

use chela_host::Home;
use chela_protocol::access::Role;
use serde::Serialize;
use source::NodeHost;

use crate::store::credentials::{Credentials, DeviceToken};
use crate::store::identity::{self, KeyStore};
use crate::{Config, ConfigError, StoreError, audit};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImportError {
    #[error("{} has no OpenClaw identity; name the folder that holds `identity` or `state`, often ~/.openclaw, with --from", .0.display())]
    NoIdentity(PathBuf),
    #[error("cannot read OpenClaw's {what}: {cause}; stop the OpenClaw node, and try again")]
    Unreadable { what: &'static str, cause: String },
    #[error(
        "this home already has the identity {0}; pass --replace to set it aside, or use another --home"
    )]
    OtherIdentity(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("the key and token were imported, but the exec approvals were not: {0}")]
    Approvals(String),
    #[error("nothing was imported, because of a fault in OpenClaw's exec approvals: {0}")]
    WrongApprovals(String),
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Imported {
    pub device_id: String,
    pub key_store: KeyStore,
    /// The gateway that the token is bound to.
    pub gateway: Option<String>,
    pub token: bool,
    pub exec_approvals: bool,
    pub mcp_servers: Vec<String>,
    pub skills: Vec<String>,
    /// What was left behind, and what to do about it.
    pub notes: Vec<String>,
}

/// Where OpenClaw keeps its state unless it is told otherwise.
pub fn default_source() -> Option<PathBuf> {
    let named = std::env::var_os("OPENCLAW_STATE_DIR").filter(|folder| !folder.is_empty());
    named.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".openclaw")))
}

/// Copies from the folder `from`, which is only read. An address in `flags` beats the one found.
pub fn import(
    from: &Path,
    home: &Home,
    flags: &Config,
    replace: bool,
) -> Result<Imported, ImportError> {
    let found = source::read(from, home)?;
    let saved = Config::load(home)?;
    let choice = flags.key_store.or(saved.key_store).unwrap_or_default();
    let identity =
        identity::adopt(home, found.key, choice, replace)?.map_err(ImportError::OtherIdentity)?;

    let mut settings = flags.clone().over(found.settings);
    let mut notes = Vec::new();
    let gateway = settings.names_address().then(|| settings.gateway(home)).transpose()?;
    let has_token = found.token.is_some() && gateway.is_some();
    match (found.token, &gateway) {
        (Some(token), Some(gateway)) => {
            let token = DeviceToken { role: Role::Node, scopes: Vec::new(), token };
            Credentials::remember_token(home, gateway, token)?;
        }
        (Some(_), None) => notes.push(
            "the token was left, since its gateway is not recorded; import again with --url".into(),
        ),
        (None, _) => notes
            .push("there was no device token, so the node needs the gateway's token once".into()),
    }
    if saved.display_name.is_some() {
        settings.display_name = None;
    }
    settings.save(home)?;

    let has_approvals = found.approvals.is_some();
    if let Some(approvals) = found.approvals {
        notes.extend(approvals.warnings());
        let what = format!("import the exec approvals of {}", from.display());
        let imported = audit::make_local_change(home, what, || {
            approvals.import(home).map_err(|error| ImportError::Approvals(error.to_string()))
        })?;
        if imported.settings_were_left {
            notes.push("this home's exec-approvals.json keeps its own `security` and `ask` settings, and only gained entries; see `chela policy show`".into());
        }
    }
    let (mut mcp_servers, mut skills) = (Vec::new(), Vec::new());
    match source::node_host(from) {
        Ok(NodeHost { mcp, skills: switch }) => {
            mcp_servers = servers::import(mcp.servers, home, &mut notes)?;
            if switch.enabled != Some(false) {
                skills = skills::import(&from.join("skills"), home, &mut notes)?;
            }
        }
        Err(why) => notes.push(format!("MCP servers and skills were left: {why}")),
    }
    Ok(Imported {
        device_id: identity.key.id().into(),
        key_store: identity.store,
        gateway: gateway.map(|gateway| gateway.first.endpoint.to_string()),
        token: has_token,
        exec_approvals: has_approvals,
        mcp_servers,
        skills,
        notes,
    })
}
