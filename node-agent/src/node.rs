//! A node from start to stop.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chela_client::{Endpoint, LinkEnd};
use chela_host::files::{self, FileLock};
use chela_host::wake::WakeWatch;
use chela_host::{Home, supervisor, tuning};
use chela_protocol::Secret;
use chela_protocol::identity::DeviceKey;
use tokio::sync::watch;

use crate::dispatch::{Commands, Dispatcher};
use crate::error::NodeError;
use crate::failure::{Failure, FailureKind};
use crate::first_pairing::FirstPairing;
use crate::link::connector::{Attempt, Connector, Refused};
use crate::link::session;
use crate::redial_signal::{Reason, Stir};
use crate::status::{self, Reporter, Status};
use crate::store::credentials::Credentials;
use crate::{Config, Enrolment, identity, tenancy};

/// How often a node whose credentials were all rejected looks for new ones.
const REREAD_CREDENTIALS: Duration = Duration::from_secs(2);
/// How long `pair` keeps trying a gateway that it cannot reach.
const PAIRING_PATIENCE: Duration = Duration::from_secs(5);
/// How long `pair` waits for an operator.
const APPROVAL_PATIENCE: Duration = Duration::from_secs(30 * 60);

/// The close code with which a gateway makes way for a newer link of the same node.
const REPLACED: u16 = 4001;

/// A node that is ready to run or to pair.
pub struct Node {
    home: Home,
    flags: Config,
    key: DeviceKey,
    enrolment: Option<Enrolment>,
    commands: Commands,
    reporter: Reporter,
    lock: Option<FileLock>,
    first_pairing: Option<FirstPairing>,
}

/// What pairing achieved.
#[derive(Debug)]
pub struct Paired {
    pub endpoint: Endpoint,
    pub commands: Vec<String>,
}

impl Node {
    /// Reads the config under `flags`, and makes the identity if this is the first time.
    pub fn new(
        home: &Home,
        flags: Config,
        enrolment: Option<Enrolment>,
    ) -> Result<Self, NodeError> {
        let commands = Commands::new(home, &flags)?;
        let config = &commands.started_with;
        config.gateway(home)?;
        let key = identity::load_or_create(home, config.key_store.unwrap_or_default())?.key;
        let reporter = Reporter::new(key.id());
        // A store that cannot be read is reported when the node dials.
        let first_pairing =
            FirstPairing::ahead(home, &flags).ok().flatten().filter(|_| enrolment.is_none());
        Ok(Self {
            home: home.clone(),
            flags,
            key,
            enrolment,
            commands,
            reporter,
            lock: None,
            first_pairing,
        })
    }

    pub fn device_id(&self) -> &str {
        self.key.id()
    }

    pub fn watch_status(&self) -> watch::Receiver<Status> {
        self.reporter.subscribe()
    }

    /// Makes this the home's one node. [`Node::run`] does so, if it has not been done.
    pub fn claim_home(&mut self) -> Result<(), NodeError> {
        if self.lock.is_none() {
            self.lock = Some(tenancy::claim(&self.home)?);
        }
        Ok(())
    }

    /// Dials the plain `url` with `token`, whatever the settings say.
    pub fn aim_at(&mut self, url: String, token: Secret) {
        self.first_pairing = None;
        let flags = &mut self.flags;
        *flags = std::mem::take(flags).aimed_at(url);
        (flags.token, flags.tls_fingerprint, flags.ca_file) = (Some(token), None, None);
    }

