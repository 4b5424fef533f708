//! Starting, serving and stopping.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use chela_host::Home;
use chela_host::files::FileLock;
use chela_host::local_gateway::{self, GatewayAddress};
use chela_protocol::DEFAULT_PORT;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use crate::cluster::{HomeNote, Joining, Membership, NatsSettings};
use crate::file_names::DATABASE;
use crate::listening::Listening;
use crate::net::{self, Lobby, Tls};
use crate::state::Gateway;
use crate::store::Store;
use crate::{Config, StartError, housekeeping, on_pending};

/// After a restart, every node dials at once. The kernel may grant less.
const BACKLOG: u32 = 16_384;
const STOP_PATIENCE: Duration = Duration::from_secs(3);

/// A gateway that listens, and has yet to serve.
pub struct Server {
    gateway: Arc<Gateway>,
    listeners: Vec<TcpListener>,
    health: Option<TcpListener>,
    tls: Option<TlsAcceptor>,
    membership: Option<Membership>,
    reports_status: bool,
    _only_one: FileLock,
}

impl Server {
    /// Opens the store, listens, and tells the other commands of `home` where. Needs a runtime.
    pub fn bind(home: &Home, config: Config) -> Result<Self, StartError> {
        config.check().map_err(StartError::Refused)?;
        if NatsSettings::of(&config.settings).map_err(StartError::Refused)?.is_some() {
            return Err(StartError::Refused(
                "a cluster's gateway starts with Server::start".into(),
            ));
        }
        let only_one = lock(home)?;
        if let Some(note) = HomeNote::read(home)? {
            return Err(note.refuse_single(home.state_dir()));
        }
        let store = Store::open(&home.gateway_dir().join(DATABASE))?;
        let (sockets, listening) = Sockets::open(home, &config)?;
        let gateway = Arc::new(Gateway::new(config, listening, store, None)?);
        Self::new(home, gateway, sockets, None, only_one)
    }

    /// As [`Self::bind`], and also for the gateway of a cluster. That waits for NATS, however long it
    /// takes, and reads the cluster's records.
    pub async fn start(home: &Home, mut config: Config) -> Result<Self, StartError> {
        let Some(nats) = NatsSettings::of(&config.settings).map_err(StartError::Refused)? else {
            return Self::bind(home, config);
        };
        config.check().map_err(StartError::Refused)?;
        let only_one = lock(home)?;
        let joining = Joining::begin(home, &nats, &mut config).await?;
        let (sockets, listening) = Sockets::open(home, &config)?;
        let (gateway, membership) = joining.finish(home, config, listening).await?;
        Self::new(home, gateway, sockets, Some(membership), only_one)
    }

    fn new(
        home: &Home,
        gateway: Arc<Gateway>,
        Sockets { listeners, health, tls }: Sockets,
        membership: Option<Membership>,
        _only_one: FileLock,
    ) -> Result<Self, StartError> {
        let server =
            Self { gateway, listeners, health, tls, membership, reports_status: false, _only_one };
        server.local_address().write(home)?;
        Ok(server)
    }

    /// The address that is listened on, as a URL.
    pub fn url(&self) -> String {
        self.gateway.listening.url()
    }

    /// How a client on this machine reaches the gateway.
    pub fn local_address(&self) -> GatewayAddress {
        let listening = &self.gateway.listening;
        GatewayAddress {
            url: listening.local_url(),
            tls_fingerprint: listening.fingerprint.clone(),
        }
    }

    /// Keeps the service manager's status line up to date. For a gateway with a process of its own.
    #[must_use]
    pub fn reporting_status(self) -> Self {
        Self { reports_status: true, ..self }
    }

