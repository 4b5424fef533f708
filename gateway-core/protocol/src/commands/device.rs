//! Facts about a node's machine, and notifications on it.

use super::NodeReport;
use crate::no_params::NoParams;

const DEVICE: Option<&str> = Some("device");

commands! {
    DeviceInfo "device.info" (NoParams) -> DeviceInfoResult, DEVICE;
    DeviceStatus "device.status" (NoParams) -> DeviceStatusResult, DEVICE;
    SystemNotify "system.notify" (NotifyParams) -> NotifyResult, None;
}

open_enum! {
    NotifyPriority {
        Passive = "passive",
        Active = "active",
        TimeSensitive = "timeSensitive",
    }
}

open_enum! {
    /// How much a node's owner lets a gateway run.
    NodeExecMode {
        Off = "off",
        Locked = "locked",
        Ask = "ask",
        Full = "full",
    }
}

wire! {
    /// Each kind of node has its own set of keys, so none can be counted on.
    open struct DeviceInfoResult {
        device_name?: String,
        platform?: String,
        system_name?: String,
        system_version?: String,
        kernel_version?: String,
        architecture?: String,
        cpu_model?: String,
        app_version?: String,
    }

    /// Each kind of node has its own set of keys, so none can be counted on.
    open struct DeviceStatusResult {
        uptime_seconds?: f64,
        cpu_count?: u32,
        load_average?: [f64; 3],
        memory?: Capacity,
        storage?: Capacity,
        battery?: BatteryStatus,
    }

    open struct Capacity {
        total_bytes: u64,
        free_bytes: u64,
    }

    open struct BatteryStatus {
        /// From 0 to 1.
        level?: f64,
        /// `charging`, `full` or `unplugged`.
        state?: String,
    }

    #[derive(Default)]
    open struct NotifyParams {
        title?: String,
        body?: String,
        sound?: String,
        priority?: NotifyPriority,
        delivery?: String,
    }

    open struct NotifyResult {
        ok?: bool,
    }

    /// Sent by a node after `hello-ok`, then each minute.
    #[derive(Copy)]
    open struct HostStats {
        cpu_count: u32,
        load_average?: [f64; 3],
        memory_total_bytes: u64,
        memory_free_bytes: u64,
        disk_total_bytes?: u64,
        disk_available_bytes?: u64,
    }

    /// chela's addition: what the gateway keeps of one report.
    open struct StatsSample {
        at_ms: u64,
        /// Over one minute.
        load?: f64,
        /// From 0 to 1.
        memory_used?: f64,
        /// From 0 to 1.
        disk_used?: f64,
    }

    /// chela's addition. Sent by a node to chela's gateway after `hello-ok`, and when it changes.
    open struct NodeSettings {
        exec_mode: NodeExecMode,
    }
}

impl NodeReport for NodeSettings {
    const EVENT: &'static str = "node.settings";
}

impl NodeReport for HostStats {
    const EVENT: &'static str = "node.host.stats";
}
