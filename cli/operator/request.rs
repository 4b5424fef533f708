//! How a request that waits for approval is shown.

use std::fmt::Write;

use chela_host::clock::now_ms;
use chela_operator::nodes::short_id;
use chela_operator::pending::{self, Request};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::system::SystemRun;
use chela_protocol::methods::{ApprovalSubject, NodeInfo};

use super::show::{
    self, actor, age, command_gist, list, name, node, optional, planned, span, with_gist,
};

/// Who asks, from where, and all that a yes would grant. `nodes` supplies names.
pub fn card(request: &Request, nodes: &[NodeInfo]) -> String {
    let (what, mut fields) = match request {
        Request::Device(device) => {
            let mut grants = format!("role {}", list(pending::roles(device)));
            if !device.scopes.is_empty() {
                let _ = write!(grants, ", with the scopes {}", list(&device.scopes));
            }
            let fields = vec![
                ("name", optional(device.display_name.as_ref())),
                ("fingerprint", device.device_id.clone()),
                ("address", optional(device.remote_ip.as_ref())),
                ("platform", optional(device.platform.as_ref())),
                ("grants", grants),
            ];
            let is_known = device.is_repair == Some(true);
            (
                if is_known { "a known device asks to be paired again" } else { "a new device" },
                fields,
            )
        }
        Request::Commands(node) => {
            let fields = vec![
                ("name", optional(node.display_name.as_ref())),
                ("fingerprint", node.node_id.clone()),
                ("address", optional(node.remote_ip.as_ref())),
                ("platform", optional(node.platform.as_ref())),
                ("grants", list(&node.commands)),
                ("caps", list(&node.caps)),
                (
                    "permissions",
                    list(
                        node.permissions
                            .iter()
                            .flatten()
                            .filter(|(_, held)| **held)
                            .map(|(name, _)| name),
                    ),
                ),
            ];
            ("a node's commands", fields)
        }
        Request::Exec(approval) => {
            let asked = &approval.request;
            let target = nodes.iter().find(|node| Some(&node.node_id) == asked.node_id.as_ref());
            let cwd = asked.system_run_plan.as_ref().map_or(&asked.cwd, |plan| &plan.cwd);
            let fields = [
                ("on", target.map(node).or_else(|| asked.host.clone())),
                ("fingerprint", asked.node_id.clone()),
                ("address", target.and_then(|node| node.remote_ip.clone())),
                ("asked by", asked.asked_by.as_ref().map(actor)),
                ("agent", asked.agent_id.as_deref().map(name)),
                ("folder", cwd.clone()),
                ("sets", asked.env_keys.as_ref().filter(|keys| !keys.is_empty()).map(list)),
                ("runs", Some(subject(asked))),
                ("expires in", Some(span(approval.expires_at_ms.saturating_sub(now_ms())))),
            ];
            let known = fields.into_iter().filter_map(|(label, value)| Some((label, value?)));
            ("a command", known.collect())
        }
    };
    fields.push(("waiting", age(request.created_at_ms())));
    with_gist(show::card(&format!("{}  {what}", request.id()), fields), &gist(request))
}

/// All but the start of a command is in words that the asker cannot choose.
fn gist(request: &Request) -> String {
    match request {
        Request::Device(device) => {
            let known = Scope::ALL.into_iter().filter(|scope| device.scopes.contains(scope));
            let (id, roles) = (name(short_id(&device.device_id)), list(pending::roles(device)));
            format!(
                "{id} gets the role {roles} and {} scopes, among them {}",
                device.scopes.len(),
                list(known)
            )
        }
        Request::Commands(node) => {
            let has_shell = node.commands.iter().any(|command| command == SystemRun::NAME);
            let shell = if has_shell { "with" } else { "without" };
            let id = name(short_id(&node.node_id));
            format!("{id} offers {} commands, {shell} {}", node.commands.len(), SystemRun::NAME)
        }
        Request::Exec(approval) => command_gist(&subject(&approval.request)),
    }
}

/// What would run. The plan comes first, since that is what an approval is bound to.
pub fn subject(subject: &ApprovalSubject) -> String {
    let planned = subject.system_run_plan.as_ref().map(planned);
    planned.unwrap_or_else(|| subject.command.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_cannot_hide_what_a_card_grants() {
        let forged = format!("{}grants  operator.read", " \u{2800}".repeat(100));
        let mut scopes = vec![Scope::Admin];
        scopes.extend(std::iter::repeat_n(Scope::from(forged.as_str()), 40));
        let device = chela_protocol::methods::DeviceRequest { scopes, ..Default::default() };
        let shown = card(&Request::Device(Box::new(device)), &[]);
        assert!(shown.contains("operator.admin,<201 blanks>grants"), "{shown}");
        assert!(shown.ends_with("41 scopes, among them operator.admin"), "{shown}");
    }
}
