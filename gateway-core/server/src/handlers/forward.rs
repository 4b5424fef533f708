//! The caller's half of an invoke: checking it, and sending it to the node.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chela_protocol::channel;
use chela_protocol::commands::Command;
use chela_protocol::commands::system::RunParams;
use chela_protocol::error::{DetailCode, ErrorShape};
use chela_protocol::events::{INVOKE_OUTPUT_CAP, InvokeRequest};
use chela_protocol::origin::InvokeOrigin;
use serde::Serialize;

use crate::answers::disconnected;
use crate::approvals::{Approval, Claim, Claimant};
use crate::command_list::not_allowed;
use crate::dispatch::{Answer, Call, Plan};
use crate::history::{Admitted, Attempt, Params, Subject};
use crate::invokes::{Caller, Invoke, Slots};
use crate::key::Key;
use crate::outbox::{EncodedEvent, Postage};
use crate::sessions::Session;
use crate::state::{Gateway, State};
use crate::step::Step;
use crate::{limits, origin};

const DEFAULT_TIMEOUT_MS: u64 = 30_000;
/// The longest that a JavaScript timer can wait, which is nearly 25 days.
const LONGEST_TIMEOUT_MS: u64 = i32::MAX as u64;
/// Room for what a frame wraps around an event's payload.
const ENVELOPE_BYTES: usize = 128;

#[derive(Clone)]
pub(super) struct Request {
    pub node_id: String,
    pub command: String,
    pub body: Body,
    pub key: Option<Key>,
    pub timeout_ms: Option<u64>,
    pub session_key: Option<String>,
}

#[derive(Clone)]
pub(super) enum Body {
    Text(Option<String>),
    /// Written out afresh, so that nothing which the gateway has not read reaches the node.
    Run(Box<RunParams>),
}

impl Request {
    pub fn own<C: Command>(node_id: String, params: String) -> Self {
        let (command, body) = (C::NAME.into(), Body::Text(Some(params)));
        Self { node_id, command, body, key: None, timeout_ms: None, session_key: None }
    }

    /// What the history will say of it.
    fn subject(&self, gateway: &Gateway) -> Option<Subject> {
        let params = match &self.body {
            Body::Text(text) => Params::Text(text.as_deref().unwrap_or_default()),
            Body::Run(run) => Params::Run(run),
        };
        let is_preflight = self.key.as_ref().is_some_and(|key| key.is_preflight);
        gateway.history.subject(&self.command, params).filter(|_| !is_preflight)
    }

    fn names_an_approval(&self) -> bool {
        matches!(&self.body, Body::Run(run) if run.run_id.is_some()
            && (run.approved.is_some() || run.approval_decision.is_some() || run.approval_source.is_some()))
    }
}

/// What is to become of a request. Nothing has changed yet.
enum Prepared {
    Repeat(Key, Caller),
    Refused(ErrorShape, Option<Attempt>),
    New(Box<Start>),
}

struct Start {
    number: u64,
    caller: Caller,
    node: Arc<Session>,
    command: String,
    key: Option<Key>,
    timeout_ms: u64,
    slots: Slots,
    event: EncodedEvent,
    postage: Postage,
    admitted: Option<Admitted>,
    /// The approval as it must be stored before the node hears of the run.
    claimed: Option<(Approval, Claim)>,
}

pub(super) fn forward<T: Serialize + Send + 'static>(
    call: &Call,
    request: Request,
) -> Result<Answer<T>, ErrorShape> {
    let subject = request.subject(call.gateway);
    if !request.names_an_approval() {
        let mut state = call.state()?;
        let prepared = prepare(call, &state, request, subject)?;
        return carry_out(call, &mut state, prepared);
    }
    call.decide(move |call, state| {
        let prepared = prepare(call, state, request.clone(), subject.clone())?;
        let claimed = if let Prepared::New(start) = &prepared { &start.claimed } else { &None };
        let steps = claimed.iter().map(|(approval, _)| Step::Amended(approval.clone().into()));
        Ok(Plan::new(steps.collect(), |call, state| {
            check_still_possible(call, state, &prepared)?;
            carry_out(call, state, prepared)
        }))
    })
}

