//! Windows: a service for the machine, or a task at one user's logon. Either runs a keeper, which
//! starts the node or gateway, starts it again when it ends, and writes its log.

// On other systems only the tests of these are built.
#![cfg_attr(not(windows), allow(dead_code))]

mod log;
mod report;
mod task_definition;

#[cfg(windows)]
pub(crate) mod keeper;
#[cfg(windows)]
mod manager;
#[cfg(windows)]
mod running;
#[cfg(windows)]
mod services;
#[cfg(windows)]
mod task;

#[cfg(windows)]
pub(crate) use manager::Windows;
