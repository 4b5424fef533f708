//! Why a gateway does not start.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use chela_host::files::FileError;
use chela_host::settings::SettingsError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// Settings that are out of range, or unsafe together.
    #[error("{0}")]
    Refused(String),
    #[error("a gateway is already running in {}; stop it, or use another --home", .0.display())]
    AlreadyRunning(PathBuf),
    #[error("cannot listen on {address}: {cause}; {}", listen_advice(cause))]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    #[error("cannot use {}: {problem}", path.display())]
    Store { path: PathBuf, problem: String },
    #[error("cannot use the cluster: {0}")]
    Cluster(String),
    #[error("the system has no random numbers: {0}")]
    Random(io::Error),
}

fn listen_advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrNotAvailable => "give --bind an address of this machine",
        _ => "choose another port with --port",
    }
}
