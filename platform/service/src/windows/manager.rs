//! Installs and controls a keeper, as a service or as a task.

use std::path::{Path, PathBuf};
use std::time::Duration;

use chela_host::files::FileError;
use chela_host::windows::processes::Watched;

use super::log::Log;
use super::report::{Phase, Report};
use super::{running, services, task};
use crate::account::{self, Account};
use crate::error::{Error, Result};
use crate::manager::{Manager, OnLine};
use crate::places;
use crate::undo::Undo;
use crate::{Definition, Role, Scope, Service, State, tool};

/// Longer than the keeper waits for a stop. A first start also waits for the virus scanner.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Windows;

impl Manager for Windows {
    fn render(&self, definition: &Definition) -> Result<String> {
        let heading = "# What the service runs. To change it, run `chela service install` again.";
        Ok(format!("{heading}\r\n# {}\r\n", definition.record()?))
    }

    fn file(&self, service: Service) -> Result<PathBuf> {
        places::definition(service)
    }

    fn packaged_file(&self, _: Service) -> Option<PathBuf> {
        None
    }

    fn system_folder(&self, name: &str) -> PathBuf {
        places::system_folder(name)
    }

    fn dedicated_user(&self, role: Role) -> String {
        account::virtual_account(role)
    }

    /// A virtual account needs no creating, and chela makes no other.
    fn create_user(&self, name: &str, _: &Path, _: &mut Undo) -> Result<()> {
        Err(Error::NoSuchUser(name.into()))
    }

    fn require(&self, _: Service) -> Result<()> {
        Ok(())
    }

    fn prepare(&self, service: Service, undo: &mut Undo) -> Result<()> {
        if service.scope == Scope::User {
            return Ok(());
        }
        services::refuse_if_foreign(service)?;
        let work = places::work(service.role);
        if work.exists() {
            account::refuse_if_planted(&work)?;
        }
        let logs = places::logs(service)?;
        undo.create_private_folder(&logs)?;
        account::refuse_if_planted(&logs)
    }

    fn enable(&self, service: Service, account: &Account, undo: &mut Undo) -> Result<()> {
        let about = match service.role {
            Role::Node => "Serves the commands of an OpenClaw gateway on this machine.",
            Role::Gateway => "A gateway for chela and OpenClaw nodes.",
        };
        let logs = places::logs(service)?;
        if service.scope == Scope::System {
            account.take_over(&logs, undo)?;
            // It may have been there before, and cmd.exe looks for programs where it starts.
            let work = places::work(service.role);
            if work.exists() {
                account.take_over(&work, undo)?;
            }
            return services::register(service, about, undo);
        }
        undo.create_private_folder(&logs)?;
        let program = std::env::current_exe().map_err(FileError::on("find", Path::new("chela")))?;
        task::register(service, &program, about, undo)
    }

    fn disable(&self, service: Service) -> Result<()> {
        self.stop(service)?;
        if service.scope == Scope::System {
            return services::delete(service);
        }
        task::delete(service)?;
        crate::undo::remove_if_there(&places::task_program(service.role)?)
    }

    fn reload(&self, service: Service) -> Result<()> {
        // This fails while anything is left in it.
        let _ = std::fs::remove_dir(places::installation(service.scope)?);
        Ok(())
    }

    fn start(&self, service: Service) -> Result<()> {
        match service.scope {
            Scope::System => services::start(service)?,
            Scope::User if running::report(service).is_none() => task::start(service)?,
            Scope::User => {}
        }
        wait_until_up(service, 0)
    }

    fn stop(&self, service: Service) -> Result<()> {
        let report = running::report(service);
        let keeper = report.as_ref().and_then(|report| Watched::open(report.keeper_pid).ok());
        if service.scope == Scope::System {
            // A service that is starting or stopping refuses the request.
            tool::retry(PATIENCE, || {
                let asked = services::ask_to_stop(service);
                services::status(service)?.map_or(Ok(()), |_| asked.and(Err(Error::StillRunning)))
            })?;
        } else if let Some(report) = report {
            running::order(&report.stop_event)?;
        }
        // Its program cannot be replaced before the process has gone.
        let has_gone = keeper.is_none_or(|keeper| keeper.ends_within(PATIENCE));
        if has_gone { Ok(()) } else { Err(Error::StillRunning) }
    }

    fn restart(&self, service: Service) -> Result<()> {
        let Some(report) = running::report(service) else { return self.start(service) };
        running::order(&report.restart_event)?;
        wait_until_up(service, report.restarts.saturating_add(1))
    }

    fn holds_caller(&self, service: Service) -> bool {
        std::env::var_os(places::INSIDE).is_some_and(|name| name == service.role.name())
    }

    fn state(&self, service: Service) -> Result<State> {
        let mut state = State { state: "stopped".into(), ..State::default() };
        if service.scope == Scope::System {
            state.starts_at_boot = services::starts_at_boot(service)?;
            let fix = format!("sc.exe config {} start= auto", service.role.name());
            state.boot_fix = (!state.starts_at_boot).then_some(fix);
            // Only administrators can read the report, so this is all that others see.
            if let Some(status) = services::status(service)? {
                state = State {
                    running: true,
                    state: "started".into(),
                    pid: status.process_id,
                    ..state
                };
            }
        }
        let Some(Report { phase, pid, restarts, status, .. }) = running::report(service) else {
            return Ok(state);
        };
        let words = match phase {
            Phase::Starting => "starting",
            Phase::Running => "running",
            Phase::Waiting => "ended, and about to be started again",
        };
        let running = phase == Phase::Running;
        Ok(State { running, state: words.into(), pid, status, restarts: Some(restarts), ..state })
    }

    fn read_log(&self, service: Service, lines: u32, follow: bool, on_line: OnLine) -> Result<()> {
        Ok(Log::in_folder(&places::logs(service)?).read(lines, follow, on_line)?)
    }
}

/// Waits for the outcome of the run that follows so many `restarts`.
fn wait_until_up(service: Service, restarts: u32) -> Result<()> {
    let absent = match service.scope {
        Scope::System => "stopped",
        Scope::User => "not started by the Task Scheduler, which needs you to be logged on",
    };
    let phase = tool::retry(PATIENCE, || match running::report(service) {
        None => Err(Error::NotRunning(absent.into())),
        Some(report) if report.restarts < restarts || report.phase == Phase::Starting => {
            Err(Error::NotRunning("starting".into()))
        }
        Some(report) => Ok(report.phase),
    })?;
    if phase == Phase::Running { Ok(()) } else { Err(Error::NotRunning("ended at once".into())) }
}
