use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::{Process, wait_until};

/// One real NATS server with JetStream, on a free loopback port. It ends on drop, and when the
/// test's process dies.
pub struct Nats {
    pub process: Process,
    port: u16,
    folder: TempDir,
}

impl Nats {
    pub async fn start() -> Self {
        Self::start_with("").await
    }

    /// Starts one with more lines of configuration, such as an `authorization` or `tls` block.
    pub async fn start_with(config: &str) -> Self {
        let folder = tempfile::Builder::new().prefix("chela-nats-").tempdir().unwrap();
        let config = format!("jetstream {{ store_dir: store }}\n{config}\n");
        std::fs::write(folder.path().join("nats.conf"), config).unwrap();
        let process = Self::listen(folder.path(), "-1").await;
        let line = process.wait_for_line("Listening for client connections").await;
        let port = line.rsplit(':').next().unwrap().parse().unwrap();
        Self { process, port, folder }
    }

    async fn listen(folder: &Path, port: &str) -> Process {
        let mut command = Command::new(Self::program());
        command.args(["--config", "nats.conf", "--addr", "127.0.0.1", "--port", port]);
        command.current_dir(folder).stdin(Stdio::null());
        let mut process = Process::spawn(command).tethered();
        wait_until("nats-server to be ready", async || {
            assert!(process.is_running(), "nats-server has ended");
            process.log().contains("Server is ready")
        })
        .await;
        process
    }

    /// Kills the server if it still runs, and starts it again on the same port and data.
    pub async fn restart(&mut self) {
        self.process.kill();
        self.process = Self::listen(self.folder.path(), &self.port.to_string()).await;
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Where JetStream keeps its files.
    pub fn store(&self) -> PathBuf {
        self.folder.path().join("store")
    }

    /// A nats-server that is new enough. The first call on a machine may fetch it.
    pub fn program() -> &'static Path {
        static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
            let script =
                concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/cluster/nats-server");
            let found = Command::new(script).output().unwrap();
            assert!(found.status.success(), "{}", String::from_utf8_lossy(&found.stderr));
            String::from_utf8(found.stdout).unwrap().trim_end().into()
        });
        &PROGRAM
    }
}

#[cfg(all(test, unix))]
mod tests {
    use tokio::io::{AsyncBufReadExt, BufReader};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn serves_jetstream_on_one_port_until_it_is_dropped() {
        let mut nats = Nats::start().await;
        nats.restart().await;
        let mut greeting = String::new();
        let link = TcpStream::connect(("127.0.0.1", nats.port())).await.unwrap();
        BufReader::new(link).read_line(&mut greeting).await.unwrap();
        assert!(greeting.contains(r#""jetstream":true"#), "{greeting}");
        let store = nats.store();
        assert!(store.exists());
        drop(nats);
        assert!(!store.exists());
    }
}
