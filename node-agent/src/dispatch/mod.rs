//! Runs each invoke in a task of its own, once, and answers it.

mod answer;
mod commands;
mod disk_map;
mod gateway;
mod intake;
mod invocation;
mod journal;
mod link;
mod room;
mod run_once;
mod secrets;
mod ticket;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chela_capabilities::{Call, CommandError, Served};
use chela_client::{Client, Endpoint};
use chela_host::Home;
use chela_protocol::Secret;
use chela_protocol::connect::HelloOk;
pub(crate) use commands::{Commands, SKILLS_KEY, doubts};
use futures_util::FutureExt;
use gateway::GatewayId;
use intake::Intake;
use invocation::Invocation;
use journal::Journal;
pub(crate) use link::Link;
use room::Room;
use run_once::Run;
use secrets::Secrets;
use ticket::{Digest, Ticket};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::audit::{AuditLog, Record, Verdict};
use crate::syncer::Syncer;

/// Lets the gateway's own timeout come first, so that the caller gets one consistent error.
const DEADLINE_GRACE: Duration = Duration::from_millis(250);
/// Stands for no deadline.
const LONGEST_DEADLINE: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const STOP_PATIENCE: Duration = Duration::from_secs(8);
/// How often refusals that were only counted get a line, while there are any.
const SUMMARY_EVERY: Duration = Duration::from_secs(2);

/// The result as JSON, or why there is none.
type Outcome = Result<String, CommandError>;

pub(crate) struct Dispatcher {
    pub commands: Commands,
    home: Home,
    audit: AuditLog,
    journal: Mutex<Journal>,
    /// `None` under `sync = false`.
    syncer: Option<Arc<Syncer>>,
    room: Room,
    state: Mutex<State>,
    is_summarising: AtomicBool,
}

#[derive(Default)]
struct State {
    link: Option<Arc<Link>>,
    /// The parent of every call's token.
    pairing: CancellationToken,
    /// One for each slot of the room, at most.
    under_way: Vec<Arc<Invocation>>,
    runs_by_key: HashMap<Digest, Run>,
}

