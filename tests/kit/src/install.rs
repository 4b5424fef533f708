use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use serde_json::Value;
use tempfile::TempDir;

use crate::{PATIENCE, Process};

/// The program, a temporary home, and an environment with nothing of the tester's but PATH.
/// Clones share the home.
#[derive(Clone)]
pub struct Install {
    program: PathBuf,
    root: Arc<TempDir>,
    env: BTreeMap<OsString, OsString>,
}

/// What a command left behind.
#[derive(Debug)]
pub struct Finished {
    /// `None` when a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Install {
    pub fn new(program: impl Into<PathBuf>) -> Self {
        let root = Arc::new(tempfile::Builder::new().prefix("chela-test-").tempdir().unwrap());
        let install = Self { program: program.into(), root, env: BTreeMap::new() };
        let (home, scratch) = (install.home(), install.scratch());
        std::fs::create_dir(&home).unwrap();
        std::fs::create_dir(&scratch).unwrap();
        install
            .with_env("PATH", std::env::var_os("PATH").unwrap_or_default())
            .with_env("HOME", scratch)
            .with_env("CHELA_HOME", home)
            // The tester's own keyring is found even without a variable that names it.
            .with_env("CHELA_KEY_STORE", "file")
    }

    #[must_use]
    pub fn with_env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.insert(name.into(), value.as_ref().into());
        self
    }

    #[must_use]
    pub fn without_env(mut self, name: &str) -> Self {
        self.env.remove(OsStr::new(name));
        self
    }

    /// Writes a file, such as `config.toml`, into the home.
    #[must_use]
    pub fn with_file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.home().join(name);
        chela_host::files::write_private(&path, content.as_ref()).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.home().join(name)).unwrap()
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    /// `CHELA_HOME`.
    pub fn home(&self) -> PathBuf {
        self.root.path().join("home")
    }

    /// An empty folder beside the home, which is also `HOME` and the working directory.
    pub fn scratch(&self) -> PathBuf {
        self.root.path().join("scratch")
    }

    /// Any program, in this install's environment.
    pub fn tool(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&self.env).current_dir(self.scratch()).stdin(Stdio::null());
        command
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.tool(&self.program);
        command.args(args);
        command
    }

    pub fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(self.command(args))
    }

    /// Runs chela to its end.
    pub async fn run(&self, args: &[&str]) -> Finished {
        Finished::of(self.command(args)).await
    }
}

impl Finished {
    pub async fn of(command: Command) -> Self {
        let name = format!("{:?} {:?}", command.get_program(), command.get_args());
        let output = tokio::process::Command::from(command).kill_on_drop(true).output();
        let output = tokio::time::timeout(PATIENCE, output)
            .await
            .unwrap_or_else(|_| panic!("{name} did not end"))
            .unwrap_or_else(|error| {
                panic!("cannot start {name}: {error}; `make test` installs it")
            });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Asserts exit code 0, and gives stdout.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}\n{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts an exit code other than 0, and gives stderr.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(self.code.is_some_and(|code| code != 0), "{self:#?}");
        assert!(!self.stderr.contains("panicked"), "{}", self.stderr);
        self.stderr
    }

    /// Reads stdout as JSON, whatever the exit code.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}
