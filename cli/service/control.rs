use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{bail, ensure};
use chela_host::Home;
use chela_service::{AppState, Choices, Definition, Kind, Role, Scope, Service, State};
use serde::Serialize;

use super::{command_line, shown};
use crate::home::{HomeChoice, SUDO, role_flag};
use crate::output::{print_fields, print_json, printable};

/// As `systemctl status` has them.
const EXIT_NOT_RUNNING: u8 = 3;
const EXIT_NOT_INSTALLED: u8 = 4;

#[derive(clap::Args)]
pub struct LogArgs {
    /// How many of the last lines to show
    #[arg(long, short = 'n', default_value_t = 50)]
    lines: u32,
    /// Go on showing new lines
    #[arg(long, short)]
    follow: bool,
    /// Print each line as a JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Status {
    installed: bool,
    manager: Kind,
    scope: Scope,
    file: PathBuf,
    home: PathBuf,
    user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    app: Option<AppState>,
    #[serde(flatten)]
    state: State,
}

fn find(role: Role) -> anyhow::Result<Option<(Service, Definition)>> {
    Service::of_caller(role)?;
    Ok(Service::find(role)?)
}

fn not_installed(role: Role) -> String {
    let whose = match Scope::of_caller() {
        Scope::System if cfg!(unix) => {
            "no system service is installed (a user's own shows only without sudo)"
        }
        _ => "no service is installed",
    };
    format!("{whose}; install one with `chela service install{}`", role_flag(role))
}

/// The installed service, if the caller may do `action` to it.
fn controlled(role: Role, action: &str) -> anyhow::Result<Service> {
    let Some((service, _)) = find(role)? else { bail!(not_installed(role)) };
    let as_root = command_line(service, action);
    let place = if cfg!(windows) { format!(" in {SUDO}") } else { String::new() };
    let is_allowed = service.scope == Scope::User || Scope::of_caller() == Scope::System;
    ensure!(is_allowed, "this is a system service; run `{as_root}`{place}");
    Ok(service)
}

pub fn start(role: Role) -> anyhow::Result<()> {
    let service = controlled(role, "start")?;
    if service.has_app() && !service.state()?.running {
        super::app::renew(service);
    }
    service.start()?;
    note!("started");
    Ok(())
}

pub fn stop(role: Role) -> anyhow::Result<()> {
    controlled(role, "stop")?.stop()?;
    note!("stopped");
    Ok(())
}

pub fn restart(role: Role) -> anyhow::Result<()> {
    let service = controlled(role, "restart")?;
    let is_renewed = super::app::renew(service);
    match service.restart() {
        // launchd can hold a job to the signature that it was loaded with.
        Err(_) if is_renewed => service.stop().and_then(|()| service.start())?,
        outcome => outcome?,
    }
    note!("restarted");
    Ok(())
}

pub fn uninstall(role: Role, purge: bool, home: &HomeChoice) -> anyhow::Result<()> {
    let service = Service::of_caller(role)?;
    let named = home.named.as_ref().map(Home::at);
    let installed = find(role)?.map(|(_, definition)| definition.home()).transpose()?;
    let home = match (installed, named) {
        (Some(its_home), Some(named)) if its_home != named => {
            note!("the installed service stays, since its home is {}", shown(its_home.state_dir()));
            named
        }
        (Some(its_home), _) => {
            controlled(role, "uninstall")?.uninstall()?;
            note!("stopped and removed the service");
            its_home
        }
        (None, _) => {
            note!("no service is installed");
            let choices = Choices { home: home.named.clone(), ..Choices::default() };
            Definition::plan(service.kind, role, service.scope, choices, None)?.home()?
        }
    };
    let folder = shown(home.state_dir());
    if !home.state_dir().exists() {
        return Ok(());
    }
    if !purge {
        note!("its identity stays in {folder}; add --purge to delete it");
        return Ok(());
    }
    let Some(left) = service.purge(&home)? else {
        note!("deleted nothing, since `chela {}` has not run in {folder}", role.command());
        return Ok(());
    };
    note!("deleted its identity and data in {folder}");
    for path in left {
        note!("left {}, which is not this service's alone", shown(&path));
    }
    Ok(())
}

pub fn status(role: Role, json: bool) -> anyhow::Result<ExitCode> {
    let Some((service, definition)) = find(role)? else {
        if json {
            print_json(&serde_json::json!({ "installed": false, "running": false }))?;
        } else {
            say!("{}", not_installed(role));
        }
        return Ok(EXIT_NOT_INSTALLED.into());
    };
    let status = Status {
        installed: true,
        manager: service.kind,
        scope: service.scope,
        file: service.file()?,
        home: definition.home()?.state_dir().into(),
        // `doctor` reports an app that cannot be read.
        app: definition.app_state().ok().flatten(),
        user: definition.user,
        state: service.state()?,
    };
    if json {
        print_json(&status)?;
    } else {
        print_status(&status);
    }
    Ok(if status.state.running { ExitCode::SUCCESS } else { EXIT_NOT_RUNNING.into() })
}

fn print_status(Status { file, home, user, app, state, .. }: &Status) {
    let at_boot = match (&state.boot_fix, state.starts_at_boot) {
        (Some(fix), _) => format!("no; run: {fix}"),
        (None, true) => "yes".into(),
        (None, false) => "no, at login".into(),
    };
    print_fields(&[
        ("state", Some(state.state.clone())),
        ("status", state.status.clone()),
        ("pid", state.pid.map(|pid| pid.to_string())),
        ("restarts", state.restarts.map(|count| count.to_string())),
        ("at boot", Some(at_boot)),
        ("user", user.clone()),
        ("home", Some(shown(home))),
        ("file", Some(shown(file))),
        ("app", app.as_ref().map(|app| format!("{}, {}", shown(&app.path), app.signer))),
    ]);
}

pub fn logs(role: Role, args: &LogArgs) -> anyhow::Result<()> {
    let Some((service, _)) = find(role)? else { bail!(not_installed(role)) };
    let mut print = |line: &str| {
        if args.json {
            say!("{}", serde_json::json!({ "line": line }));
        } else {
            say!("{}", printable(line));
        }
    };
    Ok(service.read_log(args.lines, args.follow, &mut print)?)
}
