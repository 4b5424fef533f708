//! Works out what an operator meant by a word that names nothing. It only advises: a name or a guess
//! never picks a node or grants a request.

use chela_protocol::access::Scope;
use chela_protocol::methods::NodeInfo;

use crate::error::mistaken;
use crate::lookup::{self, label, short_id};
use crate::pending::{self, Request};
use crate::{Error, Session};

const MAX_NAMES_SHOWN: usize = 8;
/// How alike two names must be for one to be a slip for the other, from 0 to 1.
const LIKENESS: f64 = 0.7;

/// A better error than `error`, which finding a node gave, if the cause can be told.
pub async fn about_nodes(session: &Session, error: Error) -> Error {
    let (Error::NoSuchNode(wanted) | Error::Ambiguous { wanted, .. }) = &error else {
        return error;
    };
    let known = lookup::list(session).await.unwrap_or_default();
    if matches!(error, Error::Ambiguous { .. }) {
        return twins(&known, wanted).unwrap_or(error);
    }
    if let Ok(found) = lookup::select(&known, wanted) {
        let lookup::Selection::Many(found) = found else { return error };
        let names = Vec::from_iter(found.iter().take(MAX_NAMES_SHOWN).map(|one| label(one.node)));
        let cause = format!("this command takes one node, and `{wanted}` is a list or a pattern");
        return mistaken(cause, format!("name one, such as {}", names.join(" or ")));
    }
    // Only a link that is open already may be used: a new one could ask to be paired.
    let may_list = crate::session::grants(&session.link().hello, &Scope::Pairing);
    let waiting = if may_list { pending::list_what_can_be(session).await.0 } else { Vec::new() };
    if let Some(step) = answer_by_id(&waiting, wanted, "approve") {
        return mistaken(format!("`{wanted}` is not paired yet, and waits for approval"), step);
    }
    let likeness = |node: &&NodeInfo| {
        strsim::normalized_damerau_levenshtein(&label(node).to_lowercase(), &wanted.to_lowercase())
    };
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|node| likeness(node) >= LIKENESS) {
        Some(node) => mistaken(
            format!("no node matches `{wanted}`; did you mean `{}`?", label(node)),
            "`chela nodes` lists them".into(),
        ),
        None => error,
    }
}

/// A machine that was set up afresh has a new key, and joins beside its old self.
fn twins(known: &[NodeInfo], wanted: &str) -> Option<Error> {
    let is_named =
        |node: &&NodeInfo| label(node).trim().to_lowercase() == wanted.trim().to_lowercase();
    let (here, away): (Vec<&NodeInfo>, Vec<_>) =
        known.iter().filter(is_named).partition(|node| node.connected);
    let ([here], [away, ..]) = (&here[..], &away[..]) else { return None };
    let (here, away) = (plain_id(&here.node_id)?, plain_id(&away.node_id)?);
    Some(mistaken(
        format!(
            "`{wanted}` matches more than one node: {here} is connected, and {away} is offline"
        ),
        format!(
            "give the id. If {away} is the same machine before it was set up again, remove it with `chela revoke {away} --remove`"
        ),
    ))
}

/// A better error than `error`, which finding a request gave. `verb` is `approve` or `reject`.
pub fn about_requests(requests: &[Request], known: &[NodeInfo], verb: &str, error: Error) -> Error {
    let Error::NothingWaits(wanted) = &error else { return error };
    let node = lookup::find(known, wanted).ok();
    let is_on_node = |request: &&Request| match (request, node) {
        (Request::Exec(approval), Some(node)) => {
            approval.request.node_id.as_ref() == Some(&node.node_id)
        }
        _ => false,
    };
    let start = wanted.trim().to_lowercase();
    if let Some(step) = answer_by_id(requests, wanted, verb) {
        mistaken(
            format!("`{wanted}` is a name, which any device can choose, so `{verb}` takes an id"),
            step,
        )
    } else if let Some(step) = steps(requests.iter().filter(is_on_node), verb) {
        mistaken(
            format!(
                "`{wanted}` is a node, and `{verb}` takes the id of a command that waits there"
            ),
            step,
        )
    } else if let Some(node) = node {
        mistaken(
            format!("{} is paired, and nothing of it waits", label(node)),
            "`chela pending` lists what waits, and `chela revoke` withdraws a pairing".into(),
        )
    } else if !start.is_empty() && requests.iter().any(|request| request.id().starts_with(&start)) {
        mistaken(
            format!("`{wanted}` is too short to be taken for an id"),
            format!("give at least {} characters of it", pending::MIN_PREFIX_CHARS),
        )
    } else {
        error
    }
}

/// What to type for the requests of the devices that call themselves `name`.
fn answer_by_id(requests: &[Request], name: &str, verb: &str) -> Option<String> {
    let has_name = |request: &&Request| {
        let own = match request {
            Request::Device(device) => &device.display_name,
            Request::Commands(node) => &node.display_name,
            Request::Exec(_) => &None,
        };
        own.as_ref().is_some_and(|own| own.trim().to_lowercase() == name.trim().to_lowercase())
    };
    steps(requests.iter().filter(has_name), verb)
}

fn steps<'a>(requests: impl Iterator<Item = &'a Request>, verb: &str) -> Option<String> {
    let step = |request: &Request| Some(format!("`chela {verb} {}`", plain_id(request.id())?));
    let steps = Vec::from_iter(requests.filter_map(step).take(MAX_NAMES_SHOWN));
    (!steps.is_empty()).then(|| format!("see `chela pending`, and then run {}", steps.join(" or ")))
}

/// An id goes into a command that someone is told to type, so it must be only an id.
fn plain_id(id: &str) -> Option<&str> {
    let is_plain = id.starts_with(|c: char| c.is_ascii_alphanumeric())
        && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    // A request's id is given whole, since others may start alike.
    is_plain.then(|| if id.contains('-') { id } else { short_id(id) })
}
