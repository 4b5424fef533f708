//! Advice for a command that the gateway does not pass on.

use chela_protocol::connect::HelloOk;
use chela_protocol::error::ErrorShape;
use chela_protocol::methods::NodeInfo;

use crate::Error;
use crate::lookup::{label, runs_chela, short_id};
use crate::session::is_chela;

/// Names the setting or the step that would let `command` through, if that is why it was refused.
pub(crate) fn explain(
    refusal: &ErrorShape,
    hello: &HelloOk,
    node: &NodeInfo,
    command: &str,
) -> Option<Error> {
    if !refusal.message.starts_with("node command not allowed") {
        return None;
    }
    let reason = refusal.details.as_ref().and_then(|details| details.reason.as_deref());
    let name = label(node);
    let command = chela_protocol::channel::base_command(command).unwrap_or(command);
    let waits = node.pending_declared_commands.iter().flatten().any(|waiting| waiting == command);
    let (cause, next_step) = if reason == Some("command not allowlisted") {
        let (allow, deny) = match hello.protocol {
            4.. => ("commands.allow", "commands.deny"),
            _ => ("allowCommands", "denyCommands"),
        };
        let (cause, setting) = if is_chela(hello) {
            // It knows which of its settings is at fault, and says so.
            (refusal.to_string(), String::new())
        } else {
            (
                format!("the gateway's command list blocks {command}"),
                format!(
                    "in openclaw.json, add \"{command}\" to gateway.nodes.{allow} and keep it out of gateway.nodes.{deny}; "
                ),
            )
        };
        (cause, format!("{setting}once the node has reconnected, see `chela pending`"))
    } else if reason == Some("command not approved") && !waits {
        // chela's gateway files no request for these of OpenClaw's node, which puts no limit on them.
        if has_own_table(command) && !runs_chela(node) {
            (
                format!("{command} is not approved on {name}, which is not chela's node"),
                format!(
                    "the gateway needs `--allow-commands {command}` for that; once the node has reconnected, see `chela pending`"
                ),
            )
        } else {
            (refusal.to_string(), "`chela pending` lists what waits".into())
        }
    } else if waits {
        (
            format!("{command} on {name} waits for approval"),
            format!("run `chela approve {}`", short_id(&node.node_id)),
        )
    } else {
        (format!("{name} does not offer {command}"), how_to_offer(command, node))
    };
    Some(Error::NotAllowed { cause, next_step })
}

fn how_to_offer(command: &str, node: &NodeInfo) -> String {
    let family = command.split('.').next().unwrap_or_default();
    let flag = |flag: &str| format!("its owner can turn that on with `chela run {flag}`");
    let table = |what: &str| format!("its owner can {what} in config.toml, and restart it");
    let step = match family {
        _ if (has_own_table(command) || family == "computer") && is_first_release(node) => {
            "it runs chela 0.1.0, and its owner must upgrade it first".into()
        }
        _ if has_own_table(command) && !runs_chela(node) => {
            "its owner may be able to turn that on".into()
        }
        "file" if command == "file.write" => table("list a folder in `write` under [files]"),
        "file" | "dir" | "fs" => table("list a folder in `read` under [files]"),
        "mcp" => table("add an [mcp.NAME] table"),
        "camera" | "screen" | "location" => flag(&format!("--enable {family}")),
        "computer" => flag("--enable screen,input"),
        _ => flag("--exec ask"),
    };
    format!("{step}; then see `chela pending`")
}

/// Whether a table in config.toml turns it on, and not a flag.
fn has_own_table(command: &str) -> bool {
    ["file.", "dir.", "fs.", "mcp."].iter().any(|family| command.starts_with(family))
}

fn is_first_release(node: &NodeInfo) -> bool {
    node.version.as_deref() == Some("chela/0.1.0") && node.channels != Some(true)
}
