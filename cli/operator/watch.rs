//! `chela watch`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::process::ExitCode;

use chela_client::ReceivedEvent;
use chela_operator::nodes::short_id;
use chela_operator::watch::{self, Sighting};
use chela_protocol::connect::HelloOk;
use chela_protocol::events::{
    DevicePairRequested, DevicePairResolved, EventKind, ExecApprovalRequested,
    ExecApprovalResolved, HealthChanged, NodeHostStats, NodePairRequested, NodePairResolved,
    Presence, Shutdown,
};
use chela_protocol::methods::PresenceEntry;
use serde_json::Value;

use super::pending::warn_of_partial_view;
use super::{Context, request, show};
use crate::output::printable;

/// They come on a timer, and would bury the rest.
const ROUTINE: [&str; 2] = [HealthChanged::NAME, NodeHostStats::NAME];
const MAX_PAYLOAD_CHARS: usize = 200;

#[derive(clap::Args)]
#[group(id = "watch")]
pub struct Args {
    /// Show only the events whose names start with one of these, such as device.pair
    #[arg(value_name = "EVENT")]
    events: Vec<String>,
    /// Also show the routine health and host figures
    #[arg(long, conflicts_with = "events")]
    all: bool,
}

impl Args {
    fn wants(&self, name: &str) -> bool {
        if self.events.is_empty() {
            return self.all || !ROUTINE.contains(&name);
        }
        self.events.iter().any(|start| name.starts_with(start))
    }
}

pub(super) async fn run(args: Args, context: Context) -> anyhow::Result<ExitCode> {
    let stop = chela_host::signals::stop_requested()?;
    let present = RefCell::new(Present::default());
    let greeted = |hello: &HelloOk| {
        hello.snapshot.iter().for_each(|now| drop(present.borrow_mut().changes(&now.presence)));
    };
    let report = |sighting: Sighting| match sighting {
        Sighting::Connected { missing_scopes } => {
            warn_of_partial_view(&missing_scopes);
            note!("Watching. Ctrl-C stops.");
        }
        Sighting::Lost(end) => {
            note!("{}; events are missed until it is back", printable(&end.to_string()));
        }
        Sighting::Event(event) if !args.wants(event.name()) => {}
        Sighting::Event(event) if context.json => {
            // Encoded anew, since the gateway's own text could span lines.
            if let Ok(frame) = serde_json::to_value(&event.0) {
                say!("{}", chela_host::text::printable_json(&frame.to_string()));
            }
        }
        Sighting::Event(event) => {
            let lines = match event.payload::<Presence>() {
                Some(Ok(list)) => present.borrow_mut().changes(&list.presence),
                _ => vec![summary(&event)],
            };
            for line in lines {
                say!(
                    "{:.0}  {}",
                    jiff::Timestamp::now(),
                    printable(&format!("{}  {line}", event.name()))
                );
            }
        }
    };
    tokio::select! {
        () = stop => Ok(ExitCode::SUCCESS),
        Err(error) = watch::follow_from(&*context.dialer, greeted, report) => Err(error.into()),
    }
}

/// The devices that were connected at the last look, by id. Clients without one come and go with
/// each command that an operator types.
#[derive(Default)]
struct Present(BTreeMap<String, String>);

impl Present {
    fn changes(&mut self, rows: &[PresenceEntry]) -> Vec<String> {
        let here = rows.iter().filter(|row| row.reason.as_deref() != Some("disconnect"));
        let named =
            |row: &PresenceEntry| Some((row.device_id.clone()?, show::optional(row.host.as_ref())));
        let now: BTreeMap<_, _> = here.filter_map(named).collect();
        let only_in = |one: &BTreeMap<String, String>, other: &BTreeMap<_, _>, verb| {
            let only = one.iter().filter(|(id, _)| !other.contains_key(*id));
            Vec::from_iter(only.map(|(id, name)| format!("{} ({name}) {verb}", short_id(id))))
        };
        let before = std::mem::replace(&mut self.0, now.clone());
        [only_in(&before, &now, "went"), only_in(&now, &before, "came")].concat()
    }
}

fn summary(event: &ReceivedEvent) -> String {
    let who = |id: &str, name: &Option<String>, address: &Option<String>| {
        let (name, address) = (show::optional(name.as_ref()), show::optional(address.as_ref()));
        format!("{} ({name}) from {address}", short_id(id))
    };
    if let Some(Ok(asked)) = event.payload::<DevicePairRequested>() {
        let who = who(&asked.device_id, &asked.display_name, &asked.remote_ip);
        format!("{}  {who} asks to be paired", asked.request_id)
    } else if let Some(Ok(asked)) = event.payload::<NodePairRequested>() {
        let who = who(&asked.node_id, &asked.display_name, &asked.remote_ip);
        format!("{}  {who} offers {}", asked.request_id, show::list(&asked.commands))
    } else if let Some(Ok(asked)) = event.payload::<ExecApprovalRequested>() {
        let node = asked.request.node_id.as_deref().map_or(show::ABSENT, short_id);
        format!("{}  on {node}: {}", asked.id, request::subject(&asked.request))
    } else if let Some(Ok(end)) = event.payload::<DevicePairResolved>() {
        format!("{}  {} {}", end.request_id, short_id(&end.device_id), end.decision)
    } else if let Some(Ok(end)) = event.payload::<NodePairResolved>() {
        format!("{}  {} {}", end.request_id, short_id(&end.node_id), end.decision)
    } else if let Some(Ok(end)) = event.payload::<ExecApprovalResolved>() {
        let decision = serde_json::to_value(end.decision).unwrap_or(Value::Null);
        format!("{}  {}", end.id, decision.as_str().unwrap_or("expired"))
    } else if let Some(Ok(notice)) = event.payload::<Shutdown>() {
        notice.reason
    } else {
        cut(event.0.payload.as_ref().map_or("", |raw| raw.get()))
    }
}

fn cut(text: &str) -> String {
    match text.char_indices().nth(MAX_PAYLOAD_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}
