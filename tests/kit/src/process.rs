use std::io::Read;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use crate::wait_for;

/// A running program, with stdout and stderr gathered in one log. It is killed on drop, and its
/// log is printed if the test has failed.
pub struct Process {
    name: String,
    child: Child,
    log: Arc<Mutex<Vec<u8>>>,
    tether: Option<Child>,
}

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        let name = format!("{:?} {:?}", command.get_program(), command.get_args());
        let (mut reader, writer) = std::io::pipe().unwrap();
        command.stdout(Stdio::from(writer.try_clone().unwrap())).stderr(writer);
        let child = command.spawn().unwrap_or_else(|error| {
            panic!("cannot start {name}: {error}; `make test` installs it")
        });
        let log = Arc::<Mutex<Vec<u8>>>::default();
        let gathered = log.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Ok(count @ 1..) = reader.read(&mut buffer) {
                gathered.lock().unwrap().extend_from_slice(&buffer[..count]);
            }
        });
        Self { name, child, log, tether: None }
    }

    /// Has it killed even if the test's process dies without dropping it.
    #[must_use]
    pub fn tethered(mut self) -> Self {
        // The read ends when this process's end of the pipe closes.
        let script = format!("trap '' INT TERM HUP; read -r _; kill -KILL {}", self.id());
        let mut shell = Command::new("sh");
        shell.args(["-c", &script]).stdin(Stdio::piped()).stdout(Stdio::null());
        self.tether = Some(shell.stderr(Stdio::null()).spawn().unwrap());
        self
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.log.lock().unwrap()).into_owned()
    }

    /// Waits for a whole line that contains `text`, and returns the first.
    pub async fn wait_for_line(&self, text: &str) -> String {
        self.wait_for_nth_line(text, 1).await
    }

    /// Waits for the `nth` such line, counting from 1.
    pub async fn wait_for_nth_line(&self, text: &str, nth: usize) -> String {
        wait_for(&format!("line {nth} with {text:?}"), async || {
            let log = self.log();
            let whole_lines = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            whole_lines.filter(|line| line.contains(text)).nth(nth - 1).map(String::from)
        })
        .await
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().unwrap()?;
        // Its id is free for another process now, so the tether must go.
        self.kill();
        Some(status)
    }

    pub fn is_running(&mut self) -> bool {
        self.exit_status().is_none()
    }

    pub async fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the process to end", async || self.exit_status()).await
    }

    /// Sends SIGKILL and waits.
    pub fn kill(&mut self) {
        for child in self.tether.iter_mut().chain([&mut self.child]) {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    #[cfg(unix)]
    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    /// Sends SIGTERM and waits.
    #[cfg(unix)]
    pub async fn stop(&mut self) -> ExitStatus {
        self.signal(rustix::process::Signal::TERM);
        self.wait_for_exit().await
    }

    /// A number from `/proc/PID/status`, such as `VmRSS` or `VmHWM` (in KiB) or `Threads`.
    pub fn status_field(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        line.unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn open_descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("---- log of {}\n{}", self.name, self.log());
        }
    }
}
