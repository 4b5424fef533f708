//! The process that Windows starts. A task has nothing that restarts it after a crash, and neither
//! a task nor a service has anything that keeps its output, so both run the node through this.

mod as_service;
mod runs;

use std::process::ExitCode;

use runs::Keeper;

use super::log::Log;
use crate::error::Result;
use crate::places;
use crate::{Kind, Role, Scope, Service};

pub fn run() -> Option<ExitCode> {
    let service = called_for()?;
    let outcome = match service.scope {
        Scope::System => as_service::run(service),
        Scope::User => logging_failure(service, || Keeper::new(service)?.keep()),
    };
    Some(outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn called_for() -> Option<Service> {
    let both = |role| {
        [Scope::System, Scope::User].map(|scope| Service { kind: Kind::Windows, role, scope })
    };
    let mut services = [Role::Node, Role::Gateway].into_iter().flat_map(both);
    services.find(|&service| std::env::args_os().skip(1).eq(places::keeper_arguments(service)))
}

fn logging_failure(service: Service, work: impl FnOnce() -> Result<()>) -> Result<()> {
    work().inspect_err(|error| {
        let log = places::logs(service).map(|folder| Log::in_folder(&folder));
        let _ = log.map(|log| log.append(&format!("keeper: error: {error}")));
    })
}
