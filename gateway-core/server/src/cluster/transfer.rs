//! Between a cluster and the files of a single gateway, which is what a backup holds.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chela_host::Home;

use super::error::{ClusterError, Patience};
use super::follower::Follower;
use super::format::Entry;
use super::home::Note;
use super::member::Member;
use super::nats::Nats;
use super::settings::NatsSettings;
use super::stream::Stream;
use super::{history, secrets, snapshot};
use crate::clock::Clock;
use crate::file_names::{CERTIFICATE, DATABASE, TOKEN};
use crate::listening::Listening;
use crate::pairing::hash;
use crate::peers::{GatewayId, Peers};
use crate::state::Gateway;
use crate::step::Step;
use crate::store::Store;
use crate::{Auth, Config, Settings, StartError};

/// Longer than an election.
const PATIENCE: Duration = Duration::from_secs(15);

fn block_on<T>(work: impl Future<Output = Result<T, StartError>>) -> Result<T, StartError> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(ClusterError::lasting)?.block_on(work)
}

/// A gateway that only holds records.
fn unlistening(
    settings: &Settings,
    store: Store,
    peers: Option<Arc<Peers>>,
) -> Result<Gateway, StartError> {
    let listening = Listening { address: (Ipv4Addr::LOCALHOST, 0).into(), fingerprint: None };
    let mut settings = settings.clone();
    (settings.metrics_token_file, settings.on_pending) = (None, None);
    Gateway::new(Config::new(settings, Auth::None), listening, store, peers)
}

async fn streams(
    nats: &NatsSettings,
    settings: &Settings,
) -> Result<[Arc<Stream>; 2], ClusterError> {
    let patience = &mut Patience::of(PATIENCE);
    let nats = Nats::connect(nats, patience).await?;
    let log = patience.persist(|| Stream::log(&nats)).await?;
    Ok([log.into(), patience.persist(|| Stream::history(&nats, settings)).await?.into()])
}

/// Fills the empty `folder` with the databases of a single gateway, and with the token and the
/// certificate that the cluster shares. Returns the names of those that were not to be had.
pub fn export(
    home: &Home,
    nats: &NatsSettings,
    settings: &Settings,
    folder: &Path,
) -> Result<Vec<String>, StartError> {
    block_on(async {
        let streams = streams(nats, settings).await?;
        let found = Patience::of(PATIENCE).persist(|| snapshot::latest(&streams[0])).await?;
        let (_, entry) = found.ok_or_else(|| {
            let name = &nats.name;
            ClusterError::Lasting(format!("NATS holds no cluster called {name}; check --nats-name"))
        })?;
        let (peers, _) = Peers::new(GatewayId::random());
        let gateway = unlistening(settings, Store::without_file(folder), Some(peers.clone()))?;
        let member = Arc::new(Member::new(gateway.into(), peers, streams, entry.fleet));
        let load = || async {
            let mut follower = Follower::load(&member).await?;
            follower.count_idle_time().await?;
            follower.catch_up().await
        };
        Patience::of(PATIENCE).persist(load).await?;
        write_records(&member.gateway, &folder.join(DATABASE))?;

        let mut tail = Patience::of(PATIENCE).persist(|| history::open(&member)).await?;
        while tail.is_behind() {
            let mut patience = Patience::of(PATIENCE);
            while patience
                .judge(history::copy_next(&member, &mut tail).await)
                .await
                .transpose()?
                .is_none()
            {}
        }
        if !member.gateway.history.finish_copy().await {
            return Err(ClusterError::lasting("cannot write the history; check the disk").into());
        }

        let mut lacking = Vec::new();
        for name in [TOKEN, CERTIFICATE] {
            let Some(wanted) = entry.body.secrets.get(name) else { continue };
            let secret = match secrets::read(&home.gateway_dir(), name)? {
                Some(own) if hash(&own) == *wanted => Ok(own),
                _ => secrets::fetch(&member.log.nats, name, wanted).await,
            };
            match secret {
                Ok(secret) => secrets::install(folder, name, &secret)?,
                Err(_) => lacking.push(name.to_owned()),
            }
        }
        Ok(lacking)
    })
}

fn write_records(gateway: &Gateway, path: &Path) -> Result<(), StartError> {
    let mut state = gateway.state();
    state.sightings.save_all(&gateway.store);
    let mut store = Store::open(path)?;
    store.clock = Clock::new(Some(gateway.store.clock.mark()));
    let written = store.write(state.records().iter().filter_map(Step::edit));
    written.map_err(|error| StartError::Store { path: path.into(), problem: error.message })
}

/// Founds a cluster with the single gateway's files in `folder`, and makes `home` one of its gateways'.
pub fn import(
    home: &Home,
    nats: &NatsSettings,
    settings: &Settings,
    folder: &Path,
) -> Result<(), StartError> {
    block_on(async {
        let [log, history] = streams(nats, settings).await?;
        let taken = || {
            ClusterError::Lasting(format!(
                "NATS already holds a cluster called {}, and nothing was changed; restore before any \
                 gateway is started, under another --nats-name if need be",
                nats.name
            ))
        };
        if Patience::of(PATIENCE).persist(|| snapshot::latest(&log)).await?.is_some() {
            return Err(taken().into());
        }
        let (rows, lost) = crate::history::read_all(folder)?;
        let gateway = unlistening(settings, Store::open(&folder.join(DATABASE))?, None)?;
        let (records, steady_ms) = (gateway.state().records(), gateway.store.now().steady_ms);
        gateway.history.close().await;

        // A restore that was cut short may have left some.
        history.trim(history.ends().await?.1 + 1).await?;
        for notes in history::bundle(rows.iter(), lost) {
            let entry = Entry::new("", GatewayId::random(), steady_ms, notes).encode();
            history::send(&history, entry, &mut Patience::of(PATIENCE)).await?;
        }
        // Before the cluster exists, since it cannot start without them.
        let mut digests = BTreeMap::new();
        for name in [TOKEN, CERTIFICATE] {
            if let Some(secret) = secrets::read(folder, name)? {
                secrets::install(&home.gateway_dir(), name, &secret)?;
                digests.insert(name.to_owned(), hash(&secret));
            }
        }
        match snapshot::found(&log, steady_ms, records, digests).await {
            Err(ClusterError::Overtaken) => Err(taken()),
            founded => founded,
        }?;
        let founded = Patience::of(PATIENCE).persist(|| snapshot::latest(&log)).await?;
        Note::new(nats, &founded.map(|(_, entry)| entry.fleet).unwrap_or_default(), None)
            .write(home)
    })
}
