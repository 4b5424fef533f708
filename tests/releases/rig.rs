use std::path::PathBuf;

use chela_testkit::{Finished, Gateway, Install, Process, TOKEN, Value, chela, wait_for};

#[derive(Clone, Copy)]
pub enum Release {
    Old,
    New,
}

impl Release {
    pub fn install(self) -> Install {
        Install::new(self.program())
    }

    pub fn program(self) -> PathBuf {
        match self {
            Self::Old => {
                std::env::var_os("CHELA_RELEASED").expect("run `make test-releases`").into()
            }
            Self::New => chela!().program().into(),
        }
    }
}

pub fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// An operator with a home of its own.
pub struct Desk(pub Install);

impl Desk {
    /// Pairs it as one on another machine. From then on it has only its own key and token.
    pub async fn new(install: Install, gateway: &Gateway) -> Self {
        // On loopback, an operator who is not behind a proxy needs no key.
        install.write("config.toml", r#"header = ["X-Forwarded-For: 127.0.0.2"]"#);
        let desk = Self(install.with_env("CHELA_URL", &gateway.url));
        let knocking = Self(desk.0.clone().with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN));
        assert!(knocking.run("nodes").await.failure().contains("not approved yet"));
        let owner = Self(gateway.install.clone());
        owner.run(&format!("approve {} --yes", owner.pending("device").await)).await.success();
        knocking.run("nodes").await.success();
        desk
    }

    pub async fn run(&self, line: &str) -> Finished {
        self.0.run(&words(line)).await
    }

    /// Waits for a request of this kind, and gives its id.
    pub async fn pending(&self, kind: &str) -> String {
        wait_for("a pending request", async || {
            let listed = self.run("pending --json").await.json();
            let request = listed.as_array()?.iter().find(|request| request["kind"] == kind)?;
            Some(request["requestId"].as_str().or(request["id"].as_str())?.to_owned())
        })
        .await
    }

    pub async fn node(&self, name: &str) -> Value {
        self.run(&format!("nodes {name} --json")).await.json()
    }

    /// Pairs `node` with a setup code, and runs it.
    pub async fn join_by_code(&self, node: &Install, settings: &str) -> Process {
        let invitation = self.run("invite --json").await.json();
        let code = invitation["setupCode"].as_str().unwrap();
        node.run(&words(&format!("pair {code} {settings}"))).await.success();
        serve(node).await
    }
}

/// Runs a node that is paired.
pub async fn serve(node: &Install) -> Process {
    let process = node.spawn(&["run"]);
    process.wait_for_line("connected to").await;
    process
}
