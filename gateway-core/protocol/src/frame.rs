//! The three kinds of frame, and their encoding.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::ErrorShape;
use crate::lenient::none_if_unreadable;

/// A received frame. Its body stays unparsed, and borrowed, until the receiver knows the type.
#[derive(Debug)]
pub enum Frame<'a> {
    Request(Request<&'a RawValue>),
    Response(Response<&'a RawValue>),
    Event(Event<&'a RawValue>),
    /// A type that a later protocol added.
    Unknown,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename = "req")]
pub struct Request<P> {
    pub id: String,
    pub method: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub params: Option<P>,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename = "res")]
pub struct Response<P> {
    pub id: String,
    pub ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<P>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<ErrorShape>,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename = "event", rename_all = "camelCase")]
pub struct Event<P> {
    pub event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<P>,
    /// Counted for each connection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state_version: Option<StateVersion>,
}

wire! {
    /// Counters that grow whenever presence or health changes.
    #[derive(Copy, Default, PartialEq)]
    open struct StateVersion {
        presence: u64,
        health: u64,
    }
}

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("the frame is not a JSON object of the protocol: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the frame needs a non-empty `{0}`")]
    Missing(&'static str),
}

/// The fields of all frame types. serde's tagged enums would copy the body to find the tag.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fields<'a> {
    #[serde(rename = "type")]
    kind: FrameKind,
    id: Option<String>,
    method: Option<String>,
    event: Option<String>,
    ok: Option<bool>,
    #[serde(borrow)]
    params: Option<&'a RawValue>,
    #[serde(borrow)]
    payload: Option<&'a RawValue>,
    error: Option<ErrorShape>,
    #[serde(default, deserialize_with = "none_if_unreadable")]
    seq: Option<u64>,
    #[serde(default, deserialize_with = "none_if_unreadable")]
    state_version: Option<StateVersion>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum FrameKind {
    Req,
    Res,
    Event,
    #[serde(other)]
    Unknown,
}

impl<'a> Frame<'a> {
    pub fn parse(text: &'a str) -> Result<Self, FrameError> {
        let fields: Fields<'a> = from_object(text)?;
        Ok(match fields.kind {
            FrameKind::Req => Self::Request(Request {
                id: required(fields.id, "id")?,
                method: required(fields.method, "method")?,
                params: fields.params,
            }),
            FrameKind::Res => Self::Response(Response {
                id: required(fields.id, "id")?,
                ok: fields.ok.ok_or(FrameError::Missing("ok"))?,
                payload: fields.payload,
                error: fields.error,
            }),
            FrameKind::Event => Self::Event(Event {
                event: required(fields.event, "event")?,
                payload: fields.payload,
                seq: fields.seq,
                state_version: fields.state_version,
            }),
            FrameKind::Unknown => Self::Unknown,
        })
    }
}

impl<'a> Request<&'a RawValue> {
    /// Reads a frame as a server does; `None` is another type of frame. The fields of those types
    /// are skipped, since reading them can take far more memory than their text.
    pub fn parse(text: &'a str) -> Result<Option<Self>, FrameError> {
        #[derive(Deserialize)]
        struct RequestFields<'a> {
            #[serde(rename = "type")]
            kind: FrameKind,
            id: Option<String>,
            method: Option<String>,
            #[serde(borrow)]
            params: Option<&'a RawValue>,
        }
        let RequestFields { kind: FrameKind::Req, id, method, params } = from_object(text)? else {
            return Ok(None);
        };
        Ok(Some(Self { id: required(id, "id")?, method: required(method, "method")?, params }))
    }
}

fn required(value: Option<String>, name: &'static str) -> Result<String, FrameError> {
    value.filter(|text| !text.is_empty()).ok_or(FrameError::Missing(name))
}

/// serde would also fill a struct from an array, by position.
fn from_object<'a, T: Deserialize<'a>>(text: &'a str) -> serde_json::Result<T> {
    if !text.trim_start().starts_with('{') {
        return Err(serde::de::Error::custom("expected an object"));
    }
    serde_json::from_str(text)
}

impl<P> Response<P> {
    pub fn new(id: String, outcome: Result<P, ErrorShape>) -> Self {
        match outcome {
            Ok(payload) => Self { id, ok: true, payload: Some(payload), error: None },
            Err(error) => Self { id, ok: false, payload: None, error: Some(error) },
        }
    }

