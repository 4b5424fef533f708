//! `make cluster`, used as it says.

use std::path::{Path, PathBuf};

use chela_testkit::{Finished, Install, Nats, Process, chela, wait_until};
use rustix::process::Signal;

use crate::network::isolated;
use crate::{insist, script};

struct Trial {
    process: Process,
    folder: PathBuf,
    place: Install,
}

impl Trial {
    fn spawn(place: &Install) -> Process {
        let nats = Nats::program().parent().unwrap().display();
        let path = format!("{nats}:{}", std::env::var("PATH").unwrap());
        // Tests that run in the background inherit an ignored SIGINT, which no script can trap.
        let mut command = place.tool("env");
        command.arg("--default-signal=INT").arg(script("run"));
        command.env("CHELA", place.program()).env("PATH", path).env("TMPDIR", place.scratch());
        Process::spawn(command)
    }

    async fn start() -> Self {
        let place = chela!();
        let mut process = Self::spawn(&place);
        wait_until("the cluster", async || {
            assert!(process.is_running());
            process.log().contains("Ctrl-C stops")
        })
        .await;
        let folder = process.wait_for_line("    cd ").await.trim()["cd ".len()..].into();
        Self { process, folder, place }
    }

    async fn in_its_folder(&self, line: &str) -> Result<String, String> {
        let mut shell = self.place.tool("sh");
        // What goes into the background must let go of the pipes.
        shell.args(["-c", &format!("exec >said 2>&1; {line}")]).current_dir(&self.folder);
        let code = Finished::of(shell).await.code;
        let said = std::fs::read_to_string(self.folder.join("said")).unwrap();
        if code == Some(0) { Ok(said) } else { Err(format!("{line}: {said}")) }
    }

    async fn invite(&self, args: &[&str]) -> String {
        let place = self.place.clone().with_env("CHELA_HOME", self.folder.join("gateway-2"));
        let made = place.run(&[&["invite", "--json"], args].concat()).await.json();
        assert_eq!(made["gatewayUrl"], "wss://127.0.0.1:18800");
        made["setupCode"].as_str().unwrap().into()
    }

    async fn follow_its_instructions(&self) {
        let log = self.process.log();
        let lines = Vec::from_iter(log.lines().filter(|line| line.starts_with("    ")).skip(1));
        let (mut execs, mut kills) = (0, 0);
        for line in lines {
            if line.contains(" exec demo ") {
                // The node takes a moment to connect, or to move.
                let said = insist(line, async |_| self.in_its_folder(line).await).await;
                assert!(said.contains("Linux"), "{said}");
                execs += 1;
            } else {
                self.in_its_folder(line).await.unwrap();
                kills += usize::from(line.contains("kill"));
            }
        }
        assert_eq!((execs, kills), (2, 1));
    }

    /// A node and an operator that know only the load balancer.
    async fn work_through_haproxy(&self) {
        let node = chela!().with_file("config.toml", "exec = 'full'\n[files]\nwrite = ['~']");
        node.run(&["pair", &self.invite(&[]).await, "--display-name", "shed"]).await.success();
        let running = node.spawn(&["run"]);
        running.wait_for_line("connected to").await;
        let laptop = chela!();
        laptop.run(&["login", &self.invite(&["--operator", "laptop"]).await]).await.success();

        assert_eq!(laptop.run(&["exec", "shed", "--", "echo", "hello"]).await.success(), "hello\n");

        // More than one NATS message holds.
        let mut content = vec![0; 3 << 20];
        fastrand::fill(&mut content);
        std::fs::write(laptop.scratch().join("up"), &content).unwrap();
        let there = format!("shed:{}/copy", node.scratch().display());
        laptop.run(&["cp", "up", &there]).await.success();
        laptop.run(&["cp", &there, "down"]).await.success();
        assert!(std::fs::read(laptop.scratch().join("down")).unwrap() == content);

        let detach = ["exec", "--detach", "--json", "shed", "--", "sh", "-c", "echo done; exit 3"];
        let job = laptop.run(&detach).await.json();
        let attached = laptop.run(&["attach", job["jobId"].as_str().unwrap()]).await;
        assert_eq!((attached.code, &*attached.stdout), (Some(3), "done\n"), "{attached:?}");
    }
}

#[test]
#[ignore = "needs HAProxy; `make test-cluster` runs it"]
fn it_serves_a_node_through_haproxy_and_leaves_nothing_behind() {
    isolated("trial::it_serves_a_node_through_haproxy_and_leaves_nothing_behind", async {
        let mut trial = Trial::start().await;
        let pid = |name| std::fs::read_to_string(trial.folder.join(format!("{name}.pid"))).unwrap();
        let pids = ["nats-1", "nats-2", "nats-3", "gateway-2", "gateway-3", "haproxy"].map(pid);
        trial.work_through_haproxy().await;
        trial.follow_its_instructions().await;

        let mut second = Trial::spawn(&trial.place);
        assert_eq!(second.wait_for_exit().await.code(), Some(1));
        second.wait_for_line("set CLUSTER_PORT").await;

        trial.process.signal(Signal::INT);
        assert_eq!(trial.process.wait_for_exit().await.code(), Some(0));
        for pid in pids {
            assert!(!Path::new("/proc").join(pid.trim()).exists(), "{pid} runs on");
        }
        assert_eq!(trial.place.scratch().read_dir().unwrap().count(), 0);
    });
}
