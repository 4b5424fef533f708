//! `chela console`.

use std::process::ExitCode;

use anyhow::{Context as _, bail, ensure};
use chela_client::Endpoint;
use chela_host::{Home, files, launch};
use chela_protocol::Secret;
use chela_protocol::access::Scope;
use chela_protocol::labels;
use chela_protocol::methods::{
    InvitationCreate, InvitationIdParams, InvitationParams, InvitationRevoke, InvitedOperator,
};
use chela_protocol::setup_code::SetupCode;
use serde::Serialize;

use super::handover::{Handover, scope, time_left};
use super::{With, show};
use crate::connection::Login;
use crate::output::{print_json, printable};

const SECRET_VARIABLES: [&str; 4] = [
    "OPENCLAW_GATEWAY_TOKEN",
    "OPENCLAW_GATEWAY_PASSWORD",
    "ZERO_GATEWAY_TOKEN",
    "CF_ACCESS_CLIENT_SECRET",
];

#[derive(clap::Args)]
pub struct Args {
    /// Print the link, and open no browser; --qr does so too
    #[arg(long)]
    print: bool,
    /// The login's name, in `chela operators` and the history
    #[arg(long, default_value = "browser")]
    name: String,
    /// What the login may do: read, write, approvals, pairing, admin
    #[arg(long, value_name = "LIST", value_parser = scope, value_delimiter = ',')]
    #[arg(default_value = "admin")]
    scopes: Vec<Scope>,
    /// Limit the login to nodes that have this label
    #[arg(long, value_name = "KEY=VALUE", value_parser = labels::parse, value_delimiter = ',')]
    label: Vec<(String, String)>,
    #[command(flatten)]
    handover: Handover,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Link {
    url: Secret,
    /// Of its invitation.
    id: String,
    expires_at_ms: u64,
    #[serde(skip)]
    address: Endpoint,
    #[serde(skip)]
    fingerprint: Option<String>,
}

pub(super) fn run(args: With<Args>, home: &Home) -> anyhow::Result<ExitCode> {
    let (login, own) = (Login::open(home, &args.gateway)?, args.own);
    let link = crate::runtime::block_on(make_link(&own, login))?;
    if args.json {
        print_json(&link)?;
        return Ok(ExitCode::SUCCESS);
    }
    let wants_browser = !own.print && !own.handover.qr && launch::has_desktop();
    let is_opened =
        wants_browser && open(&link, home).inspect_err(|error| note!("warning: {error:#}")).is_ok();
    own.handover.draw_qr(&link.url, !is_opened && !link.address.is_loopback())?;
    let opening = if is_opened { "Opening a browser. If none comes, open" } else { "Open" };
    note!(
        "{opening} this link. It logs one browser in as {} ({}), within {}:",
        show::name(&own.name),
        show::scopes(&own.scopes),
        time_left(link.expires_at_ms)
    );
    say!("{}", link.url.expose());
    if let Some(fingerprint) = &link.fingerprint {
        note!(
            "If the browser doubts the certificate, its SHA-256 must be {}.",
            printable(fingerprint)
        );
    }
    if link.address.is_loopback() && !is_opened {
        note!(
            "It works on this machine alone. A phone needs `chela gateway --bind lan --tls`, or a proxy in --public-url."
        );
    }
    Ok(ExitCode::SUCCESS)
}

async fn make_link(args: &Args, login: Login) -> anyhow::Result<Link> {
    let login = std::rc::Rc::new(login);
    let session = chela_operator::Session::open(login.clone(), &[Scope::Admin]).await?;
    ensure!(
        session.offers::<InvitationCreate>(),
        "this gateway does not serve chela's console\nit needs chela's gateway, newer than 0.1.0"
    );
    let operator = InvitedOperator { name: args.name.trim().into(), scopes: args.scopes.clone() };
    let params = InvitationParams {
        public_url: args.handover.public_url(),
        labels: labels::gather(args.label.clone())?,
        operator: Some(operator),
        ..InvitationParams::default()
    };
    let made = session.call::<InvitationCreate>(&params).await?;
    let (id, expires_at_ms) = (made.invitation.id, made.invitation.expires_at_ms);
    let link = || {
        ensure!(
            made.console == Some(true),
            "the gateway's console is off\ntake `console = false` out of [gateway] in its config.toml, and restart it"
        );
        let code = SetupCode::parse(made.setup_code.expose())?;
        let advertised = Endpoint::parse(&code.url)?;
        let dialled = params.public_url.is_none().then(|| login.endpoint().clone());
        let address = choose_address(advertised.clone(), dialled)?;
        let url = link_to(&address, &code.bootstrap_token)?;
        let fingerprint = code.tls_fingerprint.filter(|_| address == advertised);
        Ok(Link { url, id: id.clone(), expires_at_ms, address, fingerprint })
    };
    let link = link();
    if link.is_err() {
        // Nobody has seen its code, and it expires by itself if this fails.
        let _ = session.call::<InvitationRevoke>(&InvitationIdParams { id }).await;
    }
    link
}

/// A browser keeps a key only for a page that came by TLS or from its own machine.
fn choose_address(advertised: Endpoint, dialled: Option<Endpoint>) -> anyhow::Result<Endpoint> {
    // The gateway's own loopback is of no use to a command that reached it another way.
    let is_elsewhere = advertised.is_loopback() && dialled.is_some() && !advertised.tls;
    let choices = [Some(advertised.clone()).filter(|_| !is_elsewhere), dialled];
    match choices.into_iter().flatten().find(|it| it.tls || it.is_loopback()) {
        Some(address) => Ok(address),
        None => bail!(
            "a browser cannot log in without TLS, except on the gateway's own machine\nstart the gateway with --tls, or give the https address of a proxy in --public-url"
        ),
    }
}

/// A browser sends no fragment to the server, so the code reaches no log.
fn link_to(address: &Endpoint, token: &Secret) -> anyhow::Result<Secret> {
    let (address, token) = (address.to_string().replacen("ws", "http", 1), token.expose());
    let url = format!("{}/#login={token}", address.trim_end_matches('/'));
    // It goes to a terminal and into a page.
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~:/#=%[]@+,".contains(c);
    ensure!(
        url.chars().all(is_plain),
        "the gateway's address has odd characters; give --public-url"
    );
    Ok(Secret::new(url))
}

/// By way of a private file, since any user can read a browser's arguments.
fn open(link: &Link, home: &Home) -> anyhow::Result<()> {
    let page = format!(
        "<!doctype html><title>chela</title><meta http-equiv=\"refresh\" content=\"0;url={}\">\n",
        link.url.expose()
    );
    let file = std::path::absolute(home.state_dir().join("console-login.html"))?;
    files::write_private(&file, page.as_bytes())?;
    launch::open_on_desktop(&file, &SECRET_VARIABLES).context("cannot start a browser")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_link_names_an_address_at_which_a_browser_can_keep_a_key() {
        let link = |advertised, dialled| {
            let [advertised, dialled] = [advertised, dialled].map(|it| Endpoint::parse(it).ok());
            let address = choose_address(advertised.unwrap(), dialled).ok()?;
            Some(link_to(&address, &Secret::new("c")).ok()?.expose().replace("#login=c", ""))
        };
        for (advertised, dialled, expected) in [
            ("wss://gw.example/claw", "ws://127.0.0.1:9", Some("https://gw.example/claw/")),
            ("ws://192.0.2.1:9", "ws://127.0.0.1:9", Some("http://127.0.0.1:9/")),
            ("ws://127.0.0.1:9", "wss://gw.example/claw/", Some("https://gw.example/claw/")),
            ("ws://127.0.0.1:9", "", Some("http://127.0.0.1:9/")),
            ("ws://192.0.2.1:9", "ws://192.0.2.1:9", None),
            ("wss://gw.example/a&quot;", "", None),
        ] {
            assert_eq!(link(advertised, dialled).as_deref(), expected, "{advertised} {dialled}");
        }
    }
}
