//! What the agent is doing and why: for its log, for systemd, and for `chela status`.

mod channel;
mod devices;
mod exchange;
mod reporter;

pub(crate) use channel::answer_questions;
pub use channel::{ask, retry_now};
use chela_capabilities::devices::Device;
use chela_capabilities::files::Folders;
use chela_capabilities::mcp::ServerStatus;
use chela_capabilities::system::ExecMode;
use chela_client::Endpoint;
pub(crate) use devices::ask_about_devices;
pub(crate) use reporter::Reporter;
use serde::{Deserialize, Serialize};

use crate::config::Gateway;
use crate::dispatch::{Commands, SKILLS_KEY};
use crate::failure::{Failure, FailureKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum State {
    Connecting,
    Connected,
    AwaitingApproval,
    /// The gateway is out of reach.
    Offline,
    /// The gateway does not accept the node's credentials.
    Rejected,
    /// A setting, a certificate or a version has to change.
    Blocked,
    NotRunning,
    NotResponding,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Status {
    pub state: State,
    pub cause: Option<String>,
    pub next_step: Option<String>,
    /// The pairing request, of either stage, that waits for an operator.
    pub request_id: Option<String>,
    pub commands_await_approval: bool,
    pub gateway: Option<String>,
    pub protocol: Option<u32>,
    pub device_id: Option<String>,
    pub pid: Option<u32>,
    /// When the state was entered.
    pub since_ms: Option<u64>,
    /// The mode that holds now.
    #[serde(default)]
    pub exec: Option<ExecMode>,
    /// The devices that are on now.
    #[serde(default)]
    pub enable: Option<Vec<Device>>,
    /// The folders that are served now.
    #[serde(default)]
    pub files: Option<Folders>,
    /// The keys of `config.toml` that have been loosened since the node started.
    #[serde(default)]
    pub restart_needed_for: Vec<String>,
    /// Why `config.toml` cannot be used. Until it can, every invoke is refused.
    #[serde(default)]
    pub settings_fault: Option<String>,
    #[serde(default)]
    pub mcp_servers: Vec<ServerStatus>,
    /// The names of those that are published.
    #[serde(default)]
    pub skills: Vec<String>,
    /// Tools and skills that agents do not get, and why.
    #[serde(default)]
    pub unpublished: Vec<String>,
    /// The last try failed as it does when macOS keeps the node from the local network.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub local_network_suspected: bool,
}

impl Status {
    fn new(state: State) -> Self {
        Self {
            state,
            cause: None,
            next_step: None,
            request_id: None,
            commands_await_approval: false,
            gateway: None,
            protocol: None,
            device_id: None,
            pid: None,
            since_ms: None,
            exec: None,
            enable: None,
            files: None,
            restart_needed_for: Vec::new(),
            settings_fault: None,
            mcp_servers: Vec::new(),
            skills: Vec::new(),
            unpublished: Vec::new(),
            local_network_suspected: false,
        }
    }

    fn with_settings(self, commands: &Commands) -> Self {
        let standing = commands.standing();
        Self {
            exec: Some(standing.exec),
            enable: Some(standing.enabled),
            files: Some(standing.folders),
            restart_needed_for: standing.awaiting_restart,
            settings_fault: standing.fault.map(|fault| fault.to_string()),
            mcp_servers: standing.servers,
            skills: commands.offers.skill_names(),
            unpublished: commands.offers.faults(),
            ..self
        }
    }

    /// What to tell the owner about edits that do not hold yet.
    pub fn restart_advice(&self) -> Option<String> {
        let (folder, keys): (Vec<_>, Vec<_>) =
            self.restart_needed_for.iter().map(String::as_str).partition(|key| *key == SKILLS_KEY);
        let new = [
            (!keys.is_empty()).then(|| format!("{} in config.toml", keys.join(", "))),
            folder.first().map(|name| format!("folder {name}")),
        ];
        let new = new
            .into_iter()
            .flatten()
            .reduce(|keys, folder| format!("{keys}, like the {folder},"))?;
        Some(format!(
            "the new {new} takes a restart: run `chela service restart`, or stop `chela run` and start it again"
        ))
    }

    /// The gateway that the running node dials, if that is not `configured`.
    pub(crate) fn gateway_apart_from(&self, configured: &Gateway) -> Option<Endpoint> {
        let dialled = Endpoint::parse(self.gateway.as_ref()?).ok()?;
        configured.targets().all(|target| target.endpoint != dialled).then_some(dialled)
    }

    fn because(self, cause: impl Into<String>, next_step: impl Into<String>) -> Self {
        Self { cause: Some(cause.into()), next_step: Some(next_step.into()), ..self }
    }

    pub(crate) fn of_failure(endpoint: Option<&Endpoint>, failure: &Failure) -> Self {
        let state = match failure.kind {
            FailureKind::Unreachable => State::Offline,
            FailureKind::AwaitingApproval => State::AwaitingApproval,
            FailureKind::CredentialRejected | FailureKind::LockedOut => State::Rejected,
            FailureKind::Blocked => State::Blocked,
        };
        let (request_id, gateway) = (failure.request_id.clone(), endpoint.map(Endpoint::to_string));
        let local_network_suspected = failure.local_network_suspected;
        Self { request_id, gateway, local_network_suspected, ..Self::new(state) }
            .because(&failure.cause, &failure.next_step)
    }

    /// The state in a few words.
    pub fn headline(&self) -> String {
        let gateway = self.gateway.as_deref().unwrap_or("the gateway");
        match self.state {
            State::Connecting => format!("connecting to {gateway}"),
            State::Connected => format!("connected to {gateway}"),
            State::AwaitingApproval => format!("waiting for approval at {gateway}"),
            State::Offline => format!("cannot reach {gateway}"),
            State::Rejected => format!("rejected by {gateway}"),
            State::Blocked => format!("cannot use {gateway}"),
            State::NotRunning => "not running".into(),
            State::NotResponding => "not responding".into(),
        }
    }

    /// State, cause and next step on one line.
    pub fn summary(&self) -> String {
        let cause = self.cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default();
        let step = self.next_step.as_ref().map(|step| format!("; {step}")).unwrap_or_default();
        format!("{}{cause}{step}", self.headline())
    }
}
