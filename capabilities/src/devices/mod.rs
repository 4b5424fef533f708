//! Camera, screen, microphone, location, and facts about the machine.

use std::collections::BTreeSet;

use chela_host::Home;
use chela_protocol::commands::device::HostStats;
use serde::{Deserialize, Serialize};

use crate::{Finding, Registry};

/// Something that stays off until the owner enables it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Device {
    Camera,
    Screen,
    Mic,
    Location,
}

/// The `[camera]` table of the config.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CameraSettings {}

/// The `[screen]` table of the config.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScreenSettings {}

/// The `[location]` table of the config.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocationSettings {}

#[derive(Debug, Clone, Default)]
pub struct DeviceSettings {
    pub enabled: BTreeSet<Device>,
    pub camera: CameraSettings,
    pub screen: ScreenSettings,
    pub location: LocationSettings,
}

/// Adds the commands of each enabled device that this machine has a back end for.
pub fn register(_registry: &mut Registry, _settings: &DeviceSettings, _home: &Home) {}

/// Checks each device's back end.
pub async fn diagnose(_settings: &DeviceSettings, _home: &Home) -> Vec<Finding> {
    Vec::new()
}

/// The machine's load, memory and disk. It may block.
pub fn host_stats() -> Option<HostStats> {
    None
}

pub(crate) fn run_as_helper() -> Option<std::process::ExitCode> {
    None
}
