//! Reads an approvals document as loosely as OpenClaw does, and keeps what chela has no use for.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use chela_host::settings;
use chela_protocol::commands::approvals::{
    AgentApprovals, AllowlistEntry, ApprovalDefaults, ApprovalsDocument, ApprovalsSocket,
};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::error::PolicyError;
use super::excerpt;
use super::version::VERSION;

type Object = Map<String, Value>;

const DOCUMENT_KEYS: &[&str] = &["version", "socket", "defaults", "agents"];
const SOCKET_KEYS: &[&str] = &["path", "token"];
const DEFAULTS_KEYS: &[&str] = &["security", "ask", "askFallback", "autoAllowSkills"];
const AGENT_KEYS: &[&str] =
    &["security", "ask", "askFallback", "autoAllowSkills", "allowlist", "mcpTools"];
const ENTRY_KEYS: &[&str] = &[
    "pattern",
    "id",
    "argPattern",
    "source",
    "commandText",
    "lastUsedAt",
    "lastUsedCommand",
    "lastResolvedPath",
];
/// Keys that look as if they made rules, in places where neither OpenClaw nor chela reads them.
const RULE_WORDS: &[&str] = &[
    "allow",
    "deny",
    "block",
    "security",
    "ask",
    "autoallow",
    "safebins",
    "enable",
    "disable",
    "mode",
];

/// An approvals document with all that its text held.
#[derive(Debug, Clone, Default)]
pub struct Approvals {
    pub document: ApprovalsDocument,
    pub(super) extras: Extras,
}

/// The keys that chela does not know, by the object that they stand in.
#[derive(Debug, Clone, Default)]
pub(super) struct Extras(BTreeMap<Place, Object>);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Top,
    Socket,
    Defaults,
    Agents,
    Agent(String),
    /// `nth` tells entries with the same patterns apart.
    Entry {
        agent: Arc<AgentName>,
        pattern: String,
        args: Option<String>,
        nth: usize,
    },
}

/// Stands for an id of any length, since each of an agent's entries holds and compares it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct AgentName {
    digest: [u8; 32],
    shown: String,
}

impl Approvals {
    /// `path` names the text in errors.
    pub fn parse(path: &Path, text: &str) -> Result<Self, PolicyError> {
        let invalid = |problem| PolicyError::Invalid { path: path.into(), problem };
        // A document that chela or OpenClaw wrote needs no second look.
        let mut approvals = match Self::parse_strictly(text) {
            Some(document) => document.into(),
            None => Self::from_json(settings::parse_json(path, &without_lone_surrogates(text))?)
                .map_err(invalid)?,
        };
        approvals.forget_socket_token();
        Ok(approvals)
    }

    pub(super) fn parse_strictly(text: &str) -> Option<ApprovalsDocument> {
        serde_json::from_str(text).ok().filter(|it: &ApprovalsDocument| it.version == VERSION)
    }

    pub(super) fn from_json(json: Value) -> Result<Self, String> {
        let mut extras = Extras::default();
        let mut top = object(json, &Place::Top)?;
        // The version comes first, since a newer file may have keys that mean something.
        match top.get("version").and_then(Value::as_f64) {
            Some(version) if version == f64::from(VERSION) => {}
            Some(version) => {
                return Err(format!(
                    "it has version {version}, and this release reads {VERSION}; upgrade chela"
                ));
            }
            None => {
                return Err(format!(
                    r#"it needs "version": {VERSION}, without quotes around the number"#
                ));
            }
        }
        extras.set_aside(&mut top, DOCUMENT_KEYS, Place::Top)?;
        let mut part = |key| top.remove(key).filter(|value| !value.is_null());
        let socket: Option<ApprovalsSocket> =
            part("socket").map(|json| extras.read(json, SOCKET_KEYS, Place::Socket)).transpose()?;
        let defaults: Option<ApprovalDefaults> = part("defaults")
            .map(|json| extras.read(json, DEFAULTS_KEYS, Place::Defaults))
            .transpose()?;
        let agents = part("agents").map(|json| extras.read_agents(json)).transpose()?;
        Ok(Self {
            document: ApprovalsDocument { version: VERSION, socket, defaults, agents },
            extras,
        })
    }

    /// It is a secret of OpenClaw's desktop app, which chela neither uses nor passes on.
    pub(super) fn forget_socket_token(&mut self) {
        if let Some(socket) = &mut self.document.socket {
            socket.token = None;
        }
    }

    pub(super) fn to_text(&self, is_pretty: bool) -> serde_json::Result<String> {
        fn encode(json: &impl serde::Serialize, is_pretty: bool) -> serde_json::Result<String> {
            if is_pretty { serde_json::to_string_pretty(json) } else { serde_json::to_string(json) }
        }
        if self.extras.0.is_empty() {
            return Ok(encode(&self.document, is_pretty)? + "\n");
        }
        let mut json = serde_json::to_value(&self.document)?;
        self.extras.put_back(&mut json);
        Ok(encode(&json, is_pretty)? + "\n")
    }

