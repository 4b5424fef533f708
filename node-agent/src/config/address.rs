//! From settings to the addresses that are dialled.

use chela_client::{Endpoint, Header, Target, Trust};
use chela_host::Home;
use chela_host::local_gateway::GatewayAddress;
use serde::{Deserialize, Deserializer, de};

use super::{Config, ConfigError};
use crate::gateway::Gateway;

/// A setup code could list any number of addresses, and each may take a while to fail.
const MAX_OTHER_URLS: usize = 7;

fn is_same_machine(a: &Endpoint, b: &Endpoint) -> bool {
    a.host() == b.host() || (a.is_loopback() && b.is_loopback())
}

pub(super) fn checked<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    let url = String::deserialize(value)?;
    Endpoint::parse(&url).map_err(de::Error::custom)?;
    Ok(Some(url))
}

impl Config {
    pub(crate) fn names_address(&self) -> bool {
        self.url.is_some() || self.host.is_some() || self.port.is_some()
    }

    /// Removes from a lower layer what contradicts this layer's address, or is not meant for it.
    pub(super) fn displace_address(&self, under: &mut Self) {
        let is_elsewhere = self.is_another_gateway_than(under);
        if is_elsewhere {
            (under.token, under.token_file, under.password) = (None, None, None);
            under.header.clear();
        }
        if self.url.is_some() {
            (under.host, under.port, under.context_path, under.tls) = (None, None, None, None);
        }
        if self.names_address() {
            under.urls.clear();
        }
        if self.replaces_saved_gateway && (is_elsewhere || !self.asks_for_plain()) {
            under.tls_fingerprint = None;
        }
        // A plain address for the same gateway leaves the pin, which then makes it an error.
        let wants_no_tls = self.tls == Some(false) || (is_elsewhere && self.asks_for_plain());
        if wants_no_tls || self.tls_fingerprint.is_some() || self.ca_file.is_some() {
            (under.tls_fingerprint, under.ca_file) = (None, None);
        }
    }

    /// An owner who types another port means the same machine. A setup code gets no such benefit.
    fn is_another_gateway_than(&self, under: &Self) -> bool {
        let named = |config: &Self| {
            let mut endpoint =
                Endpoint::parse(config.url.as_ref().or(config.host.as_ref())?).ok()?;
            endpoint.port = config.port.unwrap_or(endpoint.port);
            config.host.iter().try_fold(endpoint, |endpoint, host| endpoint.with_host(host).ok())
        };
        named(self).zip(named(under)).is_some_and(|(ours, theirs)| {
            !is_same_machine(&ours, &theirs)
                || (self.replaces_saved_gateway && ours.port != theirs.port)
        })
    }

    /// These settings with `url` for an address, in place of the saved gateway.
    pub(crate) fn aimed_at(self, url: String) -> Self {
        let (host, port, context_path, tls) = (None, None, None, None);
        Self { url: Some(url), host, port, context_path, tls, replaces_saved_gateway: true, ..self }
    }

    /// Only the settings that say where the gateway is and how to know it.
    pub(crate) fn address_alone(&self) -> Self {
        let Self { url, urls, host, port, context_path, tls, tls_fingerprint, ca_file, .. } =
            self.clone();
        let (allow_plaintext, replaces_saved_gateway) =
            (self.allow_plaintext, self.replaces_saved_gateway);
        Self {
            url,
            urls,
            host,
            port,
            context_path,
            tls,
            tls_fingerprint,
            ca_file,
            allow_plaintext,
            replaces_saved_gateway,
            ..Self::default()
        }
    }

    fn asks_for_plain(&self) -> bool {
        let has_plain_scheme =
            |url: &String| url.contains("://") && Endpoint::parse(url).is_ok_and(|url| !url.tls);
        self.tls.map_or_else(|| self.url.as_ref().is_some_and(has_plain_scheme), |tls| !tls)
    }

    /// The gateway that the settings name; else this home's own; else the usual local port.
    pub(crate) fn gateway(&self, home: &Home) -> Result<Gateway, ConfigError> {
        let own = GatewayAddress::read(home)?;
        let own_endpoint = own.as_ref().map(|own| Endpoint::parse(&own.url)).transpose()?;
        let default = own_endpoint.clone().filter(|_| !self.names_address());
        let endpoint = self.endpoint(default.unwrap_or_else(Endpoint::loopback))?;
        let is_own = own_endpoint
            .is_some_and(|own| is_same_machine(&own, &endpoint) && own.port == endpoint.port);
        let own_pin = own.filter(|_| is_own).and_then(|own| own.tls_fingerprint?.parse().ok());
        let trust = match (self.tls_fingerprint, &self.ca_file) {
            (Some(pin), _) => Trust::Pinned(pin),
            (None, Some(file)) => Trust::CaFile(file.clone()),
            (None, None) => own_pin.map(Trust::Pinned).unwrap_or_default(),
        };
        let first = Target { trust, use_proxy: !is_own, ..self.target(endpoint)? };
        let mut others = Vec::new();
        for url in self.urls.iter().take(MAX_OTHER_URLS) {
            let endpoint = Endpoint::parse(url)?;
            // Otherwise whoever can delay the TLS address would get the plain one used.
            if endpoint != first.endpoint && (endpoint.tls || !first.endpoint.tls) {
                others.push(Target { endpoint, ..first.clone() });
            }
        }
        Ok(Gateway { first, others, is_own })
    }

