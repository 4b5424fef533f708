//! Which home a command works in.

use std::path::PathBuf;

use chela_host::Home;

#[derive(clap::Args)]
pub struct HomeChoice {
    /// Keep config and state in this folder
    #[arg(long = "home", env = "CHELA_HOME", global = true, value_name = "DIR")]
    pub named: Option<PathBuf>,
}

impl HomeChoice {
    pub fn resolve(&self) -> anyhow::Result<Home> {
        Ok(self.named.as_ref().map_or_else(Home::of_user, |folder| Ok(Home::at(folder)))?)
    }
}