    /// Names the keys that their author may take for rules.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let places = self.extras.0.iter().filter(|(place, _)| **place != Place::Socket);
        let keys = places.flat_map(|(place, keys)| keys.iter().map(move |key| (place, key)));
        let of_keys = keys.filter(|(_, (key, value))| looks_like_a_rule(key, value)).map(
            |(place, (key, _))| {
                format!(
                    "`{}` in {place} of the approvals document has no effect, here or in OpenClaw; make rules with `chela policy allow`, `deny` and `remove`",
                    excerpt(key)
                )
            },
        );
        let agents = self.document.agents.iter().flat_map(BTreeMap::keys);
        of_keys.chain(agents.filter_map(|id| doubt_about_agent(id)))
    }
}

impl From<ApprovalsDocument> for Approvals {
    fn from(document: ApprovalsDocument) -> Self {
        Self { document, extras: Extras::default() }
    }
}

impl Extras {
    /// Adds the keys of `other` that are not here yet.
    pub fn fill_from(&mut self, other: Self) {
        for (place, keys) in other.0 {
            let own = self.0.entry(place).or_default();
            for (key, value) in keys {
                own.entry(key).or_insert(value);
            }
        }
    }

    /// What the keys and their values take as compact JSON.
    pub fn bytes(&self) -> usize {
        let keys = self.0.values().flatten();
        keys.map(|(key, value)| key.len() + r#""":,"#.len() + value.to_string().len()).sum()
    }

    fn keep(&mut self, place: Place, key: String, value: Value) {
        self.0.entry(place).or_default().insert(key, value);
    }

    fn read<T: DeserializeOwned>(
        &mut self,
        json: Value,
        known: &[&str],
        place: Place,
    ) -> Result<T, String> {
        let mut fields = object(json, &place)?;
        self.set_aside(&mut fields, known, place.clone())?;
        settings::from_json(fields.into()).map_err(|problem| format!("in {place}: {problem}"))
    }

    fn read_agents(&mut self, json: Value) -> Result<BTreeMap<String, AgentApprovals>, String> {
        let mut agents = BTreeMap::new();
        for (id, json) in object(json, &Place::Agents)? {
            if is_remark(&id) && !json.is_object() {
                self.keep(Place::Agents, id, json);
                continue;
            }
            let place = Place::Agent(id.clone());
            let mut fields = object(json, &place)?;
            let allowlist = match fields.remove("allowlist") {
                None | Some(Value::Null) => None,
                Some(Value::Array(entries)) => Some(self.read_entries(&id, entries)?),
                Some(_) => {
                    return Err(format!("in {place}: `allowlist` must be a list in [brackets]"));
                }
            };
            let settings = self.read(fields.into(), AGENT_KEYS, place)?;
            agents.insert(id, AgentApprovals { allowlist, ..settings });
        }
        Ok(agents)
    }

    fn read_entries(
        &mut self,
        agent: &str,
        entries: Vec<Value>,
    ) -> Result<Vec<AllowlistEntry>, String> {
        let mut places = EntryPlaces::of(agent);
        let read = |json| {
            let mut json = match json {
                Value::String(pattern) => serde_json::json!({ "pattern": pattern.trim() }),
                other => other,
            };
            let place = places.next(&json);
            // Only allow-always means anything there. People write "manual" and the like.
            if json["source"].as_str().is_some_and(|source| source != "allow-always") {
                self.keep(place.clone(), "source".into(), json["source"].take());
            }
            self.read(json, ENTRY_KEYS, place)
        };
        entries.into_iter().filter(|json| !json.is_null()).map(read).collect()
    }

    fn set_aside(
        &mut self,
        fields: &mut Object,
        known: &[&str],
        place: Place,
    ) -> Result<(), String> {
        let (own, others): (Object, Object) =
            std::mem::take(fields).into_iter().partition(|(key, _)| known.contains(&key.as_str()));
        *fields = own;
        for (key, value) in others {
            let shown = excerpt(&key);
            if let Some(right) = known.iter().find(|right| is_near_miss(&key, right)) {
                return Err(format!("in {place}: unknown key `{shown}`; did you mean `{right}`?"));
            }
            // To pass over these would allow what their author meant to refuse.
            let is_limit = matches!(
                (key.as_str(), value.as_str()),
                ("security", Some("deny" | "allowlist")) | ("ask", Some("always"))
            );
            if is_limit {
                return Err(format!(
                    "in {place}: `{shown}` belongs under `defaults` or an agent; move it there"
                ));
            }
            self.keep(place.clone(), key, value);
        }
        Ok(())
    }

    fn put_back(&self, json: &mut Value) {
        let fill = |json: &mut Value, place| {
            let Some((fields, keys)) = json.as_object_mut().zip(self.0.get(&place)) else { return };
            for (key, value) in keys {
                fields.entry(key).or_insert_with(|| value.clone());
            }
        };
        for (id, agent) in
            json.get_mut("agents").and_then(Value::as_object_mut).into_iter().flatten()
        {
            let mut places = EntryPlaces::of(id);
            for entry in
                agent.get_mut("allowlist").and_then(Value::as_array_mut).into_iter().flatten()
            {
                let place = places.next(entry);
                fill(entry, place);
            }
            fill(agent, Place::Agent(id.clone()));
        }
        for (key, place) in
            [("socket", Place::Socket), ("defaults", Place::Defaults), ("agents", Place::Agents)]
        {
            if self.0.contains_key(&place)
                && let Some(top) = json.as_object_mut()
            {
                fill(top.entry(key).or_insert_with(|| Object::new().into()), place);
            }
        }
        fill(json, Place::Top);
    }
}

/// Names the entries of one list in a way that survives edits to the others.
struct EntryPlaces {
    agent: Arc<AgentName>,
    seen: HashMap<(String, Option<String>), usize>,
}

impl EntryPlaces {
    fn of(id: &str) -> Self {
        let agent = Arc::new(AgentName { digest: Sha256::digest(id).into(), shown: excerpt(id) });
        Self { agent, seen: HashMap::new() }
    }

