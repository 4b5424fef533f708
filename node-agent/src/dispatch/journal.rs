//! Remembers which idempotency keys have started, and how they ended, across restarts.
//!
//! A key is written before its command starts, and its caller has it synced. Results are not
//! synced: one that a power cut takes leaves its key's outcome unknown.

use std::path::PathBuf;

use chela_capabilities::CommandError;
use chela_host::Home;
use chela_protocol::error::NodeErrorCode;
use serde::{Deserialize, Serialize};

use super::Outcome;
use super::disk_map::{Bounds, Generations};
use super::gateway::GatewayId;
use super::ticket::{Digest, Ticket};
use crate::StoreError;
use crate::syncer::Unsynced;

/// Keys are kept apart from results, so that large results do not push keys out.
const KEY_BOUNDS: Bounds = Bounds { entries: 10_000, bytes: 2 * 1024 * 1024 };
const RESULT_BOUNDS: Bounds = Bounds { entries: 10_000, bytes: 16 * 1024 * 1024 };
/// Format 1 did not store who asked. Its keys go to the first gateway that uses the journal after
/// an upgrade, whose name is kept under this key. It is newer than they are, so it outlasts them.
const HEIR: Digest = [0; 16];

/// What is stored for a key: `PARAMS GATEWAY SEQ`, or in format 1 only `PARAMS`.
struct Start {
    params: Digest,
    gateway: Option<Digest>,
    allowed_seq: Option<u64>,
}

impl Start {
    fn parse(value: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(value).ok()?.split(' ');
        let params = from_hex(words.next()?)?;
        let gateway = match words.next() {
            Some(word) => Some(from_hex(word)?),
            None => None,
        };
        Some(Self { params, gateway, allowed_seq: words.next().and_then(|seq| seq.parse().ok()) })
    }
}

fn from_hex(text: impl AsRef<[u8]>) -> Option<Digest> {
    hex::FromHex::from_hex(text).ok()
}

pub(super) enum Recalled {
    New,
    Finished { outcome: Outcome, allowed_seq: Option<u64> },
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
    pub fn recall(&mut self, ticket: &Ticket, asker: &GatewayId) -> Result<Recalled, CommandError> {
        let stored = self.with_files(|Files { keys, results }| {
            keys.restore_if_removed()?;
            results.restore_if_removed()?;
            if keys.holds_format_1() && keys.get(&HEIR)?.is_none() {
                keys.put(HEIR, &hex::encode(asker.name))?;
            }
            keys.get(&ticket.key)
        })?;
        let Some(stored) = stored else { return Ok(Recalled::New) };
        let Start { params, gateway, allowed_seq } =
            Start::parse(&stored).ok_or_else(outcome_unknown)?;
        let gateway = match gateway {
            None => self.with_files(|files| files.keys.get(&HEIR))?.and_then(from_hex),
            named => named,
        };
        if !gateway.is_some_and(|gateway| asker.is(&gateway)) {
            return Err(other_gateway());
        }
        if params != ticket.params {
            return Err(other_params());
        }
        let stored = self.with_files(|files| files.results.get(&ticket.key))?;
        let outcome = match stored.and_then(|json| serde_json::from_slice(&json).ok()) {
            Some(StoredOutcome::Result(json)) => Ok(json),
            Some(StoredOutcome::Error { code, message }) => Err(CommandError::new(code, message)),
            None => return Err(outcome_unknown()),
        };
        Ok(Recalled::Finished { outcome, allowed_seq })
    }

