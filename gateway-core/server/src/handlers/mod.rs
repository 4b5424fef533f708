//! One [`Handler`](crate::dispatch::Handler) for each row of the method table.

mod approvals;
mod asking;
mod channels;
mod fleet;
mod forward;
mod gateway;
mod history;
mod invoke;
mod node_reports;
mod nodes;
mod pages;
mod pairing;
mod publishing;

use crate::answers::{DONE, IGNORED};
