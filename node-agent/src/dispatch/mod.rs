//! Runs each invoke in a task of its own, once, and answers it.

mod commands;
mod generations;
mod invocation;
mod journal;
mod link;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chela_capabilities::{Call, CommandError, Served};
use chela_host::Home;
use chela_protocol::error::NodeErrorCode;
use chela_protocol::events::InvokeRequest;
pub(crate) use commands::Commands;
use futures_util::FutureExt;
use invocation::Invocation;
use journal::{Journal, Recalled, Ticket};
pub(crate) use link::Link;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::audit::AuditLog;

/// Invokes under way at once. Commands may set lower bounds of their own.
const MAX_IN_FLIGHT: u32 = 256;
/// With the bound above, this bounds the memory that a gateway can tie up.
const MAX_INVOKE_BYTES: usize = 2 * 1024 * 1024;
/// Lets the gateway's own timeout come first, so that the caller gets one consistent error.
const DEADLINE_GRACE: Duration = Duration::from_millis(250);
/// Stands for no deadline.
const LONGEST_DEADLINE: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const STOP_PATIENCE: Duration = Duration::from_secs(8);

/// The result as JSON, or why there is none.
type Outcome = Result<String, CommandError>;

pub(crate) struct Dispatcher {
    pub commands: Commands,
    audit: AuditLog,
    journal: Mutex<Journal>,
    state: Mutex<State>,
    slots: Arc<Semaphore>,
}

#[derive(Default)]
struct State {
    link: Option<Arc<Link>>,
    /// The parent of every call's token.
    pairing: CancellationToken,
    cancels_by_invoke_id: HashMap<String, CancellationToken>,
    runs_by_key: HashMap<journal::Digest, Run>,
}

/// A run-once command that is under way, for repeats of its key to join.
#[derive(Clone)]
struct Run {
    params: journal::Digest,
    cancel: CancellationToken,
    deadline: watch::Sender<Instant>,
    outcome: watch::Receiver<Option<Outcome>>,
}

