//! Becoming a gateway of a cluster, and leaving it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use chela_host::Home;
use chela_protocol::Secret;
use chela_protocol::access::Role;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use super::error::{ClusterError, Patience};
use super::follower::Follower;
use super::home::{self, Note};
use super::member::Member;
use super::nats::Nats;
use super::settings::NatsSettings;
use super::stream::Stream;
use super::{beats, history, proposer, secrets, snapshot, switchboard};
use crate::file_names::{CERTIFICATE, DATABASE, TOKEN};
use crate::listening::Listening;
use crate::net::Tls;
use crate::pairing::Registry;
use crate::peers::{GatewayId, Peers};
use crate::state::Gateway;
use crate::step::Step;
use crate::store::Store;
use crate::{Auth, Config, StartError};

const LEAVING_PATIENCE: Duration = Duration::from_secs(1);

/// A gateway that has found its cluster, and has yet to listen.
pub struct Joining {
    streams: [Arc<Stream>; 2],
    fleet: String,
    tasks: JoinSet<()>,
}

/// Dropping it ends the gateway's part in the cluster.
pub struct Membership {
    member: Arc<Member>,
    _tasks: JoinSet<()>,
}

impl Joining {
    /// Founds the cluster if there is none. A token or a certificate of the gateway's own making is
    /// replaced by the cluster's, in `config` and in `home`.
    pub async fn begin(
        home: &Home,
        nats: &NatsSettings,
        config: &mut Config,
    ) -> Result<Self, StartError> {
        check_no_nodes_are_left_behind(home)?;
        let patience = &mut Patience::endless();
        let nats = Nats::connect(nats, patience).await?;
        patience.persist(|| switchboard::check_permissions(&nats)).await?;
        let log = patience.persist(|| Stream::log(&nats)).await?;
        let history = patience.persist(|| Stream::history(&nats, &config.settings)).await?;
        let fleet = patience.persist(|| find_or_found(&log, home)).await?;

        let (folder, mut shared) = (home.gateway_dir(), Vec::new());
        let own_token = secrets::read(&folder, TOKEN)?;
        if let Auth::Secrets { tokens, .. } = &mut config.auth {
            if let Some(token) = tokens.iter_mut().find(|it| Some(&**it) == own_token.as_ref()) {
                *token = secrets::token(&log, &folder, token).await?;
            } else {
                patience.persist(|| secrets::retire_token(&log, tokens)).await?;
            }
            // Each is handed only to one who names its hash, which NATS has for the cluster's alone.
            shared.extend(tokens.iter().cloned());
        }
        if config.settings.tls && config.settings.tls_cert.is_none() {
            Tls::load(&config.settings, &folder)?;
            shared.push(secrets::share(&log, &folder, CERTIFICATE).await?);
        }
        let mut tasks = JoinSet::new();
        hand_out(&nats, shared, &mut tasks).await?;
        Ok(Self { streams: [log.into(), history.into()], fleet, tasks })
    }

