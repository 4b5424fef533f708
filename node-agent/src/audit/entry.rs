//! One line of the log.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The most of any one text that is kept.
const MAX_FIELD_BYTES: usize = 4096;
/// No line that chela writes is longer, even with every character escaped.
pub(super) const MAX_LINE_BYTES: u64 = 256 * 1024;
const HASH_KEY: &str = ",\"hash\":\"";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// Written before the thing is done.
    Allowed,
    /// How something that was allowed ended.
    Finished,
    Refused,
}

/// What happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Record {
    /// Absent for what the owner did locally.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gateway: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    pub command: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub what: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cwd: Option<String>,
    pub verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<String>,
    /// The line that allowed what has now finished.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed_seq: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration_ms: Option<u64>,
}

/// A record with its place in the chain.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    #[serde(rename = "v")]
    pub version: u32,
    pub seq: u64,
    pub time: jiff::Timestamp,
    #[serde(flatten)]
    pub record: Record,
    /// The hash of the line before. Empty on the first.
    pub prev: String,
    /// The SHA-256 of this line's bytes up to the comma before this key.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub hash: String,
}

impl Record {
    pub(crate) fn new(command: String, verdict: Verdict) -> Self {
        Self {
            gateway: None,
            agent: None,
            session: None,
            command,
            what: None,
            cwd: None,
            verdict,
            rule: None,
            outcome: None,
            allowed_seq: None,
            duration_ms: None,
        }
    }

    /// No gateway can cause this one, since its entries all name it.
    pub(super) fn lost_head() -> Self {
        Self {
            what: Some("the head file was missing or damaged".into()),
            ..Self::new("audit".into(), Verdict::Finished)
        }
    }

    fn shorten(&mut self) {
        let Self { gateway, agent, session, command, what, cwd, rule, outcome, .. } = self;
        let optional = [gateway, agent, session, what, cwd, rule, outcome].into_iter().flatten();
        for text in optional.chain([command]).filter(|text| text.len() > MAX_FIELD_BYTES) {
            let start = text.floor_char_boundary(MAX_FIELD_BYTES / 2);
            let end = text.ceil_char_boundary(text.len() - MAX_FIELD_BYTES / 2);
            let gap = format!(
                "[... {} bytes, sha256 of all {} ...]",
                end - start,
                sha256(text.as_bytes())
            );
            text.replace_range(start..end, &gap);
        }
    }
}

impl Entry {
    /// The line for `record`, with its line break, and its hash.
    pub(super) fn seal(
        mut record: Record,
        seq: u64,
        prev: String,
    ) -> serde_json::Result<(String, String)> {
        record.shorten();
        let now_ms = chela_host::clock::now_ms().cast_signed();
        let time = jiff::Timestamp::from_millisecond(now_ms).unwrap_or_default();
        let entry = Self { version: super::VERSION, seq, time, record, prev, hash: String::new() };
        let mut line = serde_json::to_string(&entry)?;
        line.pop();
        let hash = sha256(line.as_bytes());
        Ok((format!("{line}{HASH_KEY}{hash}\"}}\n"), hash))
    }

    /// Reads a line, and says whether its hash is right.
    pub fn parse(line: &[u8]) -> Option<(Self, bool)> {
        let text = str::from_utf8(line).ok()?;
        let entry: Self = serde_json::from_str(text).ok()?;
        let is_intact = text.rsplit_once(HASH_KEY).is_some_and(|(covered, rest)| {
            rest.trim_end_matches('\n').strip_suffix("\"}") == Some(&sha256(covered.as_bytes()))
        });
        Some((entry, is_intact))
    }
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}
