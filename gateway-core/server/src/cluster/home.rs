//! What a gateway of a cluster keeps in its home.

use std::path::{Path, PathBuf};

use chela_host::{Home, files};
use serde::{Deserialize, Serialize};

use super::settings::NatsSettings;
use crate::StartError;
use crate::peers::GatewayId;

const VERSION: u32 = 1;
const NOTE: &str = "member.json";
const NOTE_BYTES: u64 = 64 * 1024;

/// Says that the home's own database, if it has one, is out of date.
#[derive(Serialize, Deserialize)]
pub struct Note {
    version: u32,
    pub nats: NatsSettings,
    pub(super) fleet: String,
    /// The last that ran here.
    pub(super) gateway: Option<GatewayId>,
}

/// All that is in it can be had again from NATS.
pub fn folder(home: &Home) -> PathBuf {
    home.gateway_dir().join("cluster")
}

impl Note {
    pub(super) fn new(nats: &NatsSettings, fleet: &str, gateway: Option<GatewayId>) -> Self {
        Self { version: VERSION, nats: nats.clone(), fleet: fleet.into(), gateway }
    }

    pub fn read(home: &Home) -> Result<Option<Self>, StartError> {
        let path = folder(home).join(NOTE);
        let Some(bytes) = files::read_bounded(&path, NOTE_BYTES)? else { return Ok(None) };
        let note = serde_json::from_slice::<Self>(&bytes).ok().filter(|it| it.version <= VERSION);
        let problem =
            "it is damaged, or a later chela wrote it; remove it, and start with --nats".into();
        note.map(Some).ok_or(StartError::Store { path, problem })
    }

    /// Another fleet's history is moved out of the way first.
    pub(super) fn write(&self, home: &Home) -> Result<(), StartError> {
        let folder = folder(home);
        if let Some(earlier) = Self::read(home)?.filter(|it| it.fleet != self.fleet) {
            let aside = folder.with_file_name(format!(".cluster.{}", GatewayId::random()));
            tracing::warn!(
                "this home was of fleet {:.12}, whose history is now in {}",
                earlier.fleet,
                aside.display()
            );
            files::rename(&folder, &aside).map_err(files::FileError::on("move", &folder))?;
        }
        files::create_private_dir(&folder)?;
        Ok(files::write_private(&folder.join(NOTE), &crate::json::encode(self))?)
    }

    /// The refusal to start a single gateway, which would bring back what the cluster has revoked.
    pub fn refuse_single(&self, state_dir: &Path) -> StartError {
        StartError::Refused(format!(
            "{} is the home of a cluster's gateway; start it with --nats {}, or restore a backup of \
             the cluster into an empty home",
            state_dir.display(),
            self.nats.urls.join(",")
        ))
    }
}
