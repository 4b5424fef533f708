//! `device.info`, `device.status` and the `node.host.stats` report.

use chela_devices::machine::{self, Battery, Space};
use chela_host::facts;
use chela_protocol::commands::device::{
    BatteryStatus, Capacity, DeviceInfo, DeviceInfoResult, DeviceStatus, DeviceStatusResult,
    HostStats,
};
use chela_protocol::methods::NoParams;

use super::cancelled;
use crate::{Call, CommandError, Handler};

/// The machine's load, memory and disk. It may block.
pub fn host_stats() -> Option<HostStats> {
    let usage = machine::usage()?;
    Some(HostStats {
        cpu_count: usage.cpu_count,
        load_average: usage.load_average,
        memory_total_bytes: usage.memory.total,
        memory_free_bytes: usage.memory.available,
        disk_total_bytes: usage.disk.map(|disk| disk.total),
        disk_available_bytes: usage.disk.map(|disk| disk.available),
    })
}

/// Reads off the agent's thread, since a disk or a battery can be slow to answer.
async fn read<T: Send + 'static>(facts: fn() -> T, call: &Call) -> Result<T, CommandError> {
    call.agent.begin("machine facts")?;
    let read = call.cancel.run_until_cancelled(tokio::task::spawn_blocking(facts)).await;
    let unreadable = |_| CommandError::unavailable("cannot read the facts of this machine");
    read.ok_or_else(cancelled)?.map_err(unreadable)
}

pub(super) struct Info;

impl Handler for Info {
    type Command = DeviceInfo;

    async fn run(&self, _: NoParams, call: &Call) -> Result<DeviceInfoResult, CommandError> {
        let about = read(machine::describe, call).await?;
        Ok(DeviceInfoResult {
            device_name: facts::host_name(),
            platform: Some(facts::PLATFORM.0.into()),
            system_name: about.system_name,
            system_version: about.system_version,
            kernel_version: about.kernel_version,
            architecture: Some(about.architecture),
            cpu_model: about.cpu_model,
            app_version: Some(env!("CARGO_PKG_VERSION").into()),
        })
    }
}

pub(super) struct Status;

impl Handler for Status {
    type Command = DeviceStatus;

    async fn run(&self, _: NoParams, call: &Call) -> Result<DeviceStatusResult, CommandError> {
        let (usage, battery) = read(|| (machine::usage(), machine::battery()), call).await?;
        let capacity =
            |space: Space| Capacity { total_bytes: space.total, free_bytes: space.available };
        Ok(DeviceStatusResult {
            uptime_seconds: usage.and_then(|usage| usage.uptime_seconds).map(|s| s as f64),
            cpu_count: usage.map(|usage| usage.cpu_count),
            load_average: usage.and_then(|usage| usage.load_average),
            memory: usage.map(|usage| capacity(usage.memory)),
            storage: usage.and_then(|usage| usage.disk).map(capacity),
            battery: battery.map(battery_status),
        })
    }
}

fn battery_status(Battery { level, on_mains }: Battery) -> BatteryStatus {
    let state = match on_mains {
        true if level >= 1.0 => "full",
        true => "charging",
        false => "unplugged",
    };
    BatteryStatus { level: Some(level), state: Some(state.into()) }
}
