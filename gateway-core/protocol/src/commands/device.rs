//! Facts about a node's machine, and notifications on it.

use super::NodeReport;

wire! {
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
}

impl NodeReport for HostStats {
    const EVENT: &'static str = "node.host.stats";
}
