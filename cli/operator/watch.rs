//! `chela watch`.

use std::process::ExitCode;

use chela_client::ReceivedEvent;
use chela_operator::nodes::short_id;
use chela_operator::watch::{self, Move, News, Sighting};
use chela_protocol::events::{
    DevicePairRequested, DevicePairResolved, EventKind, ExecApprovalRequested,
    ExecApprovalResolved, HealthChanged, NodeHostStats, NodePairRequested, NodePairResolved,
    Presence, PresenceChanged, Shutdown,
};
use serde_json::Value;

use super::pending::warn_of_partial_view;
use super::{Context, request, show};
use crate::output::printable;

/// They come on a timer, and would bury the rest.
const ROUTINE: [&str; 2] = [HealthChanged::NAME, NodeHostStats::NAME];
const PRESENCE: [&str; 2] = [Presence::NAME, PresenceChanged::NAME];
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

    fn news(&self, json: bool) -> News {
        if json && self.wants(Presence::NAME) {
            // Scripts read the whole lists.
            News::Lists
        } else if PRESENCE.iter().chain(&ROUTINE).any(|name| self.wants(name)) {
            News::Changes
        } else {
            News::Nothing
        }
    }
}

pub(super) async fn run(args: Args, context: Context) -> anyhow::Result<ExitCode> {
    let stop = chela_host::signals::stop_requested()?;
    let news = args.news(context.json);
    let shows_moves = !context.json && args.wants(PresenceChanged::NAME);
    let moved = |Move { device_id, name, came, .. }| {
        if shows_moves {
            let (name, verb) = (show::optional(name.as_ref()), if came { "came" } else { "went" });
            print_line(Presence::NAME, &format!("{} ({name}) {verb}", short_id(&device_id)));
        }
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
        Sighting::Event(event) if PRESENCE.contains(&event.name()) => {}
        Sighting::Event(event) => print_line(event.name(), &summary(&event)),
    };
    tokio::select! {
        () = stop => Ok(ExitCode::SUCCESS),
        Err(error) = watch::follow_with(&*context.dialer, news, report, moved) => Err(error.into()),
    }
}

fn print_line(event: &str, text: &str) {
    say!("{:.0}  {}", jiff::Timestamp::now(), printable(&format!("{event}  {text}")));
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
