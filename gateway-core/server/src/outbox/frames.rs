//! The frames that the gateway sends.

use bytes::Bytes;
use chela_protocol::error::ErrorShape;
use chela_protocol::events::EventKind;
use chela_protocol::frame::StateVersion;

use crate::{json, limits};

/// The answer to a request: its payload as JSON, or its error.
pub type Outcome = Result<Bytes, ErrorShape>;

/// A frame whose text is `head`, `body` and a closing brace. Receivers share the body.
pub struct Outgoing {
    pub head: String,
    pub body: Bytes,
}

impl Outgoing {
    pub fn response(id: &str, outcome: Outcome) -> Self {
        let (rest, body) = match outcome {
            Ok(payload) => (r#""ok":true,"payload":"#, payload),
            Err(error) => (r#""ok":false,"error":"#, json::encode(&error)),
        };
        let head = format!(r#"{{"type":"res","id":{},{rest}"#, serde_json::Value::from(id));
        Self { head, body }
    }

    pub fn event(event: &EncodedEvent, seq: Option<u64>) -> Self {
        let seq = seq.map(|seq| format!(r#""seq":{seq},"#)).unwrap_or_default();
        let version = event.state_version.map(|StateVersion { presence, health }| {
            format!(r#""stateVersion":{{"presence":{presence},"health":{health}}},"#)
        });
        let (name, version) = (event.name, version.unwrap_or_default());
        let head = format!(r#"{{"type":"event","event":"{name}",{seq}{version}"payload":"#);
        Self { head, body: event.payload.clone() }
    }

    pub fn text_len(&self) -> usize {
        self.head.len() + self.body.len() + 1
    }
}

/// An event that is serialised once, however many receive it.
pub struct EncodedEvent {
    name: &'static str,
    pub payload: Bytes,
    pub state_version: Option<StateVersion>,
}

impl EncodedEvent {
    pub fn new<E: EventKind>(payload: &E::Payload) -> Self {
        Self::extended::<E>(payload)
    }

    /// For a payload that another gateway has encoded.
    pub fn relayed<E: EventKind>(payload: Bytes) -> Self {
        Self { name: E::NAME, payload, state_version: None }
    }

    /// For a payload that has the event's own fields, and more.
    pub fn extended<E: EventKind>(payload: &impl serde::Serialize) -> Self {
        Self { name: E::NAME, payload: json::encode(payload), state_version: None }
    }
}

/// A WebSocket close frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Close {
    pub code: u16,
    pub reason: String,
}

impl Close {
    pub const NORMAL: u16 = 1000;
    pub const PROTOCOL: u16 = 1002;
    pub const NOT_TEXT: u16 = 1003;
    pub const NOT_UTF8: u16 = 1007;
    pub const POLICY: u16 = 1008;
    pub const TOO_BIG: u16 = 1009;
    pub const RESTARTING: u16 = 1012;
    pub const TRY_LATER: u16 = 1013;
    pub const SILENT: u16 = 4000;
    pub const REPLACED: u16 = 4001;

    pub fn new(code: u16, reason: &str) -> Self {
        // A control frame holds 125 bytes, and the code takes two.
        Self { code, reason: limits::clipped(reason, 123).to_owned() }
    }
}