    /// Serves until `stop` ends. Once it has started, nothing that a gateway does ends it.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        let Self { home, flags, key, enrolment, commands, reporter, lock, first_pairing } = self;
        let mut lock = lock.map_or_else(|| tenancy::claim(&home), Ok)?;
        let mut wake = WakeWatch::start().map_err(NodeError::WakeWatch)?;
        tracing::info!("node {} starts", key.id());
        chela_capabilities::devices::let_go_after_crash(&commands.started_with.devices(), &home)
            .await;
        let dispatcher = Dispatcher::new(commands, &home);
        let mut connector = Connector::new(home.clone(), flags, key, enrolment);
        let stir = Stir::default();
        let stir_on_waking = async {
            loop {
                wake.woke().await;
                stir.raise(Reason::Woke);
            }
        };
        let answer = async |listener: &mut _| {
            status::answer_questions(reporter.subscribe(), &dispatcher.commands, listener, &stir)
                .await
        };
        let say_ready = async {
            supervisor::ready();
            supervisor::feed_watchdog().await
        };
        let offer = async { Box::pin(dispatcher.commands.keep_offering()).await };
        let outcome = tokio::select! {
            // In this order, `status` works by the time that systemd or a gateway hears of the node.
            biased;
            displaced = tenancy::hold(&home, &mut lock, answer) => Err(displaced),
            never = say_ready => match never {},
            () = stop => Ok(()),
            never = stir_on_waking => never,
            never = offer, if dispatcher.commands.has_offers() => match never {},
            never = stay_connected(&mut connector, first_pairing, &dispatcher, &reporter, &stir) => match never {},
        };
        supervisor::stopping();
        dispatcher.stop().await;
        dispatcher.commands.offers.servers.stop().await;
        tracing::info!("stopped");
        outcome
    }

    /// Connects once, stores the token and the settings, and leaves. It waits for an operator where
    /// one is needed. A failure saves nothing.
    pub async fn pair(self) -> Result<Paired, NodeError> {
        let Self { home, mut flags, key, enrolment, commands, reporter, .. } = self;
        // A code works once, so it is not spent on a pairing that cannot be kept.
        files::check_writable(&Credentials::file(&home))?;
        files::check_writable(&home.config_file())?;
        let mut connector = Connector::new(home.clone(), flags.clone(), key, enrolment);
        let mut deadline = Instant::now() + PAIRING_PATIENCE;
        let mut has_waited_for_approval = false;
        loop {
            match connector.attempt(&commands).await {
                Attempt::Admitted(admitted) => {
                    admitted.connection.client.close().await;
                    // The device token is enough, and a node should not hold more than it needs.
                    (flags.token, flags.password) = (None, None);
                    let commands = commands.current()?.declaration().commands;
                    admitted.save_error.map_or_else(|| flags.save(&home), Err)?;
                    return Ok(Paired { endpoint: admitted.endpoint, commands });
                }
                Attempt::Refused(Refused { failure, endpoint, has_fallback, .. }) => {
                    let now = Instant::now();
                    let is_waiting = failure.kind == FailureKind::AwaitingApproval;
                    if is_waiting && !std::mem::replace(&mut has_waited_for_approval, true) {
                        deadline = now + APPROVAL_PATIENCE;
                    }
                    let delay =
                        connector.retry.after_failure(failure.kind, failure.retry_after, now);
                    let may_pass = is_waiting || failure.kind == FailureKind::Unreachable;
                    if !(has_fallback || may_pass && now + delay < deadline) {
                        let status = Status::of_failure(endpoint.as_ref(), &failure);
                        return Err(NodeError::NotPaired(status.summary()));
                    }
                    if failure.kind != FailureKind::Unreachable {
                        reporter.failed(endpoint.as_ref(), &failure);
                    }
                    tokio::time::sleep(delay).await;
                }
                Attempt::HeldBack => {
                    return Err(NodeError::NotPaired(reporter.subscribe().borrow().summary()));
                }
            }
        }
    }
}

async fn stay_connected(
    connector: &mut Connector,
    mut first_pairing: Option<FirstPairing>,
    dispatcher: &Arc<Dispatcher>,
    reporter: &Reporter,
    stir: &Stir,
) -> Infallible {
    let mut was_rotated = false;
    loop {
        let delay = match connector.attempt(&dispatcher.commands).await {
            Attempt::Admitted(admitted) => {
                if let Some(error) = &admitted.save_error {
                    tracing::error!("the pairing is kept in memory only: {error}");
                } else if let Some(pairing) = first_pairing.take() {
                    pairing.succeeded();
                }
                let (endpoint, began) = (admitted.endpoint.clone(), Instant::now());
                reporter.connected(&endpoint, admitted.connection.hello.protocol);
                tuning::give_back_start_up();
                let ended = session::serve(*admitted, dispatcher, reporter, stir).await;
                was_rotated = matches!(&ended.why, LinkEnd::Closed { reason, .. } if reason.contains("rotated"));
                if let LinkEnd::Closed { code: REPLACED, .. } = ended.why {
                    reporter.failed(Some(&endpoint), &Failure::replaced());
                    connector.retry.after_being_replaced(began.elapsed())
                } else {
                    reporter.link_ended(&endpoint, &ended.why);
                    connector.retry.after_link(began.elapsed(), ended.was_used, Instant::now())
                }
            }
            Attempt::Refused(refused) => {
                if has_lost_pairing(&refused, was_rotated) {
                    dispatcher.cancel_all();
                }
                let Refused { failure, endpoint, has_fallback, .. } = refused;
                if failure.kind == FailureKind::AwaitingApproval {
                    first_pairing.iter_mut().for_each(FirstPairing::awaits_an_operator);
                }
                if has_fallback {
                    tracing::info!("{}; trying the next credential", failure.cause);
                } else {
                    reporter.failed(endpoint.as_ref(), &failure);
                }
                connector.retry.after_failure(failure.kind, failure.retry_after, Instant::now())
            }
            Attempt::HeldBack => REREAD_CREDENTIALS,
        };
        if tokio::time::timeout(delay, stir.next()).await.is_ok() {
            connector.retry.start_afresh();
        }
    }
}

/// A revoked token and a rotated one are refused alike, so only the gateway's word that it was a
/// rotation, with another way back in, lets the running commands live.
fn has_lost_pairing(refused: &Refused, was_rotated: bool) -> bool {
    match refused.failure.kind {
        FailureKind::AwaitingApproval => true,
        FailureKind::CredentialRejected => {
            !refused.has_fallback || (refused.was_device_token && !was_rotated)
        }
        _ => false,
    }
}
