//! The method table, and each method's params and result.

mod approvals;
mod fleet;
mod gateway;
mod history;
mod nodes;
mod pages;
mod pairing;
mod publishing;

pub use approvals::*;
pub use fleet::*;
pub use gateway::*;
pub use history::*;
pub use nodes::*;
pub use pages::*;
pub use pairing::*;
pub use publishing::*;
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::access::Access::{self, Node, Operator};
use crate::access::Scope::{Admin, Approvals, Pairing, Read, Write};
use crate::channel::ChannelTickets;
use crate::commands::approvals::ApprovalsSnapshot;
use crate::commands::files::FolderListing;
pub use crate::no_params::NoParams;

/// The name of the handshake request, which comes before the table applies.
pub const CONNECT: &str = "connect";

/// One row of the method table, as a type.
pub trait Method: 'static {
    const NAME: &'static str;
    const ACCESS: Access;
    type Params: Serialize + DeserializeOwned + JsonSchema + Send + Sync;
    type Result: Serialize + DeserializeOwned + JsonSchema + Send + Sync;
}

/// Something done with a method's types, for a method that is chosen at run time.
pub trait MethodVisitor {
    type Output;
    fn visit<M: Method>(self) -> Self::Output;
}

/// The ability to serve the method `M`. See [`MethodId::dispatch`].
pub trait Serve<M: Method> {
    fn serve(self);
}

/// The type under which a row is served.
macro_rules! served {
    ($row:ident) => { $row };
    ($row:ident $form:ident) => { $form<$row> };
}

