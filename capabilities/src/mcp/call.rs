//! `mcp.tools.call.v1`.

use std::sync::Arc;

use chela_protocol::commands::mcp::{McpCallParams, McpCallResult, McpToolCall};
use chela_protocol::error::NodeErrorCode as Code;

use super::servers::{Servers, State};
use super::session::Ticket;
use super::settings::McpSettings;
use crate::excerpt::excerpt;
use crate::{Call, CommandError, Handler, Subject};

/// A gateway's key is the model's id for the call, which need not be unique, so none is looked up.
pub(super) struct CallTool {
    pub settings: McpSettings,
    pub servers: Arc<Servers>,
}

impl Handler for CallTool {
    type Command = McpToolCall;

    const MISTAKEN_PARAMS: &[(&str, &str)] =
        &[("args", "`arguments`"), ("input", "`arguments`"), ("params", "`arguments`")];

    async fn run(&self, params: McpCallParams, call: &Call) -> Result<McpCallResult, CommandError> {
        let McpCallParams { server, tool, arguments } = params;
        let what = format!("{}/{}", excerpt(&server), excerpt(&tool));
        call.agent.describe(Subject { what: Some(what), ..Subject::default() });
        let arguments = arguments.map_or("{}".into(), |json| String::from(Box::<str>::from(json)));
        if !arguments.starts_with('{') {
            return Err(CommandError::invalid_request("`arguments` must be a JSON object"));
        }
        let stopped =
            |when| CommandError::new(Code::Cancelled, format!("the call was stopped {when}"));
        let admitted = call.cancel.run_until_cancelled(self.admit(&server, &tool)).await;
        let ticket = admitted.ok_or_else(|| stopped("before the MCP server had it"))??;
        call.agent.begin(&format!("mcp.{server}"))?;
        let answer = call.cancel.run_until_cancelled(ticket.call(tool, arguments)).await;
        let result = answer.ok_or_else(|| stopped("while the MCP server had it"))??;
        if result.is_error == Some(true) {
            call.agent.conclude("the tool reported an error".into());
        }
        Ok(result)
    }
}

impl CallTool {
    /// A raw invoke can name any tool, so what was published proves nothing.
    async fn admit(&self, server: &str, tool: &str) -> Result<Ticket, CommandError> {
        let (shown, rule) = (excerpt(server), format!("mcp.{}", excerpt(server)));
        let unavailable = |why: &str| {
            CommandError::new(Code::McpServerUnavailable, format!("the MCP server {shown} {why}"))
        };
        let unknown = || unavailable("is not among those of this node").by_rule("no such server");
        let no_tool = || {
            let why = format!("the MCP server {shown} offers no tool {} here", excerpt(tool));
            CommandError::new(Code::McpToolUnavailable, why)
        };
        if !self.settings.0.get(server).ok_or_else(unknown)?.allows(tool) {
            return Err(no_tool().by_rule(format!("{rule} filter")));
        }
        let mut state = self.servers.watch(server).ok_or_else(unknown)?;
        let settled = state.wait_for(|state| !matches!(state, State::Starting(_))).await;
        match settled.as_deref() {
            Ok(State::Ready(calls, listing)) if listing.tools.iter().any(|it| it.name == tool) => {
                calls.enter()
            }
            Ok(State::Ready(..)) => Err(no_tool().by_rule("no such tool")),
            Ok(State::Down(failure)) => {
                let why = format!("is down, and is being started again: {failure}");
                Err(unavailable(&why).by_rule("server down"))
            }
            Ok(State::Starting(_)) | Err(_) => Err(unknown()),
        }
    }
}
