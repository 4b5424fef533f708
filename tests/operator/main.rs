//! The operator's commands, run as the built binary against chela's own gateway and node.
#![cfg(test)]
#![cfg(unix)]

mod advice;
mod approvals;
mod assistant;
mod capture;
mod copy;
mod exec;
mod fan_out;
mod fleet;
mod gateways;
mod history;
mod jobs;
mod large_fleet;
mod pairing;
mod people;
mod rig;
mod schema;
mod shell;
mod streams;
mod watch;
