//! The text of a systemd unit.

use crate::definition::text_of;
use crate::error::{Error, Result};
use crate::template::{fill, one_line};
use crate::{Definition, Role, Scope};

const TEMPLATE: &str = include_str!("../../../../packaging/systemd/chela.service.in");
const GATEWAY_CONFINEMENT: &str =
    include_str!("../../../../packaging/systemd/gateway-confinement.conf");

pub fn render(definition: &Definition) -> Result<String> {
    let command = command_line(definition)?;
    let mut settings = Vec::new();
    if let Some(user) = &definition.user {
        settings.push(format!("User={}", user_name(user)?));
        // The dash lets it start for a user whose home folder does not exist.
        settings.push("WorkingDirectory=-~".into());
    }
    if !definition.groups.is_empty() {
        settings.push(format!("SupplementaryGroups={}", definition.groups.join(" ")));
    }
    for (name, value) in &definition.environment {
        settings.push(format!("Environment={}", quoted(&format!("{name}={value}"))?));
    }
    // A node is not confined, because the commands that it runs would inherit every limit.
    let confinement = match (definition.role, definition.scope, &definition.home) {
        (Role::Gateway, Scope::System, Some(home)) => {
            format!("{GATEWAY_CONFINEMENT}ReadWritePaths={}\n", quoted(text_of(home)?)?)
        }
        (Role::Gateway, ..) => "NoNewPrivileges=yes\nUMask=0077\n".into(),
        (Role::Node, ..) => String::new(),
    };
    let description = match definition.role {
        Role::Node => "chela node for the OpenClaw Gateway protocol",
        Role::Gateway => "chela gateway for the OpenClaw Gateway protocol",
    };
    let target = match definition.scope {
        Scope::User => "default.target",
        Scope::System => "multi-user.target",
    };
    let values = [
        ("record", &*definition.record()?),
        ("description", description),
        ("command", &command),
        ("settings", &settings.join("\n")),
        ("confinement", &confinement),
        ("target", target),
    ];
    Ok(fill(TEMPLATE, &values))
}

fn command_line(definition: &Definition) -> Result<String> {
    let program = text_of(&definition.program)?;
    if cfg!(unix) && program.contains(['"', '\'', '\\']) {
        let why = "systemd starts no program with a quote or a backslash in its path";
        return Err(Error::Unwritable(program.into(), why));
    }
    let mut line = quoted(program)?;
    for argument in definition.command()?.into_iter().skip(1) {
        line.push(' ');
        // systemd expands variables in the arguments, but not in the program's path.
        line.push_str(&quoted(argument)?.replace('$', "$$"));
    }
    Ok(line)
}

fn quoted(word: &str) -> Result<String> {
    let escaped = one_line(word)?.replace('\\', r"\\").replace('"', "\\\"").replace('%', "%%");
    Ok(format!("\"{escaped}\""))
}

/// `User=` knows no quotes.
fn user_name(name: &str) -> Result<String> {
    if name.is_empty() || name.trim() != name || name.ends_with('\\') {
        return Err(Error::Unwritable(name.into(), "it is not a user's name"));
    }
    Ok(one_line(name)?.replace('%', "%%"))
}
