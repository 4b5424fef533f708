//! `chela invite`.

use std::process::ExitCode;

use chela_client::Endpoint;
use chela_host::Home;
use chela_operator::invitations::{self, Invitation, Issued};
use chela_operator::nodes::short_id;
use chela_protocol::access::Scope;
use chela_protocol::labels::{self, Labels};
use chela_protocol::methods::{
    InvitationInfo, InvitationParams, InvitedOperator, MAX_INVITATION_MS, MAX_INVITATION_USES,
};
use jiff::{Span, SpanRelativeTo, Unit};
use serde::Serialize;

use super::handover::{Handover, scope, time_left};
use super::{Context, With, show};
use crate::output::{print_json, printable};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct InviteArgs {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    create: With<CreateArgs>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the invitations that can still be used
    List(With<ListArgs>),
    /// End an invitation; devices that have used it stay
    Revoke(With<RevokeArgs>),
}

#[derive(clap::Args)]
struct CreateArgs {
    /// How many nodes may use the code [default: 1]
    #[arg(long, value_name = "N", conflicts_with = "operator")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_INVITATION_USES)))]
    uses: Option<u32>,
    /// How long the code works, such as 2h or 30d [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = lifetime_ms)]
    expires: Option<u64>,
    /// Give each node this label; with --operator, limit the login to nodes that have it
    #[arg(long, value_name = "KEY=VALUE", value_parser = labels::parse, value_delimiter = ',')]
    label: Vec<(String, String)>,
    /// Invite a person or an assistant under this name, in place of a node
    #[arg(long, value_name = "NAME")]
    operator: Option<String>,
    /// What the login may do: read, write, approvals, pairing, admin [default: read,write]
    #[arg(long, value_name = "LIST", value_parser = scope, value_delimiter = ',')]
    #[arg(requires = "operator")]
    scopes: Vec<Scope>,
    #[command(flatten)]
    handover: Handover,
}

#[derive(clap::Args)]
struct ListArgs {}

#[derive(clap::Args)]
struct RevokeArgs {
    /// An id from `chela invite list`, or its first four or more characters
    id: String,
}

/// Reads `90s`, `2h`, `30d`, `1w 2d` or a number of seconds.
fn lifetime_ms(text: &str) -> Result<u64, &'static str> {
    let in_ms =
        |span: Span| span.total((Unit::Millisecond, SpanRelativeTo::days_are_24_hours())).ok();
    let seconds = text.trim().parse::<f64>().ok();
    let millis = seconds.map(|it| it * 1000.0).or_else(|| in_ms(text.trim().parse().ok()?));
    let millis = millis.filter(|it| (1.0..=MAX_INVITATION_MS as f64).contains(it));
    millis.map(|it| it as u64).ok_or("give a time of up to 366d, such as 10m, 2h or 30d")
}

pub(super) fn run(args: InviteArgs, home: &Home) -> anyhow::Result<ExitCode> {
    match args.action {
        None => args.create.run(home, create),
        Some(Action::List(args)) => args.run(home, list),
        Some(Action::Revoke(args)) => args.run(home, revoke),
    }
}

#[derive(Serialize)]
struct Shown<'a> {
    #[serde(flatten)]
    invitation: &'a Invitation,
    #[serde(flatten)]
    terms: Option<Terms<'a>>,
}

#[derive(Serialize)]
struct Terms<'a> {
    id: &'a str,
    uses: u32,
    labels: &'a Labels,
    #[serde(skip_serializing_if = "Option::is_none")]
    operator: Option<&'a String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scopes: Option<&'a Vec<Scope>>,
}

