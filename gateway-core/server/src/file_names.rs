//! The files in a gateway's folder that a start, a backup and a cluster all use.

pub const DATABASE: &str = "gateway.sqlite";
pub const TOKEN: &str = "token";
pub const CERTIFICATE: &str = "tls.pem";
