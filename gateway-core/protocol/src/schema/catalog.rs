//! The schema of every row of the tables, which both outputs are written from.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use crate::access::Access;
use crate::channel::{ChannelJoinParams, JOIN};
use crate::commands::{
    Command, approvals, copy, device, files, jobs, location, mcp, media, system,
};
use crate::connect::{ConnectParams, HelloOk};
use crate::error::ErrorShape;
use crate::events::{EventId, EventKind, EventVisitor};
use crate::frame::{self, StateVersion};
use crate::methods::{self, Acknowledged, CONNECT, Method, MethodId, MethodVisitor, Paged};
use crate::setup_code::SetupCode;

/// A method, or a node's command.
#[derive(Clone)]
pub struct Call {
    pub name: &'static str,
    pub access: Access,
    pub params: Value,
    pub needs_params: bool,
    pub result: Value,
}

pub struct Event {
    pub name: &'static str,
    pub access: Access,
    pub payload: Value,
}

pub struct Catalog {
    pub methods: Vec<Call>,
    /// The second form of those methods that can answer in pages.
    pub pages: Vec<Call>,
    pub events: Vec<Event>,
    pub commands: Vec<Call>,
    /// Sorted by name, as is each object inside.
    pub definitions: Map<String, Value>,
}

impl Catalog {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(drop_format));
        let types = &mut settings.into_generator();
        let mut methods = vec![
            call::<ConnectParams, HelloOk>(types, CONNECT, Access::Anyone),
            call::<ChannelJoinParams, Acknowledged>(types, JOIN, Access::Anyone),
        ];
        methods.extend(MethodId::ALL.iter().map(|id| id.visit(Describe(types))));
        let pages = vec![
            page::<methods::SystemPresence>(types),
            page::<methods::NodeList>(types),
            page::<methods::DevicePairList>(types),
            page::<methods::NodePairList>(types),
        ];
        let events = EventId::ALL.iter().map(|id| id.visit(Describe(types))).collect();
        let commands = vec![
            command::<system::SystemRun>(types),
            command::<system::SystemRunAppraise>(types),
            command::<system::SystemWhich>(types),
            command::<jobs::JobAttach>(types),
            command::<jobs::JobList>(types),
            command::<jobs::JobCancel>(types),
            command::<approvals::ExecApprovalsGet>(types),
            command::<approvals::ExecApprovalsSet>(types),
            command::<media::CameraList>(types),
            command::<media::CameraSnap>(types),
            command::<media::CameraClip>(types),
            command::<media::ScreenSnapshot>(types),
            command::<media::ScreenRecord>(types),
            command::<files::FileFetch>(types),
            command::<files::FileWrite>(types),
            command::<files::FileStat>(types),
            command::<files::DirList>(types),
            command::<files::DirFetch>(types),
            command::<files::FsListDir>(types),
            command::<copy::CopySend>(types),
            command::<copy::CopyReceive>(types),
            command::<crate::commands::computer::ComputerAct>(types),
            command::<location::LocationGet>(types),
            command::<mcp::McpToolCall>(types),
            command::<device::DeviceInfo>(types),
            command::<device::DeviceStatus>(types),
            command::<device::SystemNotify>(types),
        ];
        // These travel inside strings, where no table names them.
        types.subschema_for::<system::RunOutput>();
        types.subschema_for::<SetupCode>();
        types.subschema_for::<crate::origin::InvokeOrigin>();
        types.subschema_for::<device::NodeSettings>();
        let frames = frames(types);
        let mut definitions = types.take_definitions(true);
        definitions.extend(frames.map(|(name, schema)| (name.to_owned(), schema)));
        // Another crate may turn on serde_json's `preserve_order`, which must not change the output.
        definitions.sort_keys();
        definitions.values_mut().for_each(Value::sort_all_objects);
        Self { methods, pages, events, commands, definitions }
    }
}

/// Formats such as `uint64` are Rust's, and strict validators refuse them.
fn drop_format(schema: &mut Schema) {
    schema.remove("format");
}

fn frames(types: &mut SchemaGenerator) -> [(&'static str, Value); 3] {
    let name = json!({ "type": "string", "minLength": 1 });
    let tag = |kind| json!({ "type": "string", "const": kind });
    let request = json!({
        "type": "object",
        "properties": { "type": tag("req"), "id": name, "method": name, "params": true },
        "required": ["type", "id", "method"],
    });
    let response = json!({
        "description": "Answers the request with the same id. Answers may come in any order.",
        "type": "object",
        "properties": {
            "type": tag("res"),
            "id": name,
            "ok": { "type": "boolean" },
            "payload": true,
            "error": types.subschema_for::<ErrorShape>(),
        },
        "required": ["type", "id", "ok"],
    });
    let event = json!({
        "type": "object",
        "properties": {
            "type": tag("event"),
            "event": name,
            "payload": true,
            "seq": { "type": "integer", "minimum": 0 },
            "stateVersion": types.subschema_for::<StateVersion>(),
        },
        "required": ["type", "event"],
    });
    [("RequestFrame", request), ("ResponseFrame", response), ("EventFrame", event)]
}

fn call<P: JsonSchema + serde::de::DeserializeOwned, R: JsonSchema>(
    types: &mut SchemaGenerator,
    name: &'static str,
    access: Access,
) -> Call {
    let (params, result) = (types.subschema_for::<P>().into(), types.subschema_for::<R>().into());
    Call { name, access, params, needs_params: frame::decode::<P>(None).is_err(), result }
}

fn command<C: Command<Params: JsonSchema, Result: JsonSchema>>(
    types: &mut SchemaGenerator,
) -> Call {
    call::<C::Params, C::Result>(types, C::NAME, Access::Anyone)
}

fn page<M: methods::Listing>(types: &mut SchemaGenerator) -> Call {
    MethodVisitor::visit::<Paged<M>>(Describe(types))
}

struct Describe<'a>(&'a mut SchemaGenerator);

impl MethodVisitor for Describe<'_> {
    type Output = Call;

    fn visit<M: Method>(self) -> Call {
        call::<M::Params, M::Result>(self.0, M::NAME, M::ACCESS)
    }
}

impl EventVisitor for Describe<'_> {
    type Output = Event;

    fn visit<E: EventKind>(self) -> Event {
        let payload = self.0.subschema_for::<E::Payload>().into();
        Event { name: E::NAME, access: E::ACCESS, payload }
    }
}
