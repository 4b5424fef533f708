//! The error of a failed request, and of a failed node command.

use std::collections::BTreeMap;
use std::fmt;

use crate::access::Scope;

open_enum! {
    /// The broad kind of a failed request.
    ErrorCode {
        InvalidRequest = "INVALID_REQUEST",
        NotPaired = "NOT_PAIRED",
        Forbidden = "FORBIDDEN",
        Unavailable = "UNAVAILABLE",
        ApprovalNotFound = "APPROVAL_NOT_FOUND",
    }
}

open_enum! {
    /// The exact cause of a failed request, which is what clients branch on.
    DetailCode {
        PairingRequired = "PAIRING_REQUIRED",
        AuthRequired = "AUTH_REQUIRED",
        AuthTokenMissing = "AUTH_TOKEN_MISSING",
        AuthTokenMismatch = "AUTH_TOKEN_MISMATCH",
        AuthPasswordMissing = "AUTH_PASSWORD_MISSING",
        AuthPasswordMismatch = "AUTH_PASSWORD_MISMATCH",
        AuthDeviceTokenMismatch = "AUTH_DEVICE_TOKEN_MISMATCH",
        AuthBootstrapTokenInvalid = "AUTH_BOOTSTRAP_TOKEN_INVALID",
        AuthScopeMismatch = "AUTH_SCOPE_MISMATCH",
        AuthRateLimited = "AUTH_RATE_LIMITED",
        ProtocolMismatch = "PROTOCOL_MISMATCH",
        MissingScope = "MISSING_SCOPE",
        DeviceIdentityRequired = "DEVICE_IDENTITY_REQUIRED",
        NonceRequired = "DEVICE_AUTH_NONCE_REQUIRED",
        NonceMismatch = "DEVICE_AUTH_NONCE_MISMATCH",
        SignatureInvalid = "DEVICE_AUTH_SIGNATURE_INVALID",
        SignatureExpired = "DEVICE_AUTH_SIGNATURE_EXPIRED",
        DeviceIdMismatch = "DEVICE_AUTH_DEVICE_ID_MISMATCH",
        PublicKeyInvalid = "DEVICE_AUTH_PUBLIC_KEY_INVALID",
        NotConnected = "NOT_CONNECTED",
        /// chela's addition: a stated limit of the gateway. `details.reason` names it.
        LimitExceeded = "LIMIT_EXCEEDED",
        /// chela's addition: the key belongs to another command, or to other params.
        IdempotencyKeyReused = "IDEMPOTENCY_KEY_REUSED",
        /// chela's addition: the request goes beyond the labels that a login is limited to.
        LabelLimit = "LABEL_LIMIT",
        RawCommandMismatch = "RAW_COMMAND_MISMATCH",
        MissingRunId = "MISSING_RUN_ID",
        UnknownApprovalId = "UNKNOWN_APPROVAL_ID",
        ApprovalExpired = "APPROVAL_EXPIRED",
        ApprovalNodeMismatch = "APPROVAL_NODE_MISMATCH",
        ApprovalDeviceMismatch = "APPROVAL_DEVICE_MISMATCH",
        ApprovalRequestMismatch = "APPROVAL_REQUEST_MISMATCH",
        ApprovalEnvMismatch = "APPROVAL_ENV_MISMATCH",
        ApprovalRequired = "APPROVAL_REQUIRED",
    }
}

open_enum! {
    /// Why a node did not carry out a command.
    NodeErrorCode {
        InvalidRequest = "INVALID_REQUEST",
        Unavailable = "UNAVAILABLE",
        Timeout = "TIMEOUT",
        Cancelled = "CANCELLED",
        /// The node has no room for another command now.
        Busy = "NODE_BUSY",
        /// The command had started, and the node does not know how it ended.
        OutcomeUnknown = "OUTCOME_UNKNOWN",
        /// chela's addition: the command's channel could not be joined, or was cut.
        ChannelLost = "CHANNEL_LOST",
        SystemRunDenied = "SYSTEM_RUN_DENIED",
        PayloadTooLarge = "PAYLOAD_TOO_LARGE",
        CameraDisabled = "CAMERA_DISABLED",
        CameraUnavailable = "CAMERA_UNAVAILABLE",
        CameraPermissionRequired = "CAMERA_PERMISSION_REQUIRED",
        MicPermissionRequired = "MIC_PERMISSION_REQUIRED",
        ScreenUnavailable = "SCREEN_UNAVAILABLE",
        ScreenPermissionRequired = "SCREEN_PERMISSION_REQUIRED",
        NotificationsDisabled = "NOTIFICATIONS_DISABLED",
        NotificationsUnavailable = "NOTIFICATIONS_UNAVAILABLE",
        LocationDisabled = "LOCATION_DISABLED",
        LocationPermissionRequired = "LOCATION_PERMISSION_REQUIRED",
        LocationTimeout = "LOCATION_TIMEOUT",
        LocationUnavailable = "LOCATION_UNAVAILABLE",
        McpServerUnavailable = "MCP_SERVER_UNAVAILABLE",
        McpToolUnavailable = "MCP_TOOL_UNAVAILABLE",
        McpToolTimeout = "MCP_TOOL_TIMEOUT",
        McpToolError = "MCP_TOOL_ERROR",
    }
}

wire! {
    /// Why a request failed.
    open struct ErrorShape {
        code: ErrorCode,
        #[serde(default)]
        message: String,
        /// Details of a shape that this release cannot read count as absent.
        #[serde(deserialize_with = "crate::lenient::none_if_unreadable")]
        details?: Box<ErrorDetails>,
        retryable?: bool,
        retry_after_ms?: u64,
    }

    #[derive(Default)]
    open struct ErrorDetails {
        code?: DetailCode,
        reason?: String,
        request_id?: String,
        missing_scope?: Scope,
        expected_protocol?: u32,
        command?: String,
        node_error?: NodeError,
        #[serde(flatten)]
        other: BTreeMap<String, serde_json::Value>,
    }

    /// A node's refusal or failure.
    #[derive(PartialEq)]
    closed struct NodeError {
        code?: NodeErrorCode,
        message?: String,
    }
}

impl ErrorShape {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), details: None, retryable: None, retry_after_ms: None }
    }

    pub fn invalid_request(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::InvalidRequest, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::Unavailable, message)
    }

    /// Sets `details.code`.
    #[must_use]
    pub fn because(mut self, code: DetailCode) -> Self {
        self.details_mut().code = Some(code);
        self
    }

    /// Sets `details.reason`.
    #[must_use]
    pub fn with_reason(mut self, reason: &str) -> Self {
        self.details_mut().reason = Some(reason.to_owned());
        self
    }

    /// Says that the same request may succeed later.
    #[must_use]
    pub fn worth_retrying(mut self) -> Self {
        self.retryable = Some(true);
        self
    }

    pub fn details_mut(&mut self) -> &mut ErrorDetails {
        self.details.get_or_insert_default()
    }

    pub fn detail_code(&self) -> Option<&DetailCode> {
        self.details.as_ref()?.code.as_ref()
    }

    /// The node's own error, when this is the failure of a `node.invoke`.
    pub fn node_error(&self) -> Option<&NodeError> {
        self.details.as_ref()?.node_error.as_ref()
    }
}

impl fmt::Display for ErrorShape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.message.is_empty() { self.code.fmt(f) } else { f.write_str(&self.message) }
    }
}

impl std::error::Error for ErrorShape {}
