//! One invoke's dealings with the gateway, the journal and the audit log.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use chela_capabilities::{Agent, CommandError, Subject};
use chela_client::{CallError, Reply};
use chela_protocol::error::NodeErrorCode;
use chela_protocol::events::InvokeRequest;
use chela_protocol::methods::{
    Acknowledged, InvokeProgress, InvokeResultParams, NodeEvent, NodeEventParams,
    NodeInvokeProgress, NodeInvokeResult,
};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::journal::Ticket;
use super::{Dispatcher, Link, Outcome};
use crate::audit::{Record, Verdict};

/// Progress chunks that may be unacknowledged at once.
const PROGRESS_WINDOW: usize = 16;
/// A command sends one or two.
const MAX_EVENTS: usize = 8;

pub(super) struct Invocation {
    pub request: InvokeRequest,
    pub link: Arc<Link>,
    dispatcher: Arc<Dispatcher>,
    notes: Mutex<Notes>,
    progress: tokio::sync::Mutex<Progress>,
}

#[derive(Default)]
struct Notes {
    subject: Subject,
    ticket: Option<Ticket>,
    /// The audit line that allowed the call, and when.
    begun: Option<(u64, Instant)>,
    conclusion: Option<String>,
    events: Vec<NodeEventParams>,
}

#[derive(Default)]
struct Progress {
    sent: u64,
    unacknowledged: VecDeque<Reply<Acknowledged>>,
    is_unwanted: bool,
}

impl Invocation {
    pub fn new(dispatcher: Arc<Dispatcher>, link: Arc<Link>, request: InvokeRequest) -> Self {
        Self { request, link, dispatcher, notes: Mutex::default(), progress: Default::default() }
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has `begin` enter the call in the journal.
    pub fn journal_as(&self, ticket: Ticket) {
        self.notes().ticket = Some(ticket);
    }

    pub fn has_begun(&self) -> bool {
        self.notes().begun.is_some()
    }

    fn record(&self, verdict: Verdict) -> Record {
        let Subject { what, cwd, agent_id, session_key } = self.notes().subject.clone();
        let redact = |text: Option<String>| text.map(|text| self.link.redact(&text));
        Record {
            gateway: Some(self.link.gateway.clone()),
            agent: redact(agent_id),
            session: redact(session_key.or_else(|| self.request.session_key.clone())),
            what: redact(what),
            cwd: redact(cwd),
            ..Record::new(self.link.redact(&self.request.command), verdict)
        }
    }

    /// Writes how the call ended into the audit log. A call that only looked leaves no line.
    pub fn logged(&self, outcome: Outcome) -> Outcome {
        let (begun, conclusion) = {
            let mut notes = self.notes();
            (notes.begun, notes.conclusion.take())
        };
        let record = match (begun, &outcome) {
            (None, Ok(_)) => return outcome,
            (None, Err(error)) => Record {
                rule: error.rule.as_deref().map(|rule| self.link.redact(rule)),
                outcome: Some(error.code.to_string()),
                ..self.record(Verdict::Refused)
            },
            (Some((seq, at)), _) => Record {
                allowed_seq: Some(seq),
                duration_ms: at.elapsed().as_millis().try_into().ok(),
                outcome: Some(match &outcome {
                    Ok(_) => conclusion.unwrap_or_else(|| "ok".into()),
                    Err(error) => error.code.to_string(),
                }),
                ..self.record(Verdict::Finished)
            },
        };
        // There is nothing left to prevent, and `append` has told the owner.
        let _ = self.dispatcher.audit.append(record);
        outcome
    }

    /// Sends the call's events, then its result. A link that has ended takes neither.
    pub async fn answer(&self, outcome: Outcome) {
        let events = std::mem::take(&mut self.notes().events);
        let newest_link = self.dispatcher.state().link.clone();
        if let Some(link) = newest_link.filter(|link| link.gateway == self.link.gateway) {
            for event in events {
                let _ = link.client.send::<NodeEvent>(event).await;
            }
        }
        if let Err(CallError::TooLarge { size, limit }) = self.send_result(outcome).await {
            let why = format!(
                "the result takes {size} bytes, and the gateway accepts {limit}; ask for less"
            );
            let _ =
                self.send_result(Err(CommandError::new(NodeErrorCode::PayloadTooLarge, why))).await;
        }
    }

    async fn send_result(&self, outcome: Outcome) -> Result<(), CallError> {
        let (payload_json, error) = match outcome {
            Ok(json) => (Some(json), None),
            Err(error) => (None, Some(error.into())),
        };
        let InvokeRequest { id, node_id, .. } = &self.request;
        let result = InvokeResultParams {
            id: id.clone(),
            node_id: node_id.clone(),
            ok: error.is_none(),
            payload: None,
            payload_json,
            error,
        };
        self.link.client.send::<NodeInvokeResult>(result).await.map(drop)
    }

    async fn send_progress(&self, progress: &mut Progress, chunk: String) -> Option<()> {
        while let Some(oldest) = progress.unacknowledged.front() {
            if !oldest.has_arrived() && progress.unacknowledged.len() < PROGRESS_WINDOW {
                break;
            }
            let answer = progress.unacknowledged.pop_front()?.wait().await.ok()?;
            if answer.ignored == Some(true) {
                return None;
            }
        }
        let InvokeRequest { id, node_id, .. } = &self.request;
        let params = InvokeProgress {
            invoke_id: id.clone(),
            node_id: node_id.clone(),
            seq: progress.sent,
            chunk,
        };
        progress
            .unacknowledged
            .push_back(self.link.client.send::<NodeInvokeProgress>(params).await.ok()?);
        progress.sent += 1;
        Some(())
    }
}

impl Agent for Invocation {
    fn describe(&self, subject: Subject) {
        self.notes().subject = subject;
    }

    fn begin(&self, rule: &str) -> Result<(), CommandError> {
        if self.has_begun() {
            return Ok(());
        }
        let record = Record { rule: Some(self.link.redact(rule)), ..self.record(Verdict::Allowed) };
        let seq = self.dispatcher.audit.append(record).map_err(|error| {
            CommandError::unavailable(format!(
                "nothing was done, because it cannot be recorded: {error}"
            ))
        })?;
        let ticket = self.notes().ticket;
        if let Some(ticket) = ticket {
            self.dispatcher.journal().start(&ticket)?;
        }
        self.notes().begun = Some((seq, Instant::now()));
        Ok(())
    }

    fn conclude(&self, outcome: String) {
        self.notes().conclusion = Some(outcome);
    }

    fn takes_progress(&self) -> bool {
        self.link.offers_progress
    }

    fn progress(&self, chunk: String) -> BoxFuture<'_, bool> {
        async move {
            let mut progress = self.progress.lock().await;
            if !progress.is_unwanted && self.send_progress(&mut progress, chunk).await.is_none() {
                progress.is_unwanted = true;
            }
            !progress.is_unwanted
        }
        .boxed()
    }

    fn send_event(&self, event: &'static str, payload_json: String) {
        let events = &mut self.notes().events;
        if events.len() < MAX_EVENTS {
            events.push(NodeEventParams {
                event: event.into(),
                payload: None,
                payload_json: Some(payload_json),
            });
        }
    }

    fn skill_bins(&self) -> BoxFuture<'_, Vec<String>> {
        self.link.skill_bins().boxed()
    }
}