    /// `endpoint` with the configured headers and terms, trusting the system's roots.
    pub(crate) fn target(&self, endpoint: Endpoint) -> Result<Target, ConfigError> {
        let headers = self.header.iter().map(|line| line.expose().parse::<Header>());
        Ok(Target {
            headers: headers
                .collect::<Result<_, _>>()
                .map_err(|why| ConfigError::Invalid(why.into()))?,
            allow_plaintext: self.allow_plaintext.unwrap_or(false),
            ..Target::new(endpoint)
        })
    }

    fn endpoint(&self, default: Endpoint) -> Result<Endpoint, ConfigError> {
        let mut endpoint = match self.url.as_ref().or(self.host.as_ref()) {
            Some(address) => Endpoint::parse(address)?,
            None => default,
        };
        if let Some(host) = &self.host {
            endpoint = endpoint.with_host(host)?;
        }
        if let Some(path) = &self.context_path {
            endpoint = endpoint.with_path(path)?;
        }
        endpoint.port = self.port.unwrap_or(endpoint.port);
        let checks_certificate = self.tls_fingerprint.is_some() || self.ca_file.is_some();
        if checks_certificate && self.asks_for_plain() {
            return Err(ConfigError::Invalid(
                "a TLS fingerprint or CA file is set, but the address is plain ws; use wss://, or remove it".into(),
            ));
        }
        endpoint.tls = self.tls.unwrap_or(endpoint.tls || checks_certificate);
        Ok(endpoint)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::config;
    use super::*;

    const PIN: &str =
        "tls_fingerprint = 'abababababababababababababababababababababababababababababababab'";

    fn dialled(flags: &str, file: &str) -> Result<Vec<String>, ConfigError> {
        let folder = tempfile::tempdir().unwrap();
        let gateway = config(flags).over(config(file)).gateway(&Home::at(&folder))?;
        Ok(gateway.targets().map(|target| target.endpoint.to_string()).collect())
    }

    #[test]
    fn the_parts_of_an_address_combine() {
        assert_eq!(dialled("", "").unwrap(), ["ws://127.0.0.1:18789"]);
        let parts = "host = '::1'\nport = 9\ncontext_path = 'claw/'\ntls = true";
        assert_eq!(dialled(parts, "").unwrap(), ["wss://[::1]:9/claw/"]);
        assert_eq!(dialled("port = 9", "url = 'wss://gw/x'").unwrap(), ["wss://gw:9/x"]);
        assert_eq!(dialled("url = 'ws://other:1'", parts).unwrap(), ["ws://other:1"]);
    }

    #[test]
    fn other_urls_belong_to_the_saved_gateway_alone() {
        let file = "url = 'ws://a:1'\nurls = ['ws://a:1', 'ws://b:1']";
        assert_eq!(dialled("", file).unwrap(), ["ws://a:1", "ws://b:1"]);
        assert_eq!(dialled("url = 'ws://c:1'", file).unwrap(), ["ws://c:1"]);
    }

    #[test]
    fn a_pin_never_goes_with_plain_ws() {
        assert_eq!(dialled(PIN, "url = 'gw:1'\nurls = ['ws://b:1']").unwrap(), ["wss://gw:1"]);
        assert!(dialled(PIN, "url = 'ws://gw:1'").is_err());
        assert!(dialled("url = 'ws://gw:1'", &format!("url = 'wss://gw:1'\n{PIN}")).is_err());
        assert_eq!(
            dialled("url = 'ws://b:1'", &format!("url = 'wss://gw:1'\n{PIN}")).unwrap(),
            ["ws://b:1"]
        );
        assert_eq!(dialled("", "url = 'wss://gw:1'\nurls = ['ws://b:1']").unwrap(), ["wss://gw:1"]);
    }

    #[test]
    fn the_files_secrets_stay_with_the_files_gateway() {
        let keeps = |flags: Config| {
            let merged = flags.over(config("url = 'ws://a:1'\ntoken = 't'\nheader = 'X: y'"));
            (merged.token.is_some(), merged.header.len())
        };
        assert_eq!(keeps(config("url = 'ws://a:2'")), (true, 1));
        assert_eq!(keeps(config("url = 'ws://b:1'")), (false, 0));
        assert_eq!(keeps(config("host = 'b'")), (false, 0));
        assert_eq!(keeps(Config::default().aimed_at("ws://a:2".into())), (false, 0));
    }
}
