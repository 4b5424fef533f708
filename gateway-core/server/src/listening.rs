//! The URLs under which the gateway can be reached.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use chela_protocol::error::ErrorShape;
use tokio_tungstenite::tungstenite::http::Uri;

use crate::config::{Settings, check_public_url};
use crate::peers::Address;

/// OpenClaw's clients try no more addresses than this.
const URLS_IN_A_CODE: usize = 8;

pub struct Listening {
    pub address: SocketAddr,
    /// The SHA-256 of the certificate, if the gateway speaks TLS.
    pub fingerprint: Option<String>,
}

/// What a setup code tells a new device.
pub struct Advertised {
    pub url: String,
    /// Empty when there is only the one.
    pub all_urls: Vec<String>,
    pub source: &'static str,
    pub fingerprint: Option<String>,
}

impl Listening {
    fn url_at(&self, host: IpAddr) -> String {
        let scheme = if self.fingerprint.is_some() { "wss" } else { "ws" };
        format!("{scheme}://{}", SocketAddr::new(host, self.address.port()))
    }

    pub fn url(&self) -> String {
        self.url_at(self.address.ip())
    }

    /// Where a client on this machine counts as local.
    pub fn local_address(&self) -> SocketAddr {
        let host = match self.address.ip() {
            bound if bound.is_loopback() => bound,
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            _ => Ipv4Addr::LOCALHOST.into(),
        };
        SocketAddr::new(host, self.address.port())
    }

    pub fn local_url(&self) -> String {
        self.url_at(self.local_address().ip())
    }

    /// What this gateway adds to the setup codes of the others in its cluster.
    pub fn address_for_peers(&self, settings: &Settings) -> Address {
        let urls = settings.public_url.clone().map_or_else(|| self.interface_urls(), |it| vec![it]);
        Address { urls, fingerprint: self.fingerprint.clone() }
    }

    /// `others` are the other gateways of a cluster.
    pub fn advertise(
        &self,
        requested: Option<String>,
        settings: &Settings,
        others: &[Address],
    ) -> Result<Advertised, ErrorShape> {
        let is_requested = requested.is_some();
        let (mut urls, source) = match (requested, &settings.public_url) {
            (Some(url), _) => {
                check_public_url(&url).map_err(ErrorShape::invalid_request)?;
                self.check_reachable_at(&url).map_err(ErrorShape::invalid_request)?;
                (vec![url], "request.publicUrl")
            }
            (None, Some(url)) => (vec![url.clone()], "gateway.public_url"),
            (None, None) => (self.interface_urls(), "gateway.bind"),
        };
        if !is_requested && !others.is_empty() {
            urls = in_turns(std::iter::once(&urls).chain(others.iter().map(|it| &it.urls)));
        }
        let url = urls.first().cloned().unwrap_or_else(|| self.local_url());
        if urls.len() == 1 {
            urls.clear();
        }
        let is_pinned = settings.pin_certificate && url.starts_with("wss:");
        let fingerprint = self.fingerprint.clone().filter(|_| is_pinned);
        let odd = others.iter().find(|it| it.fingerprint != self.fingerprint);
        if let Some(odd) = odd.filter(|_| settings.pin_certificate) {
            return Err(ErrorShape::invalid_request(format!(
                "this gateway and the one at {} have different certificates, or one has no TLS, and a \
                 code pins one; give all the same, or set pin_certificate = false if nodes trust \
                 their issuer",
                odd.urls.first().map_or("an unknown address", String::as_str)
            )));
        }
        Ok(Advertised { url, all_urls: urls, source, fingerprint })
    }

    /// Another port or a name may be a proxy's, of which nothing is known here.
    fn check_reachable_at(&self, url: &str) -> Result<(), &'static str> {
        let Ok(uri) = url.parse::<Uri>() else { return Ok(()) };
        let is_own_port = uri.port_u16() == Some(self.address.port());
        if matches!(uri.host(), Some("0.0.0.0" | "[::]")) {
            Err("that address is for listening, and no device can dial it; name this machine's own")
        } else if is_own_port && self.fingerprint.is_some() && uri.scheme_str() == Some("ws") {
            Err("the gateway speaks TLS on that port; start the public URL with wss://")
        } else {
            Ok(())
        }
    }

    /// Where other machines can reach the gateway.
    fn interface_urls(&self) -> Vec<String> {
        let bound = self.address.ip();
        if !bound.is_unspecified() {
            return vec![self.url()];
        }
        let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        interfaces.retain(|it| {
            !it.is_loopback() && !it.is_link_local() && (bound.is_ipv6() || it.ip().is_ipv4())
        });
        interfaces.sort_by_key(|it| (!it.is_oper_up(), it.ip().is_ipv6()));
        interfaces.iter().take(URLS_IN_A_CODE).map(|it| self.url_at(it.ip())).collect()
    }
}

/// The first of each list, then the second of each, so that no gateway crowds another out of a code.
fn in_turns<'a>(lists: impl Iterator<Item = &'a Vec<String>> + Clone) -> Vec<String> {
    let mut urls = Vec::new();
    for url in (0..URLS_IN_A_CODE).flat_map(|turn| lists.clone().filter_map(move |it| it.get(turn)))
    {
        if urls.len() < URLS_IN_A_CODE && !urls.contains(url) {
            urls.push(url.clone());
        }
    }
    urls
}