impl Dispatcher {
    pub fn new(commands: Commands, home: &Home) -> Arc<Self> {
        Arc::new(Self {
            commands,
            audit: AuditLog::new(home),
            journal: Mutex::new(Journal::new(home)),
            state: Mutex::default(),
            slots: Arc::new(Semaphore::new(MAX_IN_FLIGHT as usize)),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn attach(&self, link: Link) -> Arc<Link> {
        self.state().link.insert(Arc::new(link)).clone()
    }

    /// Ends the calls that cannot outlive `link`.
    pub fn detach(&self, link: &Link) {
        link.ended.cancel();
        self.state().link = None;
    }

    pub fn cancel(&self, invoke_id: &str) {
        if let Some(token) = self.state().cancels_by_invoke_id.get(invoke_id) {
            token.cancel();
        }
    }

    pub fn cancel_all(&self) {
        std::mem::take(&mut self.state().pairing).cancel();
    }

    /// Cancels every call, lets each answer, and closes the link.
    pub async fn stop(&self) {
        self.cancel_all();
        let _ = tokio::time::timeout(STOP_PATIENCE, self.slots.acquire_many(MAX_IN_FLIGHT)).await;
        let link = self.state().link.take();
        if let Some(link) = link {
            link.client.close().await;
        }
    }

    /// Starts on an invoke. It waits only when the node is full and the link is backed up too.
    pub async fn accept(self: &Arc<Self>, request: InvokeRequest, link: &Arc<Link>) {
        let invocation = Arc::new(Invocation::new(self.clone(), link.clone(), request));
        let slot = match self.make_room(&invocation.request) {
            Ok(slot) => slot,
            Err(refusal) => return invocation.answer(invocation.logged(Err(refusal))).await,
        };
        // Registered before the task starts, because the very next event may be the cancel.
        let cancel = self.state().pairing.child_token();
        self.state().cancels_by_invoke_id.insert(invocation.request.id.clone(), cancel.clone());
        let this = self.clone();
        tokio::spawn(async move {
            let outcome = this.settle(&invocation, cancel).await;
            this.state().cancels_by_invoke_id.remove(&invocation.request.id);
            invocation.answer(outcome).await;
            drop(slot);
        });
    }

    fn make_room(&self, request: &InvokeRequest) -> Result<OwnedSemaphorePermit, CommandError> {
        let InvokeRequest {
            id, node_id, command, params_json, idempotency_key, session_key, ..
        } = request;
        let texts = [params_json, idempotency_key, session_key].into_iter().flatten();
        let size: usize = texts.chain([id, node_id, command]).map(String::len).sum();
        if size > MAX_INVOKE_BYTES {
            let why =
                format!("the invoke takes {size} bytes, and a node accepts {MAX_INVOKE_BYTES}");
            return Err(CommandError::new(NodeErrorCode::PayloadTooLarge, why).by_rule("size"));
        }
        self.slots.clone().try_acquire_owned().map_err(|_| {
            let why =
                format!("{MAX_IN_FLIGHT} commands are under way on this node; try again later");
            CommandError::new(NodeErrorCode::Busy, why).by_rule("concurrency")
        })
    }

    async fn settle(&self, invocation: &Arc<Invocation>, cancel: CancellationToken) -> Outcome {
        let request = &invocation.request;
        let registry = self.commands.current().map_err(|error| {
            CommandError::unavailable(format!("the node's settings cannot be read: {error}"))
                .by_rule("config")
        });
        let served = match registry
            .as_ref()
            .map_err(Clone::clone)
            .and_then(|all| all.find(&request.command))
        {
            Ok(served) => served,
            Err(refusal) => return invocation.logged(Err(refusal)),
        };
        let allowed = request.timeout_ms.filter(|&ms| ms > 0).map(Duration::from_millis);
        let deadline = Instant::now()
            + allowed.unwrap_or(LONGEST_DEADLINE).min(LONGEST_DEADLINE)
            + DEADLINE_GRACE;
        let deadline = watch::Sender::new(deadline);
        match Ticket::of(request).filter(|_| served.runs_once()) {
            Some(ticket) => self.run_once(served, invocation, ticket, cancel, deadline).await,
            None => run(served, invocation, cancel, deadline.subscribe()).await,
        }
    }

    async fn run_once(
        &self,
        served: &dyn Served,
        invocation: &Arc<Invocation>,
        ticket: Ticket,
        cancel: CancellationToken,
        deadline: watch::Sender<Instant>,
    ) -> Outcome {
        let (publish, outcome) = watch::channel(None);
        let ours = Run {
            params: ticket.params,
            cancel: cancel.clone(),
            deadline: deadline.clone(),
            outcome,
        };
        // Looking and claiming under one lock is what keeps two arrivals of a key to one run.
        let under_way = self.state().runs_by_key.entry(ticket.key).or_insert(ours).clone();
        if !under_way.deadline.same_channel(&deadline) {
            if under_way.params != ticket.params {
                return invocation.logged(Err(journal::other_params()));
            }
            let extended = *deadline.borrow();
            return join(under_way, extended, cancel).await;
        }
        drop(under_way);

        let recalled = self.journal().recall(&ticket);
        let outcome = match recalled {
            Ok(Recalled::Finished(outcome)) => outcome,
            Ok(Recalled::New) => {
                invocation.journal_as(ticket);
                let outcome = run(served, invocation, cancel, deadline.subscribe()).await;
                if invocation.has_begun() {
                    self.journal().finish(&ticket, &outcome);
                }
                outcome
            }
            Err(refusal) => invocation.logged(Err(refusal)),
        };
        self.state().runs_by_key.remove(&ticket.key);
        if publish.receiver_count() > 0 {
            publish.send_replace(Some(outcome.clone()));
        }
        outcome
    }
}

async fn join(mut run: Run, deadline: Instant, cancel: CancellationToken) -> Outcome {
    run.deadline.send_modify(|current| *current = deadline.max(*current));
    let pass_cancel_on = async {
        cancel.cancelled().await;
        run.cancel.cancel();
        std::future::pending().await
    };
    tokio::select! {
        outcome = run.outcome.wait_for(Option::is_some) => {
            outcome.ok().and_then(|outcome| outcome.clone()).unwrap_or_else(|| Err(journal::outcome_unknown()))
        }
        never = pass_cancel_on => never,
    }
}

async fn run(
    served: &dyn Served,
    invocation: &Arc<Invocation>,
    cancel: CancellationToken,
    deadline: watch::Receiver<Instant>,
) -> Outcome {
    let link = &invocation.link;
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
