//! Facts about the machine, read afresh each time so that nothing stays in memory.

use std::path::Path;

use sysinfo::{CpuRefreshKind, MemoryRefreshKind, RefreshKind, System};

pub use crate::battery::Battery;

/// What the machine is.
#[derive(Debug, Clone)]
pub struct Description {
    pub system_name: Option<String>,
    pub system_version: Option<String>,
    pub kernel_version: Option<String>,
    pub architecture: String,
    pub cpu_model: Option<String>,
}

/// How much room it has.
#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub cpu_count: u32,
    pub load_average: Option<[f64; 3]>,
    pub memory: Space,
    /// The disk of the user's home folder.
    pub disk: Option<Space>,
    pub uptime_seconds: Option<u64>,
}

/// In bytes. `available` is never more than `total`.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub total: u64,
    pub available: u64,
}

impl Space {
    fn new(total: u64, available: u64) -> Self {
        Self { total, available: available.min(total) }
    }
}

pub fn describe() -> Description {
    let cpus = RefreshKind::nothing().with_cpu(CpuRefreshKind::nothing());
    let system = System::new_with_specifics(cpus).ok();
    let cpu = system.as_ref().and_then(|system| system.cpus().first());
    Description {
        system_name: System::name().ok(),
        system_version: System::os_version().ok(),
        kernel_version: System::kernel_version().ok(),
        architecture: System::cpu_arch(),
        cpu_model: cpu.map(|cpu| cpu.brand().trim().to_owned()).filter(|brand| !brand.is_empty()),
    }
}

/// `None` means that the system does not tell its memory. A slow disk can make this block.
pub fn usage() -> Option<Usage> {
    let memory = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
    let system = System::new_with_specifics(memory).ok().filter(|s| s.total_memory() > 0)?;
    // Windows has no load average; sysinfo would start a sampler to imitate one.
    let load = if cfg!(windows) { None } else { System::load_average().ok() };
    let root = || disk_of(Path::new("/"));
    Some(Usage {
        cpu_count: std::thread::available_parallelism().map_or(1, |n| n.get().min(4096) as u32),
        load_average: load.map(|load| [load.one, load.five, load.fifteen]),
        memory: Space::new(system.total_memory(), system.available_memory()),
        disk: std::env::home_dir().and_then(|home| disk_of(&home)).or_else(root),
        uptime_seconds: System::uptime().ok(),
    })
}

pub fn battery() -> Option<Battery> {
    crate::os::battery()
}

/// Asks about the one disk, because listing them all would wait on every dead network mount.
#[cfg(unix)]
fn disk_of(path: &Path) -> Option<Space> {
    let disk = rustix::fs::statvfs(path).ok()?;
    let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
    Some(Space::new(bytes(disk.f_blocks), bytes(disk.f_bavail)))
}

#[cfg(not(unix))]
fn disk_of(path: &Path) -> Option<Space> {
    let disks = sysinfo::Disks::new_with_refreshed_list().ok()?;
    let holders = disks.iter().filter(|disk| path.starts_with(disk.mount_point()));
    let disk = holders.max_by_key(|disk| disk.mount_point().as_os_str().len())?;
    Some(Space::new(disk.total_space(), disk.available_space()))
}
