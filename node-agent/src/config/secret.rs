//! Where the gateway's shared secret comes from.

use std::path::{Path, PathBuf};

use chela_host::{Home, local_gateway, settings};
use chela_protocol::Secret;

use super::{Config, ConfigError, Gateway, SharedSecret};

impl SharedSecret {
    /// The first of: flags and environment, the token of this home's running gateway, and the file.
    pub fn find(
        flags: &Config,
        merged: &Config,
        gateway: &Gateway,
        home: &Home,
    ) -> Result<Option<Self>, ConfigError> {
        if let Some(secret) = flags.shared_secret()? {
            return Ok(Some(secret));
        }
        if gateway.is_own
            && local_gateway::is_running(home)
            && let Some(token) = read_token(&local_gateway::token_file(home))?
        {
            return Ok(Some(Self::Token(token)));
        }
        merged.shared_secret()
    }
}

impl Config {
    /// Takes from the environment the secrets that no flag has given.
    #[must_use]
    pub fn with_secrets_from_environment(mut self) -> Self {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
        if self.token.is_none() && self.token_file.is_none() {
            let token =
                variable("OPENCLAW_GATEWAY_TOKEN").or_else(|| variable("ZERO_GATEWAY_TOKEN"));
            self.token = token.map(Secret::new);
            self.password = variable("OPENCLAW_GATEWAY_PASSWORD").map(Secret::new);
        }
        // A pipe, as from `<(pass show gateway)`, can be read only once.
        let is_pipe = |file: &&PathBuf| file.metadata().is_ok_and(|it| !it.is_file());
        if let Some(Ok(Some(token))) =
            self.token_file.as_ref().filter(is_pipe).map(|pipe| read_token(pipe))
        {
            (self.token, self.token_file) = (Some(token), None);
        }
        let access = [
            ("CF-Access-Client-Id", "CF_ACCESS_CLIENT_ID"),
            ("CF-Access-Client-Secret", "CF_ACCESS_CLIENT_SECRET"),
        ];
        for (header, name) in access {
            if let Some(value) = variable(name) {
                self.header.insert(0, Secret::new(format!("{header}: {value}")));
            }
        }
        self
    }

    pub(crate) fn shared_secret(&self) -> Result<Option<SharedSecret>, ConfigError> {
        if let Some(token) = &self.token {
            return Ok(Some(SharedSecret::Token(Secret::new(token.expose().trim()))));
        }
        let Some(file) = &self.token_file else {
            return Ok(self.password.clone().map(SharedSecret::Password));
        };
        let token = read_token(file)?.ok_or_else(|| {
            let file = file.display();
            ConfigError::Invalid(format!(
                "the token file {file} is missing or empty; put the gateway's token in it"
            ))
        })?;
        Ok(Some(SharedSecret::Token(token)))
    }
}

fn read_token(file: &Path) -> Result<Option<Secret>, ConfigError> {
    let text = settings::read_text(file)?.map(zeroize::Zeroizing::new);
    Ok(text.as_deref().map(|text| text.trim()).filter(|token| !token.is_empty()).map(Secret::new))
}