impl Dispatcher {
    pub fn new(commands: Commands, home: &Home) -> Arc<Self> {
        Arc::new(Self {
            home: home.clone(),
            audit: AuditLog::new(home, &commands.started_with.audit),
            journal: Mutex::new(Journal::new(home)),
            syncer: commands.started_with.journal.sync.then(Arc::default),
            room: Room::new(),
            state: Mutex::default(),
            is_summarising: AtomicBool::new(false),
            commands,
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn attach(
        &self,
        client: &Client,
        hello: &HelloOk,
        endpoint: &Endpoint,
        secrets: Vec<Secret>,
    ) -> Arc<Link> {
        let (config, home) = (&self.commands.started_with, &self.home);
        let gateway_id = GatewayId::of(endpoint, config, home);
        let secrets = Secrets::among(secrets, endpoint, config, home);
        let link = Link::new(client, hello, endpoint, gateway_id, secrets);
        self.state().link.insert(Arc::new(link)).clone()
    }

    /// Ends the calls that cannot outlive `link`.
    pub fn detach(&self, link: &Link) {
        link.ended.cancel();
        self.state().link = None;
    }

    /// A gateway can cancel only what it has asked for.
    pub fn cancel(&self, invoke_id: &str, link: &Link) {
        let is_meant = |it: &&Arc<Invocation>| {
            it.request.id == invoke_id && link.gateway_id.is(&it.link.gateway_id.name)
        };
        self.state().under_way.iter().filter(is_meant).for_each(|it| it.cancel.cancel());
    }

    pub fn cancel_all(&self) {
        std::mem::take(&mut self.state().pairing).cancel();
    }

    /// Cancels every call, lets each answer, and closes the link.
    pub async fn stop(&self) {
        self.cancel_all();
        let _ = tokio::time::timeout(STOP_PATIENCE, self.room.emptied()).await;
        self.audit.close();
        let link = self.state().link.take();
        if let Some(link) = link {
            link.client.close().await;
        }
    }

    /// Starts on an invoke. It waits only when the node is full and the link is backed up too.
    pub async fn accept(self: &Arc<Self>, payload: String, link: &Arc<Link>) {
        let intake = intake::read(&payload, |command| {
            let registry = self.commands.current().ok();
            registry.and_then(|all| Some(all.find(command).ok()?.content_bytes())).unwrap_or(0)
        });
        let origin = intake::origin(&payload);
        drop(payload);
        let (request, room) = match intake {
            Intake::Accepted { request, bytes } => (request, self.room.for_invoke(bytes)),
            Intake::Refused(request, why) => (request, Err(why)),
            Intake::Unanswerable { command, why } => {
                let what = Some(format!("not answered: {}", link.secrets.blank(&why.message)));
                let record = Record { what, ..link.record(&command, Verdict::Refused) };
                return self.log_refusal(link, record, &why);
            }
        };
        let invocation = Arc::new(Invocation::new(self.clone(), link.clone(), request, origin));
        let room = match room {
            Ok(room) => room,
            Err(refusal) => return invocation.answer(invocation.logged(Err(refusal))).await,
        };
        // Registered before the task starts, because the very next event may be the cancel.
        self.state().under_way.push(invocation.clone());
        let this = self.clone();
        tokio::spawn(async move {
            let outcome = this.settle(&invocation).await;
            this.state().under_way.retain(|other| !Arc::ptr_eq(other, &invocation));
            invocation.answer(outcome).await;
            drop(room);
        });
    }

    fn log_refusal(self: &Arc<Self>, link: &Link, record: Record, why: &CommandError) {
        let rule = why.rule.as_deref().map(|rule| link.secrets.blank(rule));
        let outcome = match record.verdict {
            Verdict::Asked => "needs an approval".into(),
            _ => why.code.to_string(),
        };
        let record = Record { rule, outcome: Some(outcome), ..record };
        if self.audit.refuse(record) && !self.is_summarising.swap(true, Ordering::Relaxed) {
            let this = self.clone();
            tokio::spawn(async move {
                while this.is_summarising.load(Ordering::Relaxed) {
                    tokio::time::sleep(SUMMARY_EVERY).await;
                    this.is_summarising.store(this.audit.summarise(), Ordering::Relaxed);
                }
            });
        }
    }

    async fn settle(&self, invocation: &Arc<Invocation>) -> Outcome {
        let request = &invocation.request;
        let registry = self.commands.current().map_err(|error| {
            CommandError::unavailable(format!("the node's settings cannot be read: {error}"))
                .by_rule("config")
        });
        let served = match registry.and_then(|all| all.share(&request.command)) {
            Ok(served) => served,
            Err(refusal) => return invocation.logged(Err(refusal)),
        };
        let allowed = request.timeout_ms.filter(|&ms| ms > 0).map(Duration::from_millis);
        let deadline = Instant::now()
            + allowed.unwrap_or(LONGEST_DEADLINE).min(LONGEST_DEADLINE)
            + DEADLINE_GRACE;
        let deadline = watch::Sender::new(deadline);
        match served.runs_once().then(|| Ticket::of(request)).flatten() {
            Some(ticket) => self.run_once(&*served, invocation, ticket, deadline).await,
            None => run(&*served, invocation, deadline.subscribe()).await,
        }
    }
}

async fn run(
    served: &dyn Served,
    invocation: &Arc<Invocation>,
    deadline: watch::Receiver<Instant>,
) -> Outcome {
    let Invocation { link, cancel, .. } = &**invocation;
    let call = Call {
        protocol: link.protocol,
        result_budget: link.result_budget(&invocation.request),
        cancel: cancel.clone(),
        agent: invocation.clone(),
    };
    let cancel_when_due = async {
        tokio::select! {
            () = pass(deadline) => {}
            () = link.ended.cancelled(), if !served.runs_once() => {}
        }
        cancel.cancel();
        std::future::pending().await
    };
    let serve = AssertUnwindSafe(served.serve(invocation.request.params_json.as_deref(), &call));
    let outcome = tokio::select! {
        biased;
        outcome = serve.catch_unwind() => outcome,
        never = cancel_when_due => never,
    };
    let fault =
        |_| Err(CommandError::unavailable("the command hit a fault in chela; see the node's log"));
    invocation.logged(outcome.unwrap_or_else(fault))
}

/// Waits until the deadline has passed, however often it is put off.
async fn pass(deadline: watch::Receiver<Instant>) {
    loop {
        let due = *deadline.borrow();
        tokio::time::sleep_until(due).await;
        if *deadline.borrow() == due {
            return;
        }
    }
}
