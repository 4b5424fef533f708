//! Remembers which idempotency keys have started, and how they ended, across restarts.
//!
//! A key is written before its command starts. The write is not synced: it survives a crash of the
//! agent, and a power cut can lose what the kernel had not yet flushed.

use std::path::PathBuf;

use chela_capabilities::CommandError;
use chela_host::Home;
use chela_protocol::error::NodeErrorCode;
use chela_protocol::events::InvokeRequest;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::Outcome;
use super::generations::{Bounds, Generations};
use crate::StoreError;

/// Keys are kept apart from results, so that large results do not push keys out.
const KEY_BOUNDS: Bounds = Bounds { entries: 10_000, bytes: 1024 * 1024 };
const RESULT_BOUNDS: Bounds = Bounds { entries: 10_000, bytes: 16 * 1024 * 1024 };

/// Half of a SHA-256.
pub(super) type Digest = [u8; 16];

/// What identifies one request to run something.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub key: Digest,
    pub params: Digest,
}

impl Ticket {
    pub fn of(request: &InvokeRequest) -> Option<Self> {
        let key = request.idempotency_key.as_deref().filter(|key| !key.is_empty())?;
        let text = request.params_json.as_deref().unwrap_or_default();
        let mut params =
            serde_json::from_str(text).unwrap_or_else(|_| serde_json::Value::from(text));
        params.sort_all_objects();
        if let Some(fields) = params.as_object_mut() {
            // OpenClaw makes up a new one each time that it forwards a request.
            fields.retain(|name, _| name != "runId");
        }
        Some(Self { key: digest(key), params: digest(&format!("{} {params}", request.command)) })
    }
}

fn digest(text: &str) -> Digest {
    let whole = Sha256::digest(text);
    std::array::from_fn(|place| whole[place])
}

pub(super) enum Recalled {
    New,
    Finished(Outcome),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredOutcome<Text> {
    Result(Text),
    Error { code: NodeErrorCode, message: Text },
}

pub(super) struct Journal {
    folder: PathBuf,
    /// Opened at the first run, so that starting and idling cost nothing.
    files: Option<Files>,
}

struct Files {
    keys: Generations,
    results: Generations,
}

impl Journal {
    pub fn new(home: &Home) -> Self {
        Self { folder: home.state_dir().join("journal"), files: None }
    }

    fn with_files<T>(
        &mut self,
        act: impl FnOnce(&mut Files) -> Result<T, StoreError>,
    ) -> Result<T, CommandError> {
        let open = || -> Result<Files, StoreError> {
            let keys = Generations::open(self.folder.join("keys"), KEY_BOUNDS)?;
            Ok(Files {
                keys,
                results: Generations::open(self.folder.join("results"), RESULT_BOUNDS)?,
            })
        };
        // After a failure the files are opened anew, since what is on disk is then not known.
        let outcome = self
            .files
            .take()
            .map_or_else(open, Ok)
            .and_then(|mut files| Ok((act(&mut files)?, files)));
        let (value, files) = outcome.map_err(|error| {
            CommandError::unavailable(format!(
                "the run-once journal is out of order, so nothing runs: {error}"
            ))
            .by_rule("run-once")
        })?;
        self.files = Some(files);
        Ok(value)
    }

    /// An error means that the command must not run.
    pub fn recall(&mut self, ticket: &Ticket) -> Result<Recalled, CommandError> {
        let Some(params) = self.with_files(|files| files.keys.get(&ticket.key))? else {
            return Ok(Recalled::New);
        };
        if params != hex::encode(ticket.params).as_bytes() {
            return Err(other_params());
        }
        let stored = self.with_files(|files| files.results.get(&ticket.key))?;
        Ok(Recalled::Finished(match stored.and_then(|json| serde_json::from_slice(&json).ok()) {
            Some(StoredOutcome::Result(json)) => Ok(json),
            Some(StoredOutcome::Error { code, message }) => Err(CommandError::new(code, message)),
            None => return Err(outcome_unknown()),
        }))
    }

    pub fn start(&mut self, ticket: &Ticket) -> Result<(), CommandError> {
        self.with_files(|files| files.keys.put(ticket.key, &hex::encode(ticket.params)))
    }

    /// A result that cannot be stored leaves its key's outcome unknown, which is safe.
    pub fn finish(&mut self, ticket: &Ticket, outcome: &Outcome) {
        let stored = match outcome {
            Ok(json) => StoredOutcome::Result(json),
            Err(error) => {
                StoredOutcome::Error { code: error.code.clone(), message: &error.message }
            }
        };
        let Ok(json) = serde_json::to_string(&stored) else { return };
        if let Err(error) = self.with_files(|files| files.results.put(ticket.key, &json)) {
            tracing::warn!("{}", error.message);
        }
    }
}

pub(super) fn other_params() -> CommandError {
    CommandError::invalid_request(
        "this idempotency key was already used with other params; use a new key",
    )
    .by_rule("run-once")
}

pub(super) fn outcome_unknown() -> CommandError {
    let message = "outcome unknown: this command was started before, and its result was not kept. It will not run again under this key; check its effects, and see `chela audit` on the node";
    CommandError::new(NodeErrorCode::OutcomeUnknown, message).by_rule("run-once")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket(key: &str, params: &str) -> Ticket {
        let request = serde_json::json!({
            "id": "1", "nodeId": "n", "command": "system.run", "idempotencyKey": key, "paramsJSON": params,
        });
        Ticket::of(&serde_json::from_value(request).unwrap()).unwrap()
    }

    #[test]
    fn a_restart_keeps_results_and_never_forgets_a_start() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::at(&folder);
        let (finished, started) = (ticket("a", "{}"), ticket("b", "{}"));
        let mut journal = Journal::new(&home);
        journal.start(&finished).unwrap();
        journal.finish(&finished, &Ok("{\"stdout\":\"a\\n\"}".into()));
        journal.start(&started).unwrap();

        let mut journal = Journal::new(&home);
        assert!(
            matches!(journal.recall(&finished), Ok(Recalled::Finished(Ok(json))) if json == "{\"stdout\":\"a\\n\"}")
        );
        assert_eq!(journal.recall(&started).err(), Some(outcome_unknown()));
        assert_eq!(journal.recall(&ticket("a", r#"{"x":1}"#)).err(), Some(other_params()));
        assert!(matches!(journal.recall(&ticket("c", "{}")), Ok(Recalled::New)));
    }

    #[test]
    fn key_order_and_the_gateways_run_id_do_not_make_params_differ() {
        let first = ticket("k", r#"{"command":["a"],"cwd":"/","runId":"1"}"#);
        assert_eq!(first.params, ticket("k", r#"{"runId":"2", "cwd":"/","command":["a"]}"#).params);
        assert_ne!(first.params, ticket("k", r#"{"command":["b"],"cwd":"/","runId":"1"}"#).params);
    }
}