fn prepare(
    call: &Call,
    state: &State,
    request: Request,
    subject: Option<Subject>,
) -> Result<Prepared, ErrorShape> {
    let Request { node_id, command, body, key, timeout_ms, session_key } = request;
    let wants_output = key.is_some() && call.session.declared.caps.contains(INVOKE_OUTPUT_CAP);
    let caller = Caller { responder: call.defer()?, wants_output };
    state.check_reach(call.session, &node_id)?;
    if let Some(key) = key.as_ref().filter(|key| state.invokes.knows(key)) {
        return Ok(Prepared::Repeat(key.clone(), caller));
    }
    let attempt =
        subject.and_then(|it| state.recorder().attempt(call.session, &node_id, &command, it));
    let node = match node_offering(call, state, &node_id, &command) {
        Ok(node) => node,
        Err(error) => return Ok(Prepared::Refused(error, attempt)),
    };
    let slots = state.invokes.take_slots(call.session.party(), &node)?;
    let (params_json, claimed) = match body {
        Body::Text(text) => (text, None),
        Body::Run(mut run) => {
            if run.job.is_some() {
                // Any other node would pass over it, and run the command with an empty stdin.
                require_channels(&node)?;
            }
            let claimant = Claimant {
                node_id: &node_id,
                device_id: call.session.device_id.as_deref(),
                key: &key.as_ref().map(Key::fingerprint).unwrap_or_default(),
            };
            match state.approvals.claim(&mut run, &claimant, state.store.now().steady_ms) {
                Ok(claimed) => (serde_json::to_string(&run).ok(), claimed),
                Err(error) => return Ok(Prepared::Refused(error, attempt)),
            }
        }
    };
    let timeout_ms = timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS).min(LONGEST_TIMEOUT_MS);
    let (number, id) = state.invokes.next_id();
    let approval = claimed.as_ref().map(|(approval, _)| approval);
    let approver = approval.and_then(Approval::answerer);
    let request = InvokeRequest {
        id,
        node_id,
        command: command.clone(),
        params_json,
        timeout_ms: Some(timeout_ms),
        idempotency_key: key.as_ref().map(|key| key.text.clone()),
        session_key,
    };
    let origin = InvokeOrigin { operator: call.session.actor(), approver };
    let event = origin::invoke_event(&node, &request, &origin);
    let most = call.gateway.config.settings.max_payload;
    if event.payload.len() + ENVELOPE_BYTES > most {
        let message = format!("escaped for the node, the params exceed max_payload, {most} bytes");
        return Err(limits::exceeded("max_payload", message));
    }
    let postage = (node.outbox.postage(call.session.party(), &event, &call.gateway.unsent))
        .ok_or_else(|| limits::share_used("invokes that nodes have yet to read"))?;
    let admitted = attempt.map_or(Ok(None), |it| it.admit(&node, key.as_ref(), approval))?;
    let start = Start {
        number,
        caller,
        node,
        command,
        key,
        timeout_ms,
        slots,
        event,
        postage,
        admitted,
        claimed,
    };
    Ok(Prepared::New(start.into()))
}

/// In a cluster, a request that names an approval has waited for the log since it was prepared.
fn check_still_possible(
    call: &Call,
    state: &mut State,
    prepared: &Prepared,
) -> Result<(), ErrorShape> {
    let Prepared::New(start) = prepared else { return call.check_open() };
    let is_taken = start.key.as_ref().is_some_and(|key| state.invokes.knows(key));
    if !is_taken && start.node.outbox.is_open() && call.session.outbox.is_open() {
        return Ok(());
    }
    start.claimed.iter().for_each(|(_, claim)| state.release(claim));
    Err(disconnected(true))
}

