//! The Service Control Manager.

#![allow(unsafe_code)]

use std::io;
use std::time::Duration;

use chela_host::windows::{succeeded, wide};
use windows_service::service::{
    Service as Handle, ServiceAccess, ServiceAction, ServiceActionType, ServiceErrorControl,
    ServiceFailureActions, ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState,
    ServiceStatus, ServiceType,
};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};
use windows_sys::Win32::Foundation::{
    ERROR_INVALID_LEVEL, ERROR_SERVICE_ALREADY_RUNNING, ERROR_SERVICE_DOES_NOT_EXIST,
    ERROR_SERVICE_MARKED_FOR_DELETE, ERROR_SERVICE_NOT_ACTIVE,
};
use windows_sys::Win32::System::Services::{
    ChangeServiceConfig2W, SERVICE_CONFIG_REQUIRED_PRIVILEGES_INFO,
    SERVICE_REQUIRED_PRIVILEGES_INFOW,
};

use crate::error::{Error, Result};
use crate::places;
use crate::undo::Undo;
use crate::{Service, account};

const RESTART_DELAY: Duration = Duration::from_secs(2);

pub fn refuse_if_foreign(service: Service) -> Result<()> {
    let Some(handle) = open(service, ServiceAccess::QUERY_CONFIG)? else { return Ok(()) };
    let command = handle.query_config().map_err(failed("read the service"))?.executable_path;
    let is_ours = command.to_string_lossy().contains(places::KEEPER_FLAG);
    if is_ours { Ok(()) } else { Err(Error::ForeignService(service.role.name())) }
}

pub fn register(service: Service, about: &str, undo: &mut Undo) -> Result<()> {
    let info = ServiceInfo {
        name: service.role.name().into(),
        display_name: service.role.name().into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: places::program_copy(service.role),
        launch_arguments: places::keeper_arguments(service).map(Into::into).into(),
        dependencies: Vec::new(),
        account_name: Some(account::virtual_account(service.role).into()),
        account_password: None,
    };
    // Setting an action that restarts it takes the right to start it.
    let access = ServiceAccess::CHANGE_CONFIG | ServiceAccess::START;
    let handle = if let Some(handle) = open(service, access)? {
        handle.change_config(&info).map_err(failed("change the service"))?;
        handle
    } else {
        let manager = manager(ServiceManagerAccess::CREATE_SERVICE)?;
        let handle = manager.create_service(&info, access).map_err(failed("create the service"))?;
        undo.push(move || delete(service));
        handle
    };
    handle.set_description(about).map_err(failed("describe the service"))?;
    restart_on_failure(&handle).map_err(failed("have the service restarted"))?;
    // Wine has no such setting, and no privileges either. Every Windows since Vista has.
    unless(drop_privileges(&handle), ERROR_INVALID_LEVEL).map_err(failed("limit its privileges"))
}

/// For the keeper itself. Windows repeats the last action for every later failure.
fn restart_on_failure(handle: &Handle) -> windows_service::Result<()> {
    let restart = ServiceAction { action_type: ServiceActionType::Restart, delay: RESTART_DELAY };
    handle.update_failure_actions(ServiceFailureActions {
        reset_period: ServiceFailureResetPeriod::After(Duration::from_secs(24 * 3600)),
        reboot_msg: None,
        command: None,
        actions: Some(vec![restart; 3]),
    })
}

/// By default a service may impersonate its clients, by which a command could become SYSTEM. This
/// leaves it the one privilege that every process has.
fn drop_privileges(handle: &Handle) -> windows_service::Result<()> {
    let mut names = wide("SeChangeNotifyPrivilege\0");
    let info = SERVICE_REQUIRED_PRIVILEGES_INFOW { pmszRequiredPrivileges: names.as_mut_ptr() };
    let level = SERVICE_CONFIG_REQUIRED_PRIVILEGES_INFO;
    // SAFETY: the handle is open, `info` is the type for that level, and the list ends in two NULs.
    succeeded(unsafe {
        ChangeServiceConfig2W(handle.raw_handle(), level, (&raw const info).cast())
    })
    .map_err(windows_service::Error::Winapi)
}

pub fn start(service: Service) -> Result<()> {
    let gone = || Error::NotRunning("removed from Windows; install it again".into());
    let started = open(service, ServiceAccess::START)?.ok_or_else(gone)?.start::<&str>(&[]);
    unless(started, ERROR_SERVICE_ALREADY_RUNNING).map_err(failed("start the service"))
}

/// It does not wait.
pub fn ask_to_stop(service: Service) -> Result<()> {
    let Some(handle) = open(service, ServiceAccess::STOP)? else { return Ok(()) };
    unless(handle.stop().map(drop), ERROR_SERVICE_NOT_ACTIVE).map_err(failed("stop the service"))
}

pub fn delete(service: Service) -> Result<()> {
    let Some(handle) = open(service, ServiceAccess::DELETE)? else { return Ok(()) };
    unless(handle.delete(), ERROR_SERVICE_MARKED_FOR_DELETE).map_err(failed("remove the service"))
}

/// `None` means that it is stopped, or not there.
pub fn status(service: Service) -> Result<Option<ServiceStatus>> {
    let status = open(service, ServiceAccess::QUERY_STATUS)?.map(|handle| handle.query_status());
    let status = status.transpose().map_err(failed("ask for the service's state"))?;
    Ok(status.filter(|status| status.current_state != ServiceState::Stopped))
}

pub fn starts_at_boot(service: Service) -> Result<bool> {
    let config = open(service, ServiceAccess::QUERY_CONFIG)?.map(|handle| handle.query_config());
    let config = config.transpose().map_err(failed("read the service"))?;
    Ok(config.is_some_and(|config| config.start_type == ServiceStartType::AutoStart))
}

fn manager(access: ServiceManagerAccess) -> Result<ServiceManager> {
    ServiceManager::local_computer(None::<&str>, access | ServiceManagerAccess::CONNECT)
        .map_err(failed("reach the service manager"))
}

fn open(service: Service, access: ServiceAccess) -> Result<Option<Handle>> {
    match manager(ServiceManagerAccess::CONNECT)?.open_service(service.role.name(), access) {
        Err(error) if has_code(&error, ERROR_SERVICE_DOES_NOT_EXIST) => Ok(None),
        opened => opened.map(Some).map_err(failed("open the service")),
    }
}

fn unless(outcome: windows_service::Result<()>, harmless: u32) -> windows_service::Result<()> {
    outcome.or_else(|error| if has_code(&error, harmless) { Ok(()) } else { Err(error) })
}

fn has_code(error: &windows_service::Error, code: u32) -> bool {
    let wanted = Some(code.cast_signed());
    matches!(error, windows_service::Error::Winapi(cause) if cause.raw_os_error() == wanted)
}

pub fn failed(action: &'static str) -> impl Fn(windows_service::Error) -> Error {
    move |error| match error {
        windows_service::Error::Winapi(cause) => Error::System(action, cause),
        other => Error::System(action, io::Error::other(other)),
    }
}
