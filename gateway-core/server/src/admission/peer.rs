//! Where a connection comes from.

use std::net::IpAddr;

use crate::network::is_tailnet;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub address: IpAddr,
    /// On this machine, and not through a proxy.
    pub is_local: bool,
    /// The gateway's own console, in a browser. Only a code or a device token lets it in.
    pub is_page: bool,
}

impl Peer {
    /// `ours` is the address that the client reached. `headers` are lower-case names.
    pub fn new<'a>(
        theirs: IpAddr,
        ours: IpAddr,
        mut headers: impl Iterator<Item = &'a str>,
    ) -> Self {
        let address = theirs.to_canonical();
        let is_forwarded = headers.any(is_forwarding_header);
        // A machine that dials one of its own addresses does so from that address.
        let is_own_tailnet = address == ours.to_canonical() && is_tailnet(address);
        let is_local = !is_forwarded && (address.is_loopback() || is_own_tailnet);
        Self { address, is_local, is_page: false }
    }

    /// A browser runs the scripts of strangers too, so it is never local.
    #[must_use]
    pub fn as_page(self) -> Self {
        Self { is_local: false, is_page: true, ..self }
    }
}

/// `name` is in lower case.
pub fn is_forwarding_header(name: &str) -> bool {
    name == "forwarded" || name == "x-real-ip" || name.starts_with("x-forwarded-")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_local(theirs: &str, ours: &str, headers: &[&str]) -> bool {
        Peer::new(theirs.parse().unwrap(), ours.parse().unwrap(), headers.iter().copied()).is_local
    }

    #[test]
    fn local_is_loopback_or_the_hosts_own_tailnet_address() {
        assert!(is_local("127.0.0.1", "127.0.0.1", &["host"]));
        assert!(is_local("::ffff:127.0.0.1", "::ffff:127.0.0.1", &[]));
        assert!(is_local("100.101.1.2", "100.101.1.2", &[]));
        assert!(is_local("fd7a:115c:a1e0::1", "fd7a:115c:a1e0::1", &[]));
        assert!(!is_local("100.101.1.3", "100.101.1.2", &[]));
        assert!(!is_local("100.128.0.1", "100.128.0.1", &[]));
        assert!(!is_local("192.168.1.2", "192.168.1.2", &[]));
    }

    #[test]
    fn any_forwarding_header_makes_a_client_remote() {
        for header in ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip"] {
            assert!(!is_local("127.0.0.1", "127.0.0.1", &["host", header]), "{header}");
        }
    }
}
