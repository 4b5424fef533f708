//! Tokens, each bound to the addresses of the gateway that it is for.

use std::path::PathBuf;

use chela_client::Endpoint;
use chela_host::Home;
use chela_protocol::Secret;
use chela_protocol::access::{Role, Scope};
use serde::{Deserialize, Serialize};

use super::StoreError;
use super::shared_secret::SharedSecret;
use crate::gateway::Gateway;

const VERSION: u32 = 1;
/// The gateways written to longest ago are forgotten beyond this many.
const MAX_GATEWAYS: usize = 256;

#[derive(Serialize, Deserialize)]
pub(crate) struct Credentials {
    version: u32,
    /// Newest first.
    gateways: Vec<ForGateway>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ForGateway {
    urls: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_secret: Option<SharedSecret>,
    #[serde(default)]
    device_tokens: Vec<DeviceToken>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct DeviceToken {
    pub role: Role,
    #[serde(default)]
    pub scopes: Vec<Scope>,
    pub token: Secret,
}

impl ForGateway {
    pub fn device_token(&self, role: Role) -> Option<&DeviceToken> {
        self.device_tokens.iter().find(|token| token.role == role)
    }

    /// A gateway that has turned TLS on is still the same one. The reverse could be an impostor.
    fn is_for(&self, endpoint: &Endpoint) -> bool {
        let mut known = self.urls.iter().filter_map(|url| Endpoint::parse(url).ok());
        known.any(|mut known| {
            known.tls |= endpoint.tls;
            known == *endpoint
        })
    }
}

impl Credentials {
    pub fn file(home: &Home) -> PathBuf {
        home.state_dir().join("credentials.json")
    }

    fn load(home: &Home) -> Result<Self, StoreError> {
        let stored = super::read(&Self::file(home), VERSION)?;
        Ok(stored.unwrap_or(Self { version: VERSION, gateways: Vec::new() }))
    }

    /// What may be sent to `endpoint`.
    pub fn for_endpoint(home: &Home, endpoint: &Endpoint) -> Result<ForGateway, StoreError> {
        Ok(Self::load(home)?
            .gateways
            .into_iter()
            .find(|entry| entry.is_for(endpoint))
            .unwrap_or_default())
    }

    pub fn remember_token(
        home: &Home,
        gateway: &Gateway,
        token: DeviceToken,
    ) -> Result<(), StoreError> {
        Self::update(home, gateway, |entry| {
            entry.device_tokens.retain(|old| old.role != token.role);
            entry.device_tokens.push(token);
            entry.device_tokens.sort_by_key(|token| token.role);
        })
    }

    pub fn remember_shared_secret(
        home: &Home,
        gateway: &Gateway,
        secret: SharedSecret,
    ) -> Result<(), StoreError> {
        Self::update(home, gateway, |entry| entry.shared_secret = Some(secret))
    }

    fn update(
        home: &Home,
        gateway: &Gateway,
        change: impl FnOnce(&mut ForGateway),
    ) -> Result<(), StoreError> {
        let path = Self::file(home);
        let _lock = super::lock(&path)?;
        let mut all = Self::load(home)?;
        let newest_before = all.gateways.first().cloned();
        let urls: Vec<_> = gateway.targets().map(|target| target.endpoint.to_string()).collect();
        let mut entry =
            match all.gateways.iter().position(|old| old.is_for(&gateway.first.endpoint)) {
                // What was stored earlier must not reach an address that was added since.
                Some(place)
                    if gateway.targets().all(|t| all.gateways[place].is_for(&t.endpoint)) =>
                {
                    all.gateways.remove(place)
                }
                _ => ForGateway::default(),
            };
        let before = entry.clone();
        change(&mut entry);
        // A new secret is for these addresses alone, whatever else the entry once listed.
        if entry != before || !entry.urls.contains(&urls[0]) {
            entry.urls = urls;
        }
        // Most connects change nothing, and a write would cost each of them two syncs.
        if newest_before.as_ref() == Some(&entry) {
            return Ok(());
        }
        all.gateways.insert(0, entry);
        all.gateways.truncate(MAX_GATEWAYS);
        super::write(&path, &all)
    }
}

#[cfg(test)]
mod tests {
    use chela_client::Target;

    use super::*;

    fn remember(home: &Home, urls: &[&str], token: &str) {
        let mut targets = urls.iter().map(|url| Target::new(Endpoint::parse(url).unwrap()));
        let gateway =
            Gateway { first: targets.next().unwrap(), others: targets.collect(), is_own: false };
        let token = DeviceToken { role: Role::Node, scopes: Vec::new(), token: Secret::new(token) };
        Credentials::remember_token(home, &gateway, token).unwrap();
    }

    fn token_for(home: &Home, url: &str, role: Role) -> Option<String> {
        let entry = Credentials::for_endpoint(home, &Endpoint::parse(url).unwrap()).unwrap();
        entry.device_token(role).map(|stored| stored.token.expose().into())
    }

    #[test]
    fn a_token_is_found_only_for_its_gateway_and_role() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::at(&folder);
        remember(&home, &["wss://a:1/x", "wss://b:1"], "first");
        remember(&home, &["ws://c:1"], "second");
        for url in ["wss://A:1/x/", "wss://b:1"] {
            assert_eq!(token_for(&home, url, Role::Node).as_deref(), Some("first"));
        }
        for url in ["wss://a:2/x", "wss://a:1", "wss://d:1", "ws://a:1/x"] {
            assert_eq!(token_for(&home, url, Role::Node), None, "{url}");
        }
        assert_eq!(token_for(&home, "wss://b:1", Role::Operator), None);
    }

    #[test]
    fn a_gateway_that_listed_anothers_address_does_not_get_its_token() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::at(&folder);
        remember(&home, &["wss://x:1", "wss://a:1"], "from x");
        remember(&home, &["wss://a:1"], "from a");
        assert_eq!(token_for(&home, "wss://x:1", Role::Node), None);
    }

    #[test]
    fn a_token_follows_its_gateway_to_tls_and_not_back() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::at(&folder);
        remember(&home, &["ws://a:1"], "plain");
        assert_eq!(token_for(&home, "wss://a:1", Role::Node).as_deref(), Some("plain"));
        remember(&home, &["wss://a:1"], "secure");
        assert_eq!(token_for(&home, "ws://a:1", Role::Node), None);
    }
}
