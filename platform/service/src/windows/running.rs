//! Finds a service's keeper, and gives it orders.

use chela_host::windows::Event;

use super::report::Report;
use crate::Service;
use crate::error::{Error, Result};
use crate::places;

/// The report of a keeper that runs now. Its events end with it, which tells a stale one.
pub fn report(service: Service) -> Option<Report> {
    Report::read(&places::logs(service).ok()?).filter(|it| Event::open(&it.stop_event).is_ok())
}

pub fn order(event: &str) -> Result<()> {
    let raised = Event::open(event).and_then(|event| event.raise());
    raised.map_err(|cause| Error::System("reach the service", cause))
}
