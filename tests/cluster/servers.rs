//! The servers of the fault run, each on a host of its own.

use std::path::PathBuf;
use std::process::Command;

use chela_client::{Endpoint, Target, Trust};
use chela_testkit::{Finished, Install, Nats, Process, Value, chela};
use futures_util::future::join_all;

use crate::network::{Host, Router};
use crate::{insist, script};

pub struct Server {
    pub host: Host,
    pub process: Process,
    install: Install,
    folder: PathBuf,
    argv: Vec<String>,
    /// Kept for their logs.
    earlier: Vec<Process>,
}

impl Server {
    fn start(host: Host, install: &Install, folder: &str, argv: &[&str]) -> Self {
        let (install, folder) = (install.clone(), install.scratch().join(folder));
        let argv = Vec::from_iter(argv.iter().map(|arg| arg.to_string()));
        let mut command = host.tool(&install, &argv[0]);
        command.args(&argv[1..]).current_dir(&folder);
        Self { process: Process::spawn(command), host, install, folder, argv, earlier: Vec::new() }
    }

    fn command(&self, args: &[impl AsRef<std::ffi::OsStr>]) -> Command {
        let mut command = self.host.tool(&self.install, &self.argv[0]);
        command.args(args).current_dir(&self.folder);
        command
    }

    pub fn start_again(&mut self) {
        assert!(!self.process.is_running());
        let process = Process::spawn(self.command(&self.argv[1..]));
        self.earlier.push(std::mem::replace(&mut self.process, process));
    }

    /// Leaves a gateway only what `configure` gave it.
    pub fn empty_home(&self) {
        std::fs::remove_dir_all(self.folder.join("gateway")).unwrap();
    }

    /// Runs an operator's command in a gateway's home.
    pub async fn chela(&self, args: &[&str]) -> Finished {
        Finished::of(self.command(args)).await
    }

    async fn get(&self, scheme: &str, port_and_path: &str) -> Result<String, String> {
        let mut curl = self.install.tool("curl");
        curl.args(["--silent", "--show-error", "--fail", "--insecure", "--max-time", "5"]);
        curl.arg(format!("{scheme}://{}:{port_and_path}", self.host.address));
        let got = Finished::of(curl).await;
        if got.code == Some(0) { Ok(got.stdout) } else { Err(got.stderr) }
    }

    pub async fn readyz(&self) -> Result<String, String> {
        self.get("https", "18789/readyz").await
    }
}

/// Which NATS server leads the gateways' log, and which leads JetStream as a whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leaders {
    pub log: usize,
    meta: usize,
}

impl Leaders {
    pub fn follower(self) -> usize {
        (0..3).find(|&it| it != self.log && it != self.meta).unwrap()
    }
}

pub struct Servers {
    pub router: Router,
    pub nats: Vec<Server>,
    pub gateways: Vec<Server>,
    pub balancer: Server,
}

impl Servers {
    /// Starts them all at once, in no order.
    pub async fn start() -> Self {
        let (mut router, place) = (Router::start().await, chela!());
        let (mut nats, mut gateways) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            nats.push(router.add_host().await);
            gateways.push(router.add_host().await);
        }
        let balancer = router.add_host().await;
        let list = |hosts: &[Host]| Vec::from_iter(hosts.iter().map(|it| &*it.address)).join(",");
        let mut configure = place.tool(script("configure"));
        configure.args([".", "--nats", &list(&nats), "--gateways", &list(&gateways)]);
        configure.args(["--balancer", &balancer.address]);
        Finished::of(configure).await.success();

        let nats_argv =
            [Nats::program().to_str().unwrap(), "-c", "nats.conf", "--http_port", "8222"];
        let nats = (1..).zip(nats).map(|(number, host)| {
            Server::start(host, &place, &format!("nats-{number}"), &nats_argv)
        });
        let gateways = (1..).zip(gateways).map(|(number, host)| {
            let home = format!("gateway-{number}");
            let install = place.clone().with_env("CHELA_HOME", place.scratch().join(&home));
            Server::start(host, &install, &home, &[place.program().to_str().unwrap(), "gateway"])
        });
        let mut servers = Self {
            router,
            nats: nats.collect(),
            gateways: gateways.collect(),
            balancer: Server::start(
                balancer,
                &place,
                ".",
                &["haproxy", "-db", "-f", "haproxy.cfg"],
            ),
        };
        servers.settle().await;
        servers
    }

    /// Waits until every server is ready and has caught up. None may have ended by itself.
    pub async fn settle(&mut self) -> Leaders {
        insist("a whole cluster", async |_| {
            for server in self.nats.iter_mut().chain(&mut self.gateways) {
                assert!(server.process.is_running(), "{} has ended", server.folder.display());
            }
            for server in self.gateways.iter().chain([&self.balancer]) {
                server.readyz().await.map_err(|error| format!("{:?}: {error}", server.folder))?;
            }
            self.leaders().await
        })
        .await
    }

    async fn leaders(&self) -> Result<Leaders, String> {
        let views = join_all((0..3).map(|nats| self.leaders_seen_by(nats))).await;
        let (mut views, are_current): (Vec<_>, Vec<_>) =
            views.into_iter().collect::<Result<_, _>>()?;
        views.dedup();
        match views[..] {
            [agreed] if !are_current.contains(&false) => Ok(agreed),
            _ => Err(format!("NATS has {views:?}, and is current: {are_current:?}")),
        }
    }

    /// Also whether those that this server leads have caught up.
    pub async fn leaders_seen_by(&self, nats: usize) -> Result<(Leaders, bool), String> {
        let report = self.nats[nats].get("http", "8222/jsz?accounts=true&streams=true").await?;
        let report: Value = serde_json::from_str(&report).unwrap();
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
        let accounts = list(&report["account_details"]);
        let mut streams = accounts.iter().flat_map(|it| list(&it["stream_detail"]));
        let log = streams.find(|it| it["name"] == "chela_log").ok_or("NATS has no log")?;
        let mut is_current = true;
        let mut leader = |group: &Value| {
            let named = (0..3).find(|it| group["leader"] == format!("nats-{}", it + 1));
            is_current &= named != Some(nats)
                || list(&group["replicas"]).iter().all(|it| it["current"] == true);
            named.ok_or(format!("NATS has no leader: {group}"))
        };
        let leaders =
            Leaders { log: leader(&log["cluster"])?, meta: leader(&report["meta_cluster"])? };
        Ok((leaders, is_current))
    }

    /// The gateway to which the load balancer has the most connections.
    pub async fn busiest_gateway(&self) -> usize {
        let mut ss = self.balancer.host.tool(&self.balancer.install, "ss");
        ss.args(["--tcp", "--numeric", "state", "established"]);
        let sockets = Finished::of(ss).await.success();
        let count = |it: &usize| sockets.matches(&self.gateways[*it].host.address).count();
        (0..3).max_by_key(count).unwrap()
    }

    pub fn print_logs(&self) {
        for server in self.nats.iter().chain(&self.gateways).chain([&self.balancer]) {
            for process in server.earlier.iter().chain([&server.process]) {
                println!("---- log of {}\n{}", server.folder.display(), process.log());
            }
        }
    }

    /// Each gateway by its own address, all under one pin.
    pub fn targets(&self, pin: &str) -> Vec<Target> {
        let target = |gateway: &Server| {
            let endpoint = Endpoint::parse(&format!("wss://{}:18789", gateway.host.address));
            Target {
                trust: Trust::Pinned(pin.parse().unwrap()),
                use_proxy: false,
                ..Target::new(endpoint.unwrap())
            }
        };
        self.gateways.iter().map(target).collect()
    }
}
