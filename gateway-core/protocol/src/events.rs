//! The event table, and each event's payload.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::access::Access::{self, Anyone, Node, Operator};
use crate::access::Scope::{Approvals, Pairing, Read, Write};
use crate::commands::device::HostStats;
use crate::commands::system::ApprovalDecision;
use crate::methods::{
    ApprovalSubject, DeviceRequest, HealthSnapshot, NodeRequest, PendingApproval, PresenceEntry,
};

/// The cap with which an operator asks for the output of its invokes as it comes.
pub const INVOKE_OUTPUT_CAP: &str = "invoke-output";
/// The cap with which an operator asks for [`PresenceChanged`] in place of whole lists.
pub const PRESENCE_CHANGES_CAP: &str = "presence-changes";
/// The cap with which an operator declines presence in any form, `health` and `node.hostStats`.
pub const QUIET_CAP: &str = "quiet";

/// One row of the event table, as a type.
pub trait EventKind: 'static {
    const NAME: &'static str;
    const ACCESS: Access;
    type Payload: Serialize + DeserializeOwned + JsonSchema + Send + Sync;
}

/// Something done with an event's type, for an event that is chosen at run time.
pub trait EventVisitor {
    type Output;
    fn visit<E: EventKind>(self) -> Self::Output;
}

macro_rules! event_table {
    ($($(#[$doc:meta])* $row:ident $name:literal $payload:ty, $access:expr;)*) => {
        $(
            $(#[$doc])*
            #[derive(Debug)]
            pub enum $row {}

            impl EventKind for $row {
                const NAME: &'static str = $name;
                const ACCESS: Access = $access;
                type Payload = $payload;
            }
        )*

        /// One row of the event table, as a value.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum EventId { $($row,)* }

        impl EventId {
            pub const ALL: &[Self] = &[$(Self::$row),*];

            pub fn from_name(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$row),)* _ => None }
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$row => $name,)* }
            }

            pub fn access(self) -> Access {
                match self { $(Self::$row => $row::ACCESS,)* }
            }

            pub fn visit<V: EventVisitor>(self, visitor: V) -> V::Output {
                match self { $(Self::$row => visitor.visit::<$row>(),)* }
            }
        }
    };
}

event_table! {
    ConnectChallenge "connect.challenge" Challenge, Anyone;
    Tick "tick" TickPayload, Anyone;
    Shutdown "shutdown" ShutdownNotice, Anyone;
    Presence "presence" PresenceList, Operator(Read);
    HealthChanged "health" HealthSnapshot, Operator(Read);
    NodeHostStats "node.hostStats" NodeHostStatsPayload, Operator(Read);
    DevicePairRequested "device.pair.requested" DeviceRequest, Operator(Pairing);
    DevicePairResolved "device.pair.resolved" DeviceResolution, Operator(Pairing);
    /// Also sent to the node that it is about, right after `hello-ok`.
    NodePairRequested "node.pair.requested" NodeRequest, Operator(Pairing);
    /// Also sent to the node that it is about.
    NodePairResolved "node.pair.resolved" NodeResolution, Operator(Pairing);
    ExecApprovalRequested "exec.approval.requested" PendingApproval, Operator(Approvals);
    ExecApprovalResolved "exec.approval.resolved" ApprovalResolution, Operator(Approvals);
    /// chela's addition: a node's progress, relayed to a caller that declared [`INVOKE_OUTPUT_CAP`].
    NodeInvokeOutput "node.invoke.output" InvokeOutput, Operator(Write);
    NodeInvokeRequest "node.invoke.request" InvokeRequest, Node;
    NodeInvokeCancel "node.invoke.cancel" InvokeCancel, Node;
    /// chela's addition, for an operator that declared [`PRESENCE_CHANGES_CAP`].
    PresenceChanged "presence.changes" PresenceChanges, Operator(Read);
}

open_enum! {
    /// How a pairing request ended.
    PairingDecision {
        Approved = "approved",
        Rejected = "rejected",
        Expired = "expired",
    }
}

wire! {
    open struct Challenge {
        nonce: String,
        ts: u64,
    }

    open struct TickPayload {
        ts: u64,
    }

    open struct ShutdownNotice {
        reason: String,
        restart_expected_ms?: u64,
    }

    open struct PresenceList {
        presence: Vec<PresenceEntry>,
    }

    #[derive(Default)]
    open struct PresenceChanges {
        /// Those that came or changed, by the keys that a page of `system-presence` has.
        rows: BTreeMap<String, PresenceEntry>,
        /// The keys of those that went. One may have come and gone since the last event.
        went: Vec<String>,
        /// Set when changes were left out. List `system-presence` anew.
        missed?: bool,
    }

    open struct NodeHostStatsPayload {
        node_id: String,
        host_stats: HostStats,
    }

    open struct DeviceResolution {
        request_id: String,
        device_id: String,
        decision: PairingDecision,
        ts: u64,
    }

    open struct NodeResolution {
        request_id: String,
        node_id: String,
        decision: PairingDecision,
        ts: u64,
    }

    open struct ApprovalResolution {
        id: String,
        decision?: ApprovalDecision,
        resolved_by?: String,
        ts: u64,
        request?: ApprovalSubject,
    }

    open struct InvokeRequest {
        id: String,
        node_id: String,
        command: String,
        #[serde(rename = "paramsJSON")]
        params_json?: String,
        /// The time that remains. Absent or 0 means no deadline.
        #[serde(deserialize_with = "crate::lenient::whole_millis")]
        timeout_ms?: u64,
        idempotency_key?: String,
        session_key?: String,
    }

    open struct InvokeOutput {
        node_id: String,
        idempotency_key: String,
        seq: u64,
        chunk: String,
    }

    open struct InvokeCancel {
        invoke_id: String,
        node_id: String,
    }
}