    /// Ends when the gateway has the latest records, and may act on them.
    pub async fn finish(
        self,
        home: &Home,
        config: Config,
        listening: Listening,
    ) -> Result<(Arc<Gateway>, Membership), StartError> {
        let Self { streams, fleet, mut tasks } = self;
        let (me, nats) = (GatewayId::random(), streams[0].nats.clone());
        let predecessor = Note::read(home)?.and_then(|note| note.gateway);
        Note::new(&nats.settings, &fleet, Some(me)).write(home)?;
        let ((peers, letters), store) = (Peers::new(me), Store::without_file(&home::folder(home)));
        let gateway = Arc::new(Gateway::new(config, listening, store, Some(peers.clone()))?);
        let member = Arc::new(Member::new(gateway.clone(), peers.clone(), streams, fleet));

        let patience = &mut Patience::endless();
        let follower = patience.persist(|| Follower::load(&member)).await?;
        patience.persist(|| follower.count_idle_time()).await?;
        member.is_loading.store(false, std::sync::atomic::Ordering::Relaxed);
        gateway.state().started_ms = gateway.store.now().steady_ms;

        let subscribe = async |to| {
            nats.client
                .subscribe(switchboard::subject(&nats, to))
                .await
                .map_err(ClusterError::passing)
        };
        tasks.spawn(switchboard::receive(member.clone(), subscribe(Some(me)).await?));
        tasks.spawn(switchboard::listen(member.clone(), subscribe(None).await?));
        tasks.spawn(switchboard::send(nats.clone(), letters));
        tasks.spawn(follower.run());
        tasks.spawn(proposer::run(member.clone()));
        tasks.spawn(snapshot::run(member.clone()));
        tasks.spawn(beats::beat(member.clone()));
        tasks.spawn(beats::look_out(member.clone()));
        tasks.spawn(beats::keep_pipes(member.clone()));
        let copied = watch::Sender::new(0);
        tasks.spawn(history::ship(member.clone(), copied.subscribe()));
        tasks.spawn(history::copy(member.clone(), copied));

        let membership = Membership { member, _tasks: tasks };
        // The home's lock shows that it has ended, so nobody need wait out its silence.
        if let Some(predecessor) = predecessor {
            membership.strike_off(predecessor).await;
        }
        peers.standing.in_touch().await;
        let (name, others) = (&nats.settings.name, gateway.state().roster.members.len());
        tracing::info!("gateway {me} has joined the cluster {name}; other gateways: {others}");
        Ok((gateway, membership))
    }
}

async fn hand_out(
    nats: &Nats,
    shared: Vec<Secret>,
    tasks: &mut JoinSet<()>,
) -> Result<(), ClusterError> {
    let requests =
        nats.client.subscribe(nats.subject("secret")).await.map_err(ClusterError::passing)?;
    tasks.spawn(secrets::hand_out(nats.clone(), requests, shared));
    Ok(())
}

/// Returns the fleet's id.
async fn find_or_found(log: &Stream, home: &Home) -> Result<String, ClusterError> {
    if let Some((_, entry)) = snapshot::latest(log).await? {
        return Ok(entry.fleet);
    }
    if Note::read(home).map_err(ClusterError::lasting)?.is_some() {
        return Err(ClusterError::Lasting(format!(
            "this home's gateway was of a cluster, and NATS holds none called {}; check --nats and \
             --nats-name, run `chela gateway restore FILE --nats URL`, or begin anew in an empty home",
            log.nats.settings.name
        )));
    }
    snapshot::found(log, chela_host::clock::now_ms(), Vec::new(), BTreeMap::new()).await?;
    snapshot::latest(log).await?.map(|(_, entry)| entry.fleet).ok_or(ClusterError::Overtaken)
}

/// The cluster would turn away every node that a single gateway of this home has paired.
fn check_no_nodes_are_left_behind(home: &Home) -> Result<(), StartError> {
    let database = home.gateway_dir().join(DATABASE);
    if Note::read(home)?.is_some() || !database.exists() {
        return Ok(());
    }
    if Registry::load(&Store::open(&database)?)?.devices().all(|it| it.grant(Role::Node).is_none())
    {
        return Ok(());
    }
    Err(StartError::Refused(
        "this home has a single gateway with paired nodes; use an empty home, or make a new cluster \
         of it with `chela gateway backup FILE` and `chela gateway restore FILE --nats URL`"
            .into(),
    ))
}

impl Membership {
    /// Ends when the log has it.
    async fn strike_off(&self, gateway: GatewayId) {
        let (sender, receiver) = oneshot::channel::<()>();
        {
            let mut state = self.member.gateway.state();
            let seen_ms = state.roster.members.get(&gateway).map_or(0, |it| it.seen_ms);
            state.share(|| Step::GatewayLeft { gateway, seen_ms });
            state.once_settled(|| drop(sender));
        }
        let _ = receiver.await;
    }

    /// Spares the others the wait for this gateway's silence.
    pub async fn leave(&self) {
        self.member.is_loading.store(true, std::sync::atomic::Ordering::Relaxed);
        let _ = tokio::time::timeout(LEAVING_PATIENCE, self.strike_off(self.member.peers.me)).await;
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        // They hold sessions, which hold the gateway's parts.
        self.member.gateway.state().proposals = Default::default();
    }
}