    pub fn into_outcome(self) -> Result<Option<P>, ErrorShape> {
        if self.ok {
            return Ok(self.payload);
        }
        Err(self.error.unwrap_or_else(|| ErrorShape::unavailable("refused without a reason")))
    }
}

/// Params or a payload that do not have the expected shape. The text names the field.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct ShapeError(String);

/// Longer messages quote the sender's value, which may be as large as a frame.
const MAX_SHAPE_ERROR_CHARS: usize = 400;

/// Reads params or a payload. An absent or null body counts as `{}`.
pub fn decode<'a, T: Deserialize<'a>>(body: Option<&'a str>) -> Result<T, ShapeError> {
    let text = body.filter(|text| *text != "null").unwrap_or("{}");
    serde_json::from_str(text).map_err(|plain| {
        // Tracking the path costs time, so only a failure pays for it.
        let mut reader = serde_json::Deserializer::from_str(text);
        let path = serde_path_to_error::deserialize::<_, T>(&mut reader)
            .err()
            .map(|error| error.path().to_string())
            .filter(|path| path != ".");
        let cause = plain.to_string();
        let cause = cause.rsplit_once(" at line ").map_or(&*cause, |(cause, _)| cause);
        let message = match path {
            Some(path) => format!("at `{path}`: {cause}"),
            None => cause.to_owned(),
        };
        ShapeError(message.chars().take(MAX_SHAPE_ERROR_CHARS).collect())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::system::RunParams;
    use crate::events::InvokeRequest;
    use crate::methods::NodeInvokeParams;

    #[test]
    fn unknown_frame_types_and_keys_are_kept() {
        assert!(matches!(Frame::parse(r#"{"type":"stream","x":1}"#), Ok(Frame::Unknown)));
        let frame = Frame::parse(r#"{"type":"event","event":"new","extra":[],"seq":"x"}"#);
        assert!(matches!(frame, Ok(Frame::Event(event)) if event.event == "new"));
    }

    #[test]
    fn frames_without_their_names_are_refused() {
        for text in [r#"{"type":"req","id":"","method":"m"}"#, r#"{"type":"res","id":"1"}"#] {
            assert!(matches!(Frame::parse(text), Err(FrameError::Missing(_))), "{text}");
        }
        assert!(Frame::parse(r#"["req","1","health",null,null,null,null,null]"#).is_err());
    }

    #[test]
    fn an_error_with_odd_details_still_reaches_the_caller() {
        let text = r#"{"type":"res","id":"1","ok":false,"error":{"code":"X","message":"m","details":[1]}}"#;
        let Ok(Frame::Response(response)) = Frame::parse(text) else { panic!("not a response") };
        assert_eq!(response.into_outcome().unwrap_err().message, "m");
    }

    #[test]
    fn a_response_encodes_with_its_tag_and_no_nulls() {
        let text = serde_json::to_string(&Response::new("7".into(), Ok(1))).unwrap();
        assert_eq!(text, r#"{"type":"res","id":"7","ok":true,"payload":1}"#);
    }

    #[test]
    fn a_timeout_may_be_any_number() {
        let cases = [
            ("1500", Some(1500)),
            ("1100.0000000000002", Some(1101)),
            ("0.2", Some(1)),
            ("0", Some(0)),
            ("-0.5", Some(0)),
            ("-1000", Some(0)),
            ("1e30", Some(u64::MAX)),
            ("null", None),
        ];
        for (number, expected) in cases {
            let with = |fields: &str| format!(r#"{{{fields},"timeoutMs":{number}}}"#);
            let run = with(r#""command":["a"]"#);
            let request = with(r#""id":"1","nodeId":"n","command":"c""#);
            let invoke = with(r#""nodeId":"n","command":"c","idempotencyKey":"k""#);
            let read = [
                decode::<RunParams>(Some(&run)).unwrap().timeout_ms,
                decode::<InvokeRequest>(Some(&request)).unwrap().timeout_ms,
                decode::<NodeInvokeParams>(Some(&invoke)).unwrap().timeout_ms,
            ];
            assert_eq!(read, [expected; 3], "{number}");
        }
    }

    #[test]
    fn bad_params_name_the_field() {
        let message = |text| decode::<NodeInvokeParams>(Some(text)).unwrap_err().to_string();
        assert!(message(r#"{"timeoutMs":"soon"}"#).starts_with("at `timeoutMs`: invalid type"));
        assert!(message(r#"{"nodeId":"n","command":"c"}"#).contains("`idempotencyKey`"));
        assert!(message(r#"{"nodeID":"n"}"#).contains("unknown field `nodeID`"));
    }
}
