//! The two policy files. They are read for each call, so an edit applies at once.

use std::path::{Path, PathBuf};
use std::time::Duration;

use chela_host::Home;
use chela_host::files::{self, FileError, FileLock};
use chela_host::settings::{self, SettingsError};
use chela_protocol::commands::approvals::ApprovalsDocument;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::local::LocalPolicy;

pub(super) const VERSION: u32 = 1;
/// Well under what can be read back.
const MAX_DOCUMENT_BYTES: usize = 1024 * 1024;
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum PolicyError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{}: {problem}", path.display())]
    Invalid { path: PathBuf, problem: String },
    /// An edit that was not made, and why.
    #[error("{0}")]
    Rejected(String),
}

#[derive(Debug, Clone)]
pub struct PolicyFiles {
    /// OpenClaw's approvals document, with the allowlist.
    pub approvals: PathBuf,
    /// Deny rules and the sandbox.
    pub local: PathBuf,
    lock: PathBuf,
}

/// The approvals document as it is stored.
pub(crate) struct Stored {
    pub document: ApprovalsDocument,
    pub exists: bool,
    pub hash: String,
}

impl PolicyFiles {
    pub fn of(home: &Home) -> Self {
        let file = |name| home.config_dir().join(name);
        Self {
            approvals: file("exec-approvals.json"),
            local: file("policy.toml"),
            lock: file(".policy.lock"),
        }
    }

    pub(crate) fn read_local(&self) -> Result<LocalPolicy, PolicyError> {
        let text = settings::read_text(&self.local)?;
        text.map_or_else(
            || Ok(LocalPolicy::default()),
            |text| LocalPolicy::parse(&self.local, &text),
        )
    }

    pub(crate) fn read_approvals(&self) -> Result<Stored, PolicyError> {
        let text = settings::read_text(&self.approvals)?;
        let document =
            text.as_ref().map(|text| parse_approvals(&self.approvals, text)).transpose()?;
        let hash = sha256_hex(text.as_deref().unwrap_or_default());
        Ok(Stored { document: document.unwrap_or_default(), exists: text.is_some(), hash })
    }

    /// Held from the read to the write of an edit, so that two edits lose neither.
    pub(crate) fn lock(&self) -> Result<FileLock, PolicyError> {
        Ok(FileLock::take(&self.lock, LOCK_PATIENCE)?)
    }

    pub(crate) fn write_approvals(
        &self,
        _: &FileLock,
        mut document: ApprovalsDocument,
    ) -> Result<Stored, PolicyError> {
        forget_socket_token(&mut document);
        let agents = document.agents.iter_mut().flat_map(|agents| agents.values_mut());
        for entry in agents.flat_map(|agent| agent.allowlist.iter_mut().flatten()) {
            entry.id.get_or_insert_with(|| uuid::Uuid::new_v4().to_string());
        }
        let text = serde_json::to_string_pretty(&document)
            .map_err(|error| PolicyError::Rejected(error.to_string()))?
            + "\n";
        if text.len() > MAX_DOCUMENT_BYTES {
            let why = "the approvals document would be over 1 MiB; remove some of its entries";
            return Err(PolicyError::Rejected(why.into()));
        }
        // A document that could not be read back would refuse every command, and every repair.
        parse_approvals(&self.approvals, &text)?;
        files::write_private(&self.approvals, text.as_bytes())?;
        Ok(Stored { document, exists: true, hash: sha256_hex(text) })
    }
}

pub(super) fn parse_approvals(path: &Path, text: &str) -> Result<ApprovalsDocument, PolicyError> {
    check_version(path, settings::parse_json(path, text)?)?;
    let mut document = settings::parse_json(path, text)?;
    forget_socket_token(&mut document);
    Ok(document)
}

/// It is a secret of OpenClaw's desktop app, which chela neither uses nor passes on.
fn forget_socket_token(document: &mut ApprovalsDocument) {
    if let Some(socket) = &mut document.socket {
        socket.token = None;
    }
}

/// Read ahead of the rest, since a newer file may have keys that this release does not know.
#[derive(Deserialize)]
pub(super) struct Versioned {
    version: Option<u32>,
}

pub(super) fn check_version(path: &Path, file: Versioned) -> Result<(), PolicyError> {
    let Some(version) = file.version.filter(|&version| version != VERSION) else { return Ok(()) };
    let problem =
        format!("it has version {version}, and this release reads {VERSION}; upgrade chela");
    Err(PolicyError::Invalid { path: path.into(), problem })
}

pub(super) fn sha256_hex(content: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(content))
}