fn carry_out<T>(
    call: &Call,
    state: &mut State,
    prepared: Prepared,
) -> Result<Answer<T>, ErrorShape> {
    match prepared {
        Prepared::Repeat(key, caller) => {
            state.invokes.join(&key, caller)?.map_or(Ok(Answer::Later), |_| Err(disconnected(true)))
        }
        Prepared::Refused(error, attempt) => {
            attempt.iter().for_each(|it| it.refused(&error));
            Err(error)
        }
        Prepared::New(start) => {
            start.go(call, state);
            Ok(Answer::Later)
        }
    }
}

impl Start {
    fn go(self, call: &Call, state: &mut State) {
        let Self { number, timeout_ms, event, postage, .. } = self;
        let deadline = (timeout_ms > 0).then(|| Instant::now() + Duration::from_millis(timeout_ms));
        if deadline.is_some_and(|deadline| deadline < state.next_chores) {
            call.gateway.reschedule.notify_one();
        }
        let must_sync = self.claimed.is_some();
        let invoke = Invoke {
            starter: call.session.party().clone(),
            slots: self.slots,
            sent_as: None,
            node: self.node,
            command: self.command,
            key: self.key,
            deadline,
            claim: self.claimed.map(|(_, claim)| claim),
            record: self.admitted.map(Admitted::start),
            callers: vec![self.caller],
            receipts: Vec::new(),
        };
        state.invokes.start(number, invoke);
        if must_sync {
            send_when_synced(call.gateway, number, event, postage);
        } else {
            state.invokes.send(number, &event, postage);
        }
    }
}

/// A claim that a power cut could undo would let its approval run a second command. While the disk
/// works the invoke counts as running, so it can be joined, cancelled or time out.
fn send_when_synced(gateway: &Arc<Gateway>, number: u64, event: EncodedEvent, postage: Postage) {
    let (synced, gateway) = (gateway.store.sync(), gateway.clone());
    tokio::spawn(async move {
        let synced = synced.await;
        let mut state = gateway.state();
        let Err(error) = synced else { return state.invokes.send(number, &event, postage) };
        if let Some(claim) = state.invokes.finish(number, Err(error), None).and_then(|it| it.claim)
        {
            state.release(&claim);
        }
    });
}

pub(super) fn connected_node(state: &State, node_id: &str) -> Result<Arc<Session>, ErrorShape> {
    match state.sessions.node(node_id) {
        Some(node) if node.host().is_none() => Ok(node.clone()),
        // It has moved to another gateway since the request set out.
        Some(_) => Err(disconnected(true)),
        None => {
            let message = "node not connected; check it with `chela status` on that machine";
            Err(ErrorShape::unavailable(message).because(DetailCode::NotConnected).worth_retrying())
        }
    }
}

pub(super) fn require_channels(node: &Session) -> Result<(), ErrorShape> {
    let problem = "this node has no streams, terminals or jobs; run a newer chela on it";
    if node.joins_channels { Ok(()) } else { Err(ErrorShape::invalid_request(problem)) }
}

/// The node's connection, if `command` is on the gateway's list, declared and approved.
fn node_offering(
    call: &Call,
    state: &State,
    node_id: &str,
    command: &str,
) -> Result<Arc<Session>, ErrorShape> {
    let device = state.registry.node(node_id)?;
    let base = channel::base_command(command);
    let command = base.unwrap_or(command);
    call.gateway.commands.check(command)?;
    let session = connected_node(state, node_id)?;
    if base.is_some() {
        require_channels(&session)?;
    }
    if !session.declared.commands.contains(command) {
        let problem = "is not declared by the node; its owner has not enabled it";
        return Err(not_allowed(command, "command not declared by node", problem));
    }
    if device.approved_surface().is_some_and(|approved| approved.commands.contains(command)) {
        return Ok(session);
    }
    let request_id = state.registry.waiting_node(node_id).map(|it| it.request_id.clone());
    let problem = match &request_id {
        Some(id) => format!("waits for approval; run `chela approve {id}`"),
        None => "was not approved; the node asks again when it reconnects".to_owned(),
    };
    let mut error = not_allowed(command, "command not approved", &problem);
    error.details_mut().request_id = request_id;
    Err(error)
}
