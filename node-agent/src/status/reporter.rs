use std::sync::{Mutex, PoisonError};

use chela_client::Endpoint;
use chela_host::{clock, supervisor};
use chela_protocol::events::{NodeResolution, PairingDecision};
use chela_protocol::methods::NodeRequest;
use tokio::sync::watch;

use super::{State, Status};
use crate::failure::{Failure, is_plain_id};

const MAX_LOGGED_TROUBLES: usize = 32;

/// Holds the agent's status, and logs each change once.
pub(crate) struct Reporter {
    status: watch::Sender<Status>,
    /// The troubles logged since the last connection. Retries may alternate between a few.
    logged: Mutex<Vec<(State, Option<String>)>>,
}

impl Reporter {
    pub fn new(device_id: &str) -> Self {
        let status = Status {
            device_id: Some(device_id.into()),
            pid: Some(std::process::id()),
            since_ms: Some(clock::now_ms()),
            ..Status::new(State::Connecting)
        };
        Self { status: watch::Sender::new(status), logged: Mutex::default() }
    }

    pub fn subscribe(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    pub fn connected(&self, endpoint: &Endpoint, protocol: u32) {
        self.logged.lock().unwrap_or_else(PoisonError::into_inner).clear();
        let status = Status { protocol: Some(protocol), ..Status::new(State::Connected) };
        tracing::info!("{} (protocol {protocol})", self.enter(status, Some(endpoint)).summary());
    }

    pub fn link_ended(&self, endpoint: &Endpoint, why: impl std::fmt::Display) {
        let cause: String = why.to_string().chars().take(300).collect();
        tracing::warn!("lost the link: {cause}; dialling again");
        self.enter(Status { cause: Some(cause), ..Status::new(State::Connecting) }, Some(endpoint));
    }

    pub fn failed(&self, endpoint: Option<&Endpoint>, failure: &Failure) {
        let status = self.enter(Status::of_failure(endpoint, failure), endpoint);
        let state = status.state;
        let mut logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        let trouble = (state, status.next_step.clone());
        if logged.contains(&trouble) {
            return;
        }
        if logged.len() == MAX_LOGGED_TROUBLES {
            logged.remove(0);
        }
        logged.push(trouble);
        match state {
            State::AwaitingApproval => tracing::info!("{}", status.summary()),
            _ => tracing::warn!("{}", status.summary()),
        }
    }

    pub fn commands_await_approval(&self, request: &NodeRequest) {
        let id = &request.request_id;
        if is_plain_id(id) && self.status.borrow().request_id.as_ref() != Some(id) {
            let step = format!("on the operator's side, run `chela approve {id}`");
            self.note_commands(
                &request.node_id,
                "its commands await approval",
                Some(step),
                Some(id),
            );
        }
    }

    pub fn commands_resolved(&self, resolution: &NodeResolution) {
        let (cause, step) = match resolution.decision {
            PairingDecision::Approved => ("its commands are approved", None),
            _ => {
                ("its new commands were not approved", Some("restart the node to ask again".into()))
            }
        };
        self.note_commands(&resolution.node_id, cause, step, None);
    }

    fn note_commands(
        &self,
        node_id: &str,
        cause: &str,
        next_step: Option<String>,
        request_id: Option<&String>,
    ) {
        let old = self.status.borrow().clone();
        if old.device_id.as_deref() != Some(node_id) {
            return;
        }
        tracing::info!(
            "{cause}{}",
            next_step.as_ref().map(|step| format!("; {step}")).unwrap_or_default()
        );
        let status = Status {
            cause: next_step.is_some().then(|| cause.into()),
            next_step,
            commands_await_approval: request_id.is_some(),
            request_id: request_id.cloned(),
            ..old
        };
        self.publish(status);
    }

    fn enter(&self, status: Status, endpoint: Option<&Endpoint>) -> Status {
        let old = self.status.borrow().clone();
        let status = Status {
            gateway: endpoint.map(Endpoint::to_string).or(old.gateway),
            since_ms: if old.state == status.state { old.since_ms } else { Some(clock::now_ms()) },
            device_id: old.device_id,
            pid: old.pid,
            ..status
        };
        self.publish(status.clone());
        status
    }

    fn publish(&self, status: Status) {
        if *self.status.borrow() != status {
            supervisor::status(&status.summary());
            self.status.send_replace(status);
        }
    }
}
