//! `chela pending`.

use std::process::ExitCode;

use chela_operator::{Session, nodes, pending};
use chela_protocol::access::Scope;
use chela_protocol::methods::NodeInfo;

use super::{Context, request, show};
use crate::output::{print_json, printable};

#[derive(clap::Args)]
pub struct PendingArgs {}

pub(super) async fn run(_: PendingArgs, context: Context) -> anyhow::Result<ExitCode> {
    let Waiting { session, requests, is_whole } = Waiting::list(&context).await?;
    if context.json {
        print_json(&requests)?;
    } else if requests.is_empty() {
        note!("Nothing waits for approval.");
    } else {
        let nodes = known_nodes(&session).await;
        let cards: Vec<_> = requests.iter().map(|it| request::card(it, &nodes)).collect();
        say!("{}", cards.join("\n\n"));
        note!("\nAnswer with `chela approve ID` or `chela reject ID`.");
    }
    Ok(if is_whole { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub(super) struct Waiting {
    pub session: Session,
    pub requests: Vec<pending::Request>,
    /// False when one kind of request could not be listed.
    pub is_whole: bool,
}

impl Waiting {
    pub async fn list(context: &Context) -> anyhow::Result<Self> {
        let session = pending::open(context.dialer.clone()).await?;
        warn_of_partial_view(&pending::missing_scopes(&session));
        let (requests, mut failures) = pending::list_what_can_be(&session).await;
        if let Some(failure) = failures.pop_if(|_| requests.is_empty()) {
            return Err(failure.into());
        }
        for failure in &failures {
            note!("warning: some requests cannot be listed: {}", printable(&failure.to_string()));
        }
        Ok(Self { session, requests, is_whole: failures.is_empty() })
    }
}

pub(super) fn warn_of_partial_view(missing: &[Scope]) {
    if !missing.is_empty() {
        note!(
            "warning: this operator lacks {}, so some requests may be hidden",
            show::list(missing)
        );
    }
}

/// The nodes, for their names. An operator who may not list them gets by with ids.
pub(super) async fn known_nodes(session: &Session) -> Vec<NodeInfo> {
    nodes::list(session).await.unwrap_or_default()
}
