//! The two policy files. They are read for each call, so an edit applies at once.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use chela_host::Home;
use chela_host::files::FileLock;
use chela_host::settings::{self, SettingsFile};
use chela_protocol::commands::approvals::ApprovalsDocument;
use sha2::{Digest, Sha256};

use super::document::{Approvals, Extras};
use super::error::PolicyError;
use super::local::LocalPolicy;

const LOCK_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone)]
pub struct PolicyFiles {
    /// OpenClaw's approvals document, with the allowlist.
    pub approvals: PathBuf,
    /// Deny rules and the sandbox.
    pub local: PathBuf,
    approvals_file: Arc<SettingsFile>,
    pub(super) local_file: Arc<SettingsFile>,
    lock: PathBuf,
}

/// Who changes the approvals document.
#[derive(Clone, Copy)]
pub(crate) enum Author {
    Owner,
    Gateway,
}

/// The approvals document as it is stored.
pub(crate) struct Stored {
    pub document: ApprovalsDocument,
    pub(super) extras: Extras,
    pub exists: bool,
    pub hash: String,
}

/// An approvals document that is fit to be stored.
pub(crate) struct Draft {
    approvals: Approvals,
    text: String,
}

impl PolicyFiles {
    pub fn of(home: &Home) -> Self {
        let approvals_file = SettingsFile::new(home, "exec-approvals.json", r#"{"version": 1}"#);
        let local_file = SettingsFile::new(home, "policy.toml", "version = 1");
        Self {
            approvals: approvals_file.path().into(),
            local: local_file.path().into(),
            approvals_file: approvals_file.into(),
            local_file: local_file.into(),
            lock: home.config_dir().join(".policy.lock"),
        }
    }

    /// Reads both files, after which the loss of either is noticed.
    pub fn remember(&self) -> Result<(), PolicyError> {
        self.read_local().map(drop).and(self.read_approvals().map(drop))
    }

    pub(crate) fn read_local(&self) -> Result<LocalPolicy, PolicyError> {
        self.local_file.read(|text| LocalPolicy::parse(&self.local, text.unwrap_or_default()))
    }

    pub(crate) fn read_approvals(&self) -> Result<Stored, PolicyError> {
        self.approvals_file.read(|text| {
            let approvals = text.map(|text| Approvals::parse(&self.approvals, text)).transpose()?;
            Ok(Stored::of(approvals.unwrap_or_default(), text))
        })
    }

    /// Held from the read to the write of an edit, so that two edits lose neither.
    pub(crate) fn lock(&self) -> Result<FileLock, PolicyError> {
        Ok(FileLock::take(&self.lock, LOCK_PATIENCE)?)
    }

    pub(crate) fn write_approvals(
        &self,
        _: &FileLock,
        draft: Draft,
    ) -> Result<Stored, PolicyError> {
        self.approvals_file.write(&draft.text)?;
        Ok(Stored::of(draft.approvals, Some(&draft.text)))
    }

    /// Does all that can fail short of the write, so that a change which cannot be made is refused
    /// before it is logged.
    pub(crate) fn draft(
        &self,
        mut approvals: Approvals,
        author: Author,
    ) -> Result<Draft, PolicyError> {
        approvals.forget_socket_token();
        let most = author.max_bytes();
        let encode = |approvals: Approvals, is_pretty| match approvals.to_text(is_pretty) {
            Ok(text) => Ok(Draft { approvals, text }),
            Err(error) => Err(PolicyError::Rejected(error.to_string())),
        };
        let mut with_ids = approvals.clone();
        let agents = with_ids.document.agents.iter_mut().flat_map(|agents| agents.values_mut());
        for entry in agents.flat_map(|agent| agent.allowlist.iter_mut().flatten()) {
            entry.id.get_or_insert_with(|| uuid::Uuid::new_v4().to_string());
        }
        let mut draft = encode(with_ids, true)?;
        // Ids and layout must never be why an entry cannot be removed.
        if draft.text.len() > most {
            draft = encode(approvals, false)?;
        }
        if draft.text.len() > most {
            return Err(PolicyError::Rejected(format!(
                "the approvals document would be over {} MiB; remove some of its entries, with `chela policy remove` on the node",
                most >> 20
            )));
        }
        // A document that could not be read back would refuse every command, and every repair.
        Approvals::parse(&self.approvals, &draft.text)?;
        Ok(draft)
    }
}

impl Stored {
    fn of(Approvals { document, extras }: Approvals, text: Option<&str>) -> Self {
        Self {
            document,
            extras,
            exists: text.is_some(),
            hash: sha256_hex(text.unwrap_or_default()),
        }
    }

    pub fn into_approvals(self) -> Approvals {
        Approvals { document: self.document, extras: self.extras }
    }
}

impl Author {
    /// A gateway cannot use up the room that the owner's edits need.
    fn max_bytes(self) -> usize {
        let readable = settings::MAX_FILE_BYTES as usize;
        match self {
            Self::Owner => readable,
            Self::Gateway => readable / 4 * 3,
        }
    }
}

pub(super) fn parse_approvals(path: &Path, text: &str) -> Result<ApprovalsDocument, PolicyError> {
    Ok(Approvals::parse(path, text)?.document)
}

pub(super) fn sha256_hex(content: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(content))
}
