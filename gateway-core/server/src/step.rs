//! What a decision comes to. A cluster's log holds these, so they are a stored format.

use chela_protocol::access::{Role, Scope};
use chela_protocol::commands::device::{HostStats, NodeExecMode};
use serde::{Deserialize, Serialize};

use crate::approvals::Approval;
use crate::pairing::{Change, Login, Profile, Surface};
use crate::peers::GatewayId;
use crate::shares::Party;
use crate::sightings::Sighting;
use crate::store::Edit;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Pairing(Box<Change>),
    Asked {
        approval: Box<Approval>,
        /// Known only where it was asked.
        #[serde(skip)]
        asker: Option<Party>,
    },
    Answered {
        approval: Box<Approval>,
        by: String,
    },
    /// A run has claimed the approval, spent it or let it go.
    Amended(Box<Approval>),
    /// The approval with this id is of no more use.
    Forgotten(String),
    /// Cancels all that this operator's device started, or that runs on its approval.
    Dismissed(String),
    /// Closes a device's connections in `role`, or in both roles.
    Expelled {
        device_id: String,
        role: Option<Role>,
        reason: String,
    },

    // Only a cluster takes the rest.
    Came {
        gateway: GatewayId,
        arrival: Box<Arrival>,
    },
    Went {
        gateway: GatewayId,
        number: u64,
    },
    /// Its connections go with it.
    GatewayLeft {
        gateway: GatewayId,
        seen_ms: u64,
    },
    Reported {
        node_id: String,
        stats: Option<HostStats>,
        mode: Option<NodeExecMode>,
    },
    Sighted(Box<Sighting>),
    /// A snapshot is taken here.
    Checkpoint,
}

/// Who has connected.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Arrival {
    /// Counts the connections since its gateway's start.
    pub number: u64,
    pub device_id: Option<String>,
    pub role: Role,
    pub scopes: Vec<Scope>,
    pub login: Option<Box<Login>>,
    pub profile: Profile,
    pub instance_id: Option<String>,
    pub declared: Surface,
    pub joins_channels: bool,
    pub connected_at_ms: u64,
}

impl From<Change> for Step {
    fn from(change: Change) -> Self {
        Self::Pairing(change.into())
    }
}

impl Step {
    pub fn all(changes: Vec<Change>) -> Vec<Self> {
        changes.into_iter().map(Self::from).collect()
    }

    pub fn expel(device_id: &str, role: Option<Role>, reason: &str) -> Self {
        Self::Expelled { device_id: device_id.into(), role, reason: reason.into() }
    }

    /// What it does to a single gateway's database.
    pub fn edit(&self) -> Option<Edit<'_>> {
        match self {
            Self::Pairing(change) => Some(change.edit()),
            Self::Asked { approval, .. }
            | Self::Answered { approval, .. }
            | Self::Amended(approval) => Some(Edit::put(&**approval)),
            Self::Forgotten(id) => Some(Edit::delete::<Approval>(id)),
            Self::Sighted(sighting) => Some(Edit::put(&**sighting)),
            Self::Dismissed(_)
            | Self::Expelled { .. }
            | Self::Came { .. }
            | Self::Went { .. }
            | Self::GatewayLeft { .. }
            | Self::Reported { .. }
            | Self::Checkpoint => None,
        }
    }
}