    /// Serves until `stop` ends, then tells the clients and closes their connections.
    pub async fn serve(self, stop: impl Future<Output = ()>) {
        let settings = &self.gateway.config.settings;
        let lobby = Lobby::new(settings.max_unauthenticated, settings.load_balancers.clone());
        let mut connections = JoinSet::new();
        tokio::select! {
            () = stop => {}
            never = self.accept(&lobby, &mut connections) => match never {},
            never = housekeeping::run(&self.gateway, self.reports_status) => match never {},
            never = net::serve_health(&self.gateway, self.health.as_ref()) => match never {},
            never = on_pending::run(&self.gateway) => match never {},
        }
        drop((self.listeners, self.health));
        lobby.clear();
        self.gateway.state().shut_down();
        let all_closed = async { while connections.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(STOP_PATIENCE, all_closed).await;
        connections.shutdown().await;
        self.gateway.history.close().await;
        if let Some(membership) = &self.membership {
            membership.leave().await;
        }
    }

    async fn next_socket(&self) -> io::Result<(TcpStream, SocketAddr)> {
        std::future::poll_fn(|context| {
            // Loopback is last, and goes first: a crowd outside cannot keep the owner waiting.
            let mut polls = self.listeners.iter().rev().map(|it| it.poll_accept(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }

    async fn accept(&self, lobby: &Arc<Lobby>, connections: &mut JoinSet<()>) -> Infallible {
        let mut is_failing = false;
        loop {
            let accepted = tokio::select! {
                accepted = self.next_socket() => accepted,
                Some(_) = connections.join_next() => continue,
            };
            match accepted {
                Ok((stream, peer)) => {
                    is_failing = false;
                    if let Some(seat) = lobby.enter(peer.ip()).await {
                        let (gateway, tls) = (self.gateway.clone(), self.tls.clone());
                        connections.spawn(net::serve(gateway, stream, tls, seat));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!("cannot accept a connection: {error}; check `ulimit -Hn`");
                    }
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

/// Only one gateway runs in a home.
pub(crate) fn lock(home: &Home) -> Result<FileLock, StartError> {
    // Clients hold the lock for a moment, to see whether a gateway runs.
    match FileLock::take(&local_gateway::lock_file(home), Duration::from_secs(1)) {
        Err(error) if error.cause.kind() == io::ErrorKind::WouldBlock => {
            Err(StartError::AlreadyRunning(home.state_dir().into()))
        }
        taken => Ok(taken?),
    }
}

struct Sockets {
    health: Option<TcpListener>,
    listeners: Vec<TcpListener>,
    tls: Option<TlsAcceptor>,
}

impl Sockets {
    fn open(home: &Home, config: &Config) -> Result<(Self, Listening), StartError> {
        let tls = Tls::load(&config.settings, &home.gateway_dir())?;
        let (tls, fingerprint) = tls.map(|tls| (tls.acceptor, tls.fingerprint)).unzip();
        let port = config.settings.port.unwrap_or(DEFAULT_PORT);
        let address = SocketAddr::new(config.settings.bind.0, port);
        let open = |address| listen(address).map_err(|cause| StartError::Listen { address, cause });
        let (listener, address) = open(address)?;
        let (mut listeners, listening) = (vec![listener], Listening { address, fingerprint });
        // On one outside address alone no client would be local, and none could approve the first.
        if !address.ip().is_loopback() && !address.ip().is_unspecified() {
            listeners.push(open(listening.local_address())?.0);
        }
        let health = config.settings.health_port.map(|port| {
            let address = SocketAddr::new(address.ip(), port);
            let refusal =
                |cause| format!("cannot listen on {address}: {cause}; choose another health_port");
            listen(address)
                .map(|(listener, _)| listener)
                .map_err(|it| StartError::Refused(refusal(it)))
        });
        let health = health.transpose()?;
        Ok((Self { listeners, health, tls }, listening))
    }
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows the option would let two programs share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(BACKLOG)?, address))
}

/// Lifts the soft limit on open files to the hard one, and returns it. Children inherit it.
pub fn raise_descriptor_limit() -> io::Result<u64> {
    rlimit::increase_nofile_limit(u64::MAX)
}