macro_rules! method_table {
    ($($(#[$doc:meta])* $row:ident $name:literal ($params:ty) -> $result:ty, $access:expr $(, $form:ident)?;)*) => {
        $(
            $(#[$doc])*
            #[derive(Debug)]
            pub enum $row {}

            impl Method for $row {
                const NAME: &'static str = $name;
                const ACCESS: Access = $access;
                type Params = $params;
                type Result = $result;
            }
        )*

        /// One row of the method table, as a value.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum MethodId { $($row,)* }

        impl MethodId {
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

            pub fn visit<V: MethodVisitor>(self, visitor: V) -> V::Output {
                match self { $(Self::$row => visitor.visit::<$row>(),)* }
            }

            /// Hands a call to `server`. It compiles only if `server` serves every row.
            pub fn dispatch<S>(self, server: S) where $(S: Serve<served!($row $($form)?)>,)* {
                match self { $(Self::$row => Serve::<served!($row $($form)?)>::serve(server),)* }
            }
        }
    };
}

method_table! {
    Health "health" (HealthParams) -> HealthSnapshot, Operator(Read);
    Status "status" (NoParams) -> GatewayStatus, Operator(Read);
    SystemPresence "system-presence" (NoParams) -> Vec<PresenceEntry>, Operator(Read), WholeOrPaged;
    SystemEcho "system.echo" (EchoParams) -> EchoResult, Operator(Read);
    NodeList "node.list" (NoParams) -> NodeListResult, Operator(Read), WholeOrPaged;
    NodeDescribe "node.describe" (NodeIdParams) -> NodeInfo, Operator(Read);
    NodeInvoke "node.invoke" (NodeInvokeParams) -> NodeInvokeReply, Operator(Write);
    /// chela's addition: ends an invoke. Closing the link does not, so that a caller can come back.
    NodeInvokeAbort "node.invoke.abort" (InvokeAbortParams) -> Acknowledged, Operator(Write);
    /// chela's addition: see [`crate::channel`].
    NodeChannelOpen "node.channel.open" (NodeIdParams) -> ChannelTickets, Operator(Write);

    /// chela's addition: who did what on which node.
    HistoryList "history.list" (HistoryParams) -> HistoryPage, Operator(Read);

    DevicePairList "device.pair.list" (NoParams) -> DevicePairListResult, Operator(Pairing), WholeOrPaged;
    DevicePairApprove "device.pair.approve" (RequestIdParams) -> DeviceApproved, Operator(Pairing);
    DevicePairReject "device.pair.reject" (RequestIdParams) -> DeviceRejected, Operator(Pairing);
    DevicePairRemove "device.pair.remove" (DeviceIdParams) -> DeviceRemoved, Operator(Pairing);
    DeviceTokenRotate "device.token.rotate" (TokenRotateParams) -> TokenRotated, Operator(Pairing);
    DeviceTokenRevoke "device.token.revoke" (TokenRevokeParams) -> TokenRevoked, Operator(Pairing);
    NodePairList "node.pair.list" (NoParams) -> NodePairListResult, Operator(Pairing), WholeOrPaged;
    NodePairApprove "node.pair.approve" (RequestIdParams) -> NodeApproved, Operator(Pairing);
    NodePairReject "node.pair.reject" (RequestIdParams) -> NodeRejected, Operator(Pairing);
    NodePairRemove "node.pair.remove" (NodeIdParams) -> NodeRemoved, Operator(Pairing);
    NodeRename "node.rename" (NodeRenameParams) -> NodeRenamed, Operator(Pairing);

    ExecApprovalRequest "exec.approval.request" (ApprovalRequestParams) -> ApprovalStatus, Operator(Approvals);
    ExecApprovalGet "exec.approval.get" (ApprovalIdParams) -> ApprovalDetails, Operator(Approvals);
    ExecApprovalList "exec.approval.list" (NoParams) -> Vec<PendingApproval>, Operator(Approvals);
    ExecApprovalWait "exec.approval.waitDecision" (ApprovalIdParams) -> ApprovalStatus, Operator(Approvals);
    ExecApprovalResolve "exec.approval.resolve" (ApprovalResolveParams) -> Acknowledged, Operator(Approvals);
    /// chela's addition, like the next two: files a request without the right to answer one.
    ExecApprovalAsk "exec.approval.ask" (ApprovalAskParams) -> ApprovalStatus, Operator(Write);
    /// Waits for the decision on the caller's own request.
    ExecApprovalAwait "exec.approval.await" (ApprovalIdParams) -> ApprovalStatus, Operator(Write);
    /// Ends the caller's own request, unless a run has used it.
    ExecApprovalWithdraw "exec.approval.withdraw" (ApprovalIdParams) -> Acknowledged, Operator(Write);

    DevicePairSetupCode "device.pair.setupCode" (SetupCodeParams) -> SetupCodeResult, Operator(Admin);
    NodeApprovalsGet "exec.approvals.node.get" (NodeIdParams) -> ApprovalsSnapshot, Operator(Admin);
    NodeApprovalsSet "exec.approvals.node.set" (NodeApprovalsSetParams) -> ApprovalsSnapshot, Operator(Admin);
    NodeListDir "fs.listDir" (NodeListDirParams) -> FolderListing, Operator(Admin);

    /// chela's addition. Labels decide what a limited login reaches, so only an admin sets them.
    NodeLabelsUpdate "node.labels.update" (LabelsUpdateParams) -> LabelsUpdated, Operator(Admin);
    /// chela's addition: a code for many nodes, or for an operator's own login.
    InvitationCreate "invitation.create" (InvitationParams) -> InvitationCreated, Operator(Admin);
    /// chela's addition.
    InvitationList "invitation.list" (NoParams) -> InvitationListResult, Operator(Admin);
    /// chela's addition.
    InvitationRevoke "invitation.revoke" (InvitationIdParams) -> InvitationInfo, Operator(Admin);
    /// chela's addition.
    OperatorList "operator.list" (NoParams) -> OperatorListResult, Operator(Pairing);

    NodeInvokeResult "node.invoke.result" (InvokeResultParams) -> Acknowledged, Node;
    NodeInvokeProgress "node.invoke.progress" (InvokeProgress) -> Acknowledged, Node;
    NodeEvent "node.event" (NodeEventParams) -> Acknowledged, Node;
    SkillsBins "skills.bins" (NoParams) -> SkillsBinsResult, Node;
    NodeToolsUpdate "node.pluginTools.update" (ToolsUpdateParams) -> ToolsUpdated, Node;
    NodeSkillsUpdate "node.skills.update" (SkillsUpdateParams) -> SkillsUpdated, Node;
}

wire! {
    open struct Acknowledged {
        ok: bool,
        /// Set when the request came too late to matter.
        ignored?: bool,
    }
}