    fn next(&mut self, entry: &Value) -> Place {
        let text = |key| entry[key].as_str().map(String::from);
        let (pattern, args) = (text("pattern").unwrap_or_default(), text("argPattern"));
        let nth = *self
            .seen
            .entry((pattern.clone(), args.clone()))
            .and_modify(|nth| *nth += 1)
            .or_default();
        Place::Entry { agent: self.agent.clone(), pattern, args, nth }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Top => f.write_str("the top level"),
            Self::Socket => f.write_str("`socket`"),
            Self::Defaults => f.write_str("`defaults`"),
            Self::Agents => f.write_str("`agents`"),
            Self::Agent(id) => write!(f, "agent `{}`", excerpt(id)),
            Self::Entry { agent, pattern, .. } if pattern.is_empty() => {
                write!(f, "an entry of agent `{}`", agent.shown)
            }
            Self::Entry { agent, pattern, .. } => {
                write!(f, "the entry `{}` of agent `{}`", excerpt(pattern), agent.shown)
            }
        }
    }
}

fn object(json: Value, place: &Place) -> Result<Object, String> {
    match json {
        Value::Object(fields) => Ok(fields),
        _ => Err(format!("{place} must be an object in {{braces}}")),
    }
}

/// Whether the key, or one just inside it, is named as a rule would be.
fn looks_like_a_rule(key: &str, value: &Value) -> bool {
    let is_rule = |key: &str| RULE_WORDS.iter().any(|word| key.to_lowercase().starts_with(word));
    let mut inner = value.as_object().into_iter().flat_map(Object::keys);
    !is_remark(key) && (is_rule(key) || inner.any(|key| is_rule(key)))
}

fn doubt_about_agent(id: &str) -> Option<String> {
    let advice = if id == "defaults" {
        "move `defaults` out of `agents`, to the top level"
    } else if id.contains(char::is_uppercase) {
        "OpenClaw's agents have ids in lower case"
    } else {
        return None;
    };
    Some(format!(
        "the section `{}` of the approvals document holds only for an agent of just that id; {advice}",
        excerpt(id)
    ))
}

/// JSON has no comments, so people write `_comment`, or put such a mark before a key to turn it off.
fn is_remark(key: &str) -> bool {
    key.starts_with(['_', '/', '#', '$'])
}

fn is_near_miss(key: &str, right: &str) -> bool {
    // An entry that loses its argument pattern allows any arguments.
    let is_about_args = right == "argPattern" && key.to_lowercase().starts_with("arg");
    !is_remark(key) && (is_about_args || settings::is_misspelling(key, right))
}

/// JavaScript cuts text between the halves of a character, and writes the half that is left.
fn without_lone_surrogates(text: &str) -> std::borrow::Cow<'_, str> {
    let escapes = r"\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|(\\u[dD][89a-fA-F]\w\w)|\\.";
    let has_any = text.contains("\\ud") || text.contains("\\uD");
    match has_any.then(|| regex_lite::Regex::new(escapes).ok()).flatten() {
        Some(escapes) => escapes.replace_all(text, |found: &regex_lite::Captures| {
            found.get(1).map_or_else(|| found[0].to_owned(), |_| "\\ufffd".into())
        }),
        None => text.into(),
    }
}

#[cfg(test)]
mod tests;
