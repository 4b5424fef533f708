//! Hosts in network namespaces, joined by a router that can cut any two apart.

use std::ffi::OsStr;
use std::process::Command;

use chela_testkit::{Finished, Install, Process, chela};

/// Names a file that the isolated test makes once it has passed.
const RECEIPT: &str = "CHELA_ISOLATED_RECEIPT";

/// Runs the test called `name` again, as root of a network of its own, where it runs `body`. No
/// process that it starts there outlives it.
pub fn isolated(name: &str, body: impl Future<Output = ()>) {
    if let Some(receipt) = std::env::var_os(RECEIPT) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            shell("ip link set lo up").await;
            body.await;
        });
        return std::fs::write(receipt, "").unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let receipt = folder.path().join("passed");
    let status = Command::new("setpriv")
        .args(["--pdeathsig", "KILL", "unshare", "--user", "--map-root-user", "--net"])
        .args(["--pid", "--kill-child", "--mount-proc"])
        .arg(std::env::current_exe().unwrap())
        .args([name, "--exact", "--include-ignored", "--nocapture"])
        .env(RECEIPT, &receipt)
        .env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()))
        .status()
        .unwrap();
    assert!(status.success() && receipt.exists(), "{name} failed in its namespaces: {status}");
}

async fn shell(line: &str) {
    let mut command = Command::new("sh");
    command.args(["-ec", line]);
    Finished::of(command).await.success();
}

/// The test's own namespace. No cut comes between it and a host.
pub struct Router {
    hosts: u8,
}

impl Router {
    pub async fn start() -> Self {
        assert!(
            std::env::var_os(RECEIPT).is_some(),
            "only an isolated test may change the network"
        );
        shell(
            "echo 1 >/proc/sys/net/ipv4/ip_forward
             nft 'add table ip faults
                  add chain ip faults cuts { type filter hook forward priority 0; }'",
        )
        .await;
        Self { hosts: 0 }
    }

    pub async fn add_host(&mut self) -> Host {
        self.hosts += 1;
        let mut command = chela!().tool("unshare");
        command.current_dir("/").args(["--net", "sh", "-c", "echo made; exec sleep infinity"]);
        let holder = Process::spawn(command);
        holder.wait_for_line("made").await;
        let (number, pid) = (self.hosts, holder.id());
        shell(&format!(
            "ip link add name host{number} type veth peer name uplink netns {pid}
             ip address add 10.0.{number}.1/24 dev host{number}
             ip link set host{number} up
             nsenter --net --target {pid} sh -ec '
                 ip link set lo up
                 ip address add 10.0.{number}.2/24 dev uplink
                 ip link set uplink up
                 ip route add default via 10.0.{number}.1'"
        ))
        .await;
        Host { address: format!("10.0.{number}.2"), holder }
    }

    /// Drops every packet between one of `these` and one of `those`, and tells neither.
    pub async fn cut(&self, these: &[&Host], those: &[&Host]) {
        let list = |hosts: &[&Host]| Vec::from_iter(hosts.iter().map(|it| &*it.address)).join(",");
        let (these, those) = (list(these), list(those));
        shell(&format!(
            "nft 'add rule ip faults cuts ip saddr {{ {these} }} ip daddr {{ {those} }} drop
                  add rule ip faults cuts ip saddr {{ {those} }} ip daddr {{ {these} }} drop'"
        ))
        .await;
    }

    pub async fn heal(&self) {
        shell("nft flush chain ip faults cuts").await;
    }
}

pub struct Host {
    pub address: String,
    holder: Process,
}

impl Host {
    /// A program on this host. It has the id of the process that is spawned.
    pub fn tool(&self, install: &Install, program: impl AsRef<OsStr>) -> Command {
        let mut command = install.tool("nsenter");
        command.args(["--net", "--target", &self.holder.id().to_string()]).arg(program);
        command
    }
}