async fn create(args: CreateArgs, context: Context) -> anyhow::Result<ExitCode> {
    let scopes = if args.scopes.is_empty() { vec![Scope::Read, Scope::Write] } else { args.scopes };
    let params = InvitationParams {
        public_url: args.handover.public_url(),
        uses: args.uses,
        lifetime_ms: args.expires,
        labels: labels::gather(args.label)?,
        operator: args.operator.map(|name| InvitedOperator { name: name.trim().into(), scopes }),
    };
    let session = context.session(&[Scope::Admin]).await?;
    let Issued { invitation, terms } = &invitations::create(&session, &params).await?;
    if context.json {
        let terms = terms.as_ref().map(|it| Terms {
            id: &it.id,
            uses: it.uses,
            labels: &it.labels,
            operator: it.operator.as_ref(),
            scopes: it.scopes.as_ref(),
        });
        print_json(&Shown { invitation, terms })?;
    } else {
        // Phone apps read it, and they are single nodes.
        let is_for_a_phone = params.operator.is_none() && params.uses.unwrap_or(1) == 1;
        args.handover.draw_qr(&invitation.setup_code, is_for_a_phone)?;
        for line in explanation(invitation, terms.as_ref()) {
            note!("{}", printable(&line));
        }
        say!("{}", invitation.command.expose());
    }
    if Endpoint::parse(&invitation.gateway_url).is_ok_and(|endpoint| endpoint.is_loopback()) {
        note!(
            "warning: the code names {}, which only the gateway's own machine can reach; for another, pass --public-url",
            printable(&invitation.gateway_url)
        );
    }
    Ok(ExitCode::SUCCESS)
}

fn explanation(invitation: &Invitation, terms: Option<&InvitationInfo>) -> Vec<String> {
    let (mut lines, mut place, mut times) = (Vec::new(), "the new device", "once".to_owned());
    if let Some(InvitationInfo { id, uses, labels, operator, scopes, .. }) = terms {
        if let Some(name) = operator {
            let (scopes, nodes) = (show::scopes(scopes.iter().flatten()), show::limit(labels));
            lines
                .push(format!("Invitation {id} logs {name} in. Scopes: {scopes}. Nodes: {nodes}."));
            place = "that operator's machine";
        } else if *uses > 1 || !labels.is_empty() {
            let labels = show::list(labels.iter().map(|(key, value)| format!("{key}={value}")));
            lines.push(format!("Labels: {labels}. To end it early: chela invite revoke {id}"));
        }
        if *uses > 1 {
            (place, times) = ("each new device", format!("{uses} times"));
        }
    }
    let lifetime = invitation.expires_at_ms.map(|end| format!(", within {}", time_left(end)));
    let lifetime = lifetime.unwrap_or_default();
    lines.push(format!("Run this on {place}. It works {times}{lifetime}, for whoever holds it:"));
    lines
}

async fn list(_: ListArgs, context: Context) -> anyhow::Result<ExitCode> {
    let open = invitations::list(&context.session(&[Scope::Admin]).await?).await?;
    let row = |it: &InvitationInfo| {
        let login = |name| format!("{name} ({})", show::scopes(it.scopes.iter().flatten()));
        let maker = it.created_by_name.as_deref().or(it.created_by.as_deref().map(short_id));
        [
            it.id.clone(),
            it.operator.as_deref().map(show::name).map_or("nodes".into(), login),
            format!("{} of {}", it.used, it.uses),
            time_left(it.expires_at_ms),
            maker.map_or("the gateway's owner".into(), show::name),
            show::labels(Some(&it.labels)),
        ]
    };
    if context.json {
        print_json(&open)?;
    } else if open.is_empty() {
        note!("No invitation is open. `chela invite` makes one.");
    } else {
        let heading = ["ID", "FOR", "USED", "ENDS IN", "MADE BY", "LABELS"].map(String::from);
        say!("{}", show::table(std::iter::once(heading).chain(open.iter().map(row))));
    }
    Ok(ExitCode::SUCCESS)
}

async fn revoke(args: RevokeArgs, context: Context) -> anyhow::Result<ExitCode> {
    let ended = invitations::revoke(&context.session(&[Scope::Admin]).await?, &args.id).await?;
    if context.json {
        print_json(&ended)?;
    } else {
        say!("Revoked invitation {}.", printable(&ended.id));
    }
    if ended.used > 0 {
        note!(
            "The nodes that came by it stay paired: {}. `chela revoke` withdraws one.",
            ended.used
        );
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_may_be_days_and_at_most_a_year() {
        for (text, seconds) in [("90", 90), ("1h 30m", 5400), ("30d", 2_592_000), ("1w", 604_800)] {
            assert_eq!(lifetime_ms(text), Ok(seconds * 1000), "{text}");
        }
        for text in ["", "0", "-1d", "367d", "1y", "NaN", "never"] {
            assert!(lifetime_ms(text).is_err(), "{text}");
        }
    }
}