    /// Gives the files that must reach the disk for the key to survive a power cut.
    pub fn start(
        &mut self,
        ticket: &Ticket,
        asker: &GatewayId,
        allowed_seq: u64,
    ) -> Result<Vec<Unsynced>, CommandError> {
        let [params, gateway] = [ticket.params, asker.name].map(hex::encode);
        self.with_files(|Files { keys, results }| {
            let mut written = Vec::new();
            // A result can outlast its key, and must not pass for that of the key's next use.
            if results.get(&ticket.key)?.is_some() {
                results.put(ticket.key, "null")?;
                written.push(results.unsynced());
            }
            keys.put(ticket.key, &format!("{params} {gateway} {allowed_seq}"))?;
            written.push(keys.unsynced());
            Ok(written)
        })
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

/// It may be the same gateway at a new address, so the command does not run again either.
pub(super) fn other_gateway() -> CommandError {
    let message = "outcome unknown: this key was used by way of another gateway, which alone gets its result. Nothing runs under it again; use a new key for a new command";
    CommandError::new(NodeErrorCode::OutcomeUnknown, message).by_rule("another gateway's key")
}

pub(super) fn outcome_unknown() -> CommandError {
    let message = "outcome unknown: this command was started before, and its result was not kept. It will not run again under this key; check its effects, and see `chela audit` on the node";
    CommandError::new(NodeErrorCode::OutcomeUnknown, message).by_rule("run-once")
}

#[cfg(test)]
mod tests {
    use super::super::ticket::tests::ticket;
    use super::*;

    fn gateway(url: &str) -> GatewayId {
        GatewayId::at(&chela_client::Endpoint::parse(url).unwrap(), [])
    }

    #[test]
    fn a_restart_keeps_results_and_never_forgets_a_start() {
        let folder = tempfile::tempdir().unwrap();
        let (home, asker) = (Home::at(&folder), gateway("a"));
        let (finished, started) = (ticket("a", "{}"), ticket("b", "{}"));
        let mut journal = Journal::new(&home);
        journal.start(&finished, &asker, 7).unwrap();
        journal.finish(&finished, &Ok("{\"stdout\":\"a\\n\"}".into()));
        journal.start(&started, &asker, 9).unwrap();

        let mut journal = Journal::new(&home);
        let Ok(Recalled::Finished { outcome, allowed_seq }) = journal.recall(&finished, &asker)
        else {
            panic!("the result is gone");
        };
        assert_eq!((outcome, allowed_seq), (Ok("{\"stdout\":\"a\\n\"}".into()), Some(7)));
        assert_eq!(journal.recall(&finished, &gateway("b")).err(), Some(other_gateway()));
        assert_eq!(journal.recall(&started, &asker).err(), Some(outcome_unknown()));
        assert_eq!(journal.recall(&ticket("a", r#"{"x":1}"#), &asker).err(), Some(other_params()));
        assert!(matches!(journal.recall(&ticket("c", "{}"), &asker), Ok(Recalled::New)));
    }

    #[test]
    #[cfg(unix)]
    fn a_journal_that_is_removed_while_it_is_open_is_written_back() {
        let folder = tempfile::tempdir().unwrap();
        let (home, asker, done) = (Home::at(&folder), gateway("a"), ticket("a", "{}"));
        let mut journal = Journal::new(&home);
        journal.start(&done, &asker, 1).unwrap();
        journal.finish(&done, &Ok("kept".into()));
        std::fs::remove_dir_all(&journal.folder).unwrap();
        assert!(matches!(journal.recall(&ticket("b", "{}"), &asker), Ok(Recalled::New)));
        let recalled = Journal::new(&home).recall(&done, &asker);
        assert!(matches!(recalled, Ok(Recalled::Finished { outcome: Ok(it), .. }) if it == "kept"));
    }

    #[test]
    fn a_result_that_has_outlasted_its_key_is_not_given_for_the_keys_next_use() {
        let folder = tempfile::tempdir().unwrap();
        let (mut journal, ticket) = (Journal::new(&Home::at(&folder)), ticket("a", "{}"));
        journal.finish(&ticket, &Ok("stale".into()));
        let to_sync = journal.start(&ticket, &gateway("a"), 1).unwrap();
        assert!(to_sync.iter().any(|file| file.path.ends_with("results")), "a power cut undoes it");
        assert_eq!(journal.recall(&ticket, &gateway("a")).err(), Some(outcome_unknown()));
    }

    #[test]
    fn the_count_of_keys_is_reached_before_their_bytes() {
        let longest_line = format!("{0} {0} {0} {1}\n", hex::encode(HEIR), u64::MAX);
        assert!(longest_line.len() * KEY_BOUNDS.entries < KEY_BOUNDS.bytes as usize);
    }
}
