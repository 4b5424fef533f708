//! Admission without sockets, a disk, a clock or random numbers, for fuzzers.

use std::net::Ipv4Addr;

use chela_protocol::Secret;
use chela_protocol::connect::GrantedAuth;
use chela_protocol::error::ErrorShape;

use super::{Door, Greeting, Lockout, Peer};
use crate::clock::Now;
use crate::command_list::CommandList;
use crate::pairing::{Fresh, Registry};
use crate::{Auth, Config, Settings};

/// A gateway's admission, with default settings. It remembers pairings and failed logins.
pub struct DryRun {
    config: Config,
    commands: CommandList,
    registry: Registry,
    lockout: Lockout,
    attempts: u64,
}

impl DryRun {
    pub fn new(shared_token: Secret) -> Self {
        let auth = Auth::Secrets { tokens: vec![shared_token], password: None };
        let config = Config::new(Settings::default(), auth);
        let commands = CommandList::new(&config.settings);
        let (registry, lockout) = Default::default();
        Self { config, commands, registry, lockout, attempts: 0 }
    }

    /// Judges `frame` as the first one of a connection that was challenged with `nonce`.
    pub fn first_frame(
        &mut self,
        frame: &str,
        nonce: &str,
        is_local: bool,
        now_ms: u64,
    ) -> Result<GrantedAuth, ErrorShape> {
        let peer = Peer { address: Ipv4Addr::LOCALHOST.into(), is_local, is_page: false };
        let greeting = Greeting::read(frame, nonce, peer, now_ms).1?;
        self.attempts += 1;
        let Self { config, commands, registry, lockout, attempts } = self;
        let token = Secret::new(format!("device-token-{attempts}"));
        let fresh = Fresh { id: format!("request-{attempts}"), token };
        let (changes, verdict) = Door { config, commands, registry, lockout, guess: &mut None }
            .admit(&greeting, fresh, Now::at(now_ms));
        changes.into_iter().for_each(|change| registry.apply(change));
        verdict
    }
}
