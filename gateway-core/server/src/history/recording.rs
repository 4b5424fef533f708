//! Making notes of invokes and approvals, on the event loop.

use std::sync::Arc;

use chela_protocol::commands::Command;
use chela_protocol::commands::system::SystemRun;
use chela_protocol::error::{ErrorCode, ErrorShape};
use chela_protocol::methods::{HistoryEntry, HistoryStatus as Status};
use chela_protocol::origin::Actor;

use super::History;
use super::ending::Ending;
use super::note::{self, Answer, End, Handle, Note};
use super::queue::{Paid, Queue};
use super::subject::{Params, Subject};
use crate::approvals::Approval;
use crate::clock::Now;
use crate::key::Key;
use crate::origin::is_chela;
use crate::pairing::Registry;
use crate::sessions::Session;
use crate::shares::Party;

/// An invoke that the gateway has yet to pass on or refuse.
pub struct Attempt {
    queue: Arc<Queue>,
    party: Party,
    entry: Box<HistoryEntry>,
}

/// One that has room in the queue for its start.
pub struct Admitted(Running, Paid);

/// One whose end has yet to be noted. If it never is, the next start calls it unknown.
pub struct Running {
    queue: Arc<Queue>,
    party: Party,
    handle: Handle,
    runs_once: bool,
    claims_approval: bool,
}

impl Attempt {
    /// A node that is away or a limit that is reached is no refusal: the caller will try again.
    pub fn refused(&self, error: &ErrorShape) {
        if matches!(error.code, ErrorCode::InvalidRequest | ErrorCode::Forbidden) {
            let details = error.details.as_deref();
            let exact = details
                .and_then(|it| it.code.as_ref().map(|code| code.as_str()).or(it.reason.as_deref()));
            let Ending { status, code, .. } =
                Ending::new(Status::Refused, exact.or(Some(error.code.as_str())));
            let ended_at_ms = Some(self.entry.at_ms);
            let entry = HistoryEntry { status, code, ended_at_ms, ..(*self.entry).clone() };
            self.queue.offer(&self.party, Note::Refused(entry.into()));
        }
    }

    /// Fails while the disk is so far behind that this client's share of the queue is used up.
    pub fn admit(
        self,
        node: &Session,
        key: Option<&Key>,
        approval: Option<&Approval>,
    ) -> Result<Option<Admitted>, ErrorShape> {
        let Self { queue, party, mut entry } = self;
        let handle = match (approval, key) {
            (Some(approval), _) => handle_of(approval),
            (None, Some(key)) => {
                note::handle(&["key", note::holder(&entry.operator), &key.fingerprint()])
            }
            (None, None) => uuid::Uuid::new_v4().into_bytes(),
        };
        (entry.started_at_ms, entry.tries) = (Some(entry.at_ms), 1);
        entry.decision = approval.and_then(Approval::decision);
        entry.approver = approval.and_then(Approval::answerer);
        let runs_once = entry.command == SystemRun::NAME && is_chela(node);
        let paid = queue.pay(&party, Note::Started(handle, entry))?;
        let running =
            Running { queue, party, handle, runs_once, claims_approval: approval.is_some() };
        Ok(paid.map(|paid| Admitted(running, paid)))
    }
}

impl Admitted {
    pub fn start(self) -> Running {
        self.0.queue.push(self.1);
        self.0
    }
}

impl Running {
    pub fn end(self, ending: Ending) {
        let end = End { ending, at_ms: chela_host::clock::now_ms(), runs_once: self.runs_once };
        self.queue.insist(&self.party, Note::Ended(self.handle, end));
    }

    pub fn fail(self, error: &ErrorShape) {
        let ending = Ending::of_error(error, self.claims_approval);
        self.end(ending);
    }
}

/// An id can be given to a new approval once the old one has gone.
fn handle_of(approval: &Approval) -> Handle {
    note::handle(&["approval", &approval.id, &approval.created_at_ms.to_string()])
}

/// The history, with what it needs to know of the gateway at one moment.
pub struct Recorder<'a> {
    pub history: &'a History,
    pub registry: &'a Registry,
    pub now: Now,
}

impl Recorder<'_> {
    /// `None` if there is no such node.
    fn entry(
        &self,
        operator: Actor,
        node_id: &str,
        command: &str,
        subject: Subject,
    ) -> Option<Box<HistoryEntry>> {
        let Subject { what, cwd, env_names, input, job_id, detached } = subject;
        Some(Box::new(HistoryEntry {
            id: 0,
            at_ms: chela_host::clock::now_ms(),
            node_name: self.registry.device(node_id)?.name().cloned(),
            node_id: node_id.into(),
            operator,
            command: command.into(),
            what,
            cwd,
            env_names,
            input,
            job_id,
            detached,
            decision: None,
            approver: None,
            denied_by: None,
            status: Status::Running,
            exit_code: None,
            code: None,
            started_at_ms: None,
            ended_at_ms: None,
            tries: 0,
        }))
    }

    pub fn attempt(
        &self,
        caller: &Session,
        node_id: &str,
        command: &str,
        subject: Subject,
    ) -> Option<Attempt> {
        let entry = self.entry(caller.actor(), node_id, command, subject)?;
        Some(Attempt { queue: self.history.queue.clone(), party: caller.party().clone(), entry })
    }

    pub fn request(&self, approval: &Approval, asker: &Party) {
        let entry = approval.subject.node_id.as_deref().and_then(|node_id| {
            let subject =
                self.history.subject(SystemRun::NAME, Params::Asked(&approval.subject))?;
            self.entry(approval.asker(), node_id, SystemRun::NAME, subject)
        });
        if let Some(mut entry) = entry {
            entry.status = Status::Waiting;
            entry.at_ms = self.now.wall_at(approval.created_at_ms);
            self.history.queue.offer(asker, Note::Asked(handle_of(approval), entry));
        }
    }

    pub fn answer(&self, approval: &Approval, asker: &Party) {
        let (decision, by) = (approval.decision(), approval.answerer());
        let now = self.now;
        let at_ms =
            if decision.is_some() { now.wall_ms } else { now.wall_at(approval.expires_at_ms) };
        let answer = Answer { decision, by, at_ms };
        self.history.queue.offer(asker, Note::Answered(handle_of(approval), answer.into()));
    }
}
