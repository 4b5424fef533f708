//! Copies files to, from or between nodes, and goes on by itself after a cut.

mod ends;
mod fetching;
mod file_commands;
mod setback;
mod writing;

use std::path::{Path, PathBuf};

use chela_protocol::methods::NodeInfo;
pub use chela_transfer::Sources;
use chela_transfer::message::{Remark, Reply, Tally};
use chela_transfer::{Pipe, Stop, path, relay};
use ends::Try;
use setback::Setback;
use tokio_util::sync::CancellationToken;

use crate::{Error, Patience, Session, nodes};

#[derive(Debug, Clone)]
pub enum Source<'a> {
    Here(Sources),
    Node(&'a NodeInfo, &'a str),
}

#[derive(Debug, Clone)]
pub enum Target<'a> {
    Here(PathBuf),
    Node(&'a NodeInfo, &'a str),
}

#[derive(Debug, Clone)]
pub struct Plan<'a> {
    pub source: &'a Source<'a>,
    pub target: &'a Target<'a>,
    pub recursive: bool,
    /// The target must be a folder, as when other sources go there too.
    pub needs_folder: bool,
    /// Whether [`Event::Total`] is worth a look at every file first.
    pub wants_total: bool,
}

#[derive(Debug)]
pub enum Event {
    Total(u64),
    /// How many of those bytes are done.
    Progress(u64),
    Remark(Remark),
    /// More entries are dealt with.
    Landed(Tally),
    /// A link was lost, as this says, and is waited for.
    Interrupted(String),
}

impl<'a> Target<'a> {
    pub fn node(&self) -> Option<&'a NodeInfo> {
        match self {
            Self::Here(_) => None,
            Self::Node(node, _) => Some(node),
        }
    }
}

impl<'a> Source<'a> {
    pub fn node(&self) -> Option<&'a NodeInfo> {
        match self {
            Self::Here(_) => None,
            Self::Node(node, _) => Some(node),
        }
    }

    /// What it arrives under. A name may be a pattern, or [`path::CONTENTS`].
    pub fn names(&self) -> Vec<String> {
        match self {
            Self::Here(sources) => sources.names(),
            Self::Node(_, path) => vec![path::last_name(path).into()],
        }
    }
}

/// It needs the write scope. An entry that is not copied is a [`Remark`], and no error.
pub async fn run(
    session: &Session,
    plan: &Plan<'_>,
    stop: &CancellationToken,
    report: &mut dyn FnMut(Event),
) -> Result<(), Error> {
    check(plan)?;
    let (mut after, mut into) = (None, plan.needs_folder.then_some(true));
    let (mut patience, mut is_waiting) = (Patience::default(), false);
    let (mut landed_bytes, mut furthest, mut wants_total) = (0u64, 0, plan.wants_total);
    loop {
        let this_try = Try { session, plan, stop, after: after.clone(), into, wants_total };
        let start = landed_bytes;
        let watch = |reply| match reply {
            Reply::Placed { into: placed } => into = Some(placed),
            Reply::Total(bytes) => {
                wants_total = false;
                report(Event::Total(start.saturating_add(bytes)));
            }
            Reply::Progress(bytes) => {
                let done = start.saturating_add(bytes);
                if done > furthest {
                    (furthest, is_waiting) = (done, false);
                    patience.renew();
                }
                report(Event::Progress(done));
            }
            Reply::Remark(remark) => report(Event::Remark(remark)),
            Reply::Landed { through, tally } => {
                (after, landed_bytes) = (Some(through), landed_bytes.saturating_add(tally.bytes));
                patience.renew();
                report(Event::Landed(tally));
            }
            Reply::Answer(_) | Reply::Finished => {}
        };
        let ((source, from_source), (to_target, target)) = (Pipe::pair(), Pipe::pair());
        let (sent, received, relayed) = tokio::join!(
            this_try.send(source),
            this_try.receive(target),
            relay(from_source, to_target, stop, watch),
        );
        let Err(broken) = relayed else { return Ok(()) };
        if stop.is_cancelled() {
            return Err(Error::Cancelled);
        }
        // One end's failure cuts the other.
        let mut cause = None;
        for setback in [sent.err(), received.err(), Some(broken.into())].into_iter().flatten() {
            match setback {
                Setback::Failed(error) => return Err(error),
                Setback::Cut(why) => cause = cause.or(why),
            }
        }
        let cause = cause.unwrap_or_else(|| Stop::Cut.to_string());
        if !std::mem::replace(&mut is_waiting, true) {
            report(Event::Interrupted(cause.clone()));
        }
        let recovered = stop.run_until_cancelled(session.recover(&mut patience)).await;
        recovered.ok_or(Error::Cancelled)?.map_err(|error| match error {
            Error::OutcomeUnknown(why) => Error::Copy(format!(
                "{cause}, and then {why}\nrun the same command again, and the copy goes on from there"
            )),
            other => other,
        })?;
    }
}

fn check(Plan { source, target, recursive, .. }: &Plan) -> Result<(), Error> {
    if let Some(away) = source.node().into_iter().chain(target.node()).find(|it| !it.connected) {
        return Err(Error::Offline(nodes::label(away).into()));
    }
    if let (Source::Node(one, from), Target::Node(other, to)) = (source, target)
        && *recursive
        && one.node_id == other.node_id
        && Path::new(to).starts_with(from)
    {
        return Err(Error::Copy(format!("{from} cannot be copied into itself")));
    }
    Ok(())
}
