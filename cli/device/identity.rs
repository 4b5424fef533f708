use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use chela_agent::identity::{self, Identity, KeyStore, KeyStoreChoice};
use chela_agent::{Config, import};
use chela_host::Home;
use serde::Serialize;

use crate::connection::GatewayArgs;
use crate::node_flags::{KeyStoreArg, named};
use crate::output::{print_fields, print_json, printable};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    key_store: KeyStoreArg,
    /// Show the key that the operator's commands use, which is not the node's
    #[arg(long)]
    pub operator: bool,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take over an OpenClaw node's key, token, gateway, exec approvals, MCP servers and skills; its files are only read
    Import(Box<ImportArgs>),
    /// Move the key into the keyring, or into an owner-only file; the identity stays
    Move {
        /// keyring or file
        #[arg(value_parser = named::<KeyStore>)]
        to: KeyStore,
    },
}

#[derive(clap::Args)]
struct ImportArgs {
    /// OpenClaw's state folder [default: $OPENCLAW_STATE_DIR, else ~/.openclaw]
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Set aside the identity that this home already has
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    gateway: GatewayArgs,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    device_id: String,
    public_key: String,
    key_store: KeyStore,
    file: PathBuf,
}

pub fn run(args: Args, home: &Home) -> anyhow::Result<ExitCode> {
    let choice = args.key_store.key_store.or(Config::load(home)?.key_store).unwrap_or_default();
    let Identity { key, store } = match args.action {
        None if args.operator => {
            Identity { key: identity::operator_key(home)?, store: KeyStore::File }
        }
        Some(_) if args.operator => {
            anyhow::bail!("the operator's key stays in its file; leave --operator out")
        }
        None => identity::load_or_create(home, choice)?,
        Some(Action::Import(import)) => return take_over(*import, choice, home, args.json),
        Some(Action::Move { to }) => identity::move_key(home, to)?
            .context("there is no key yet; `chela identity` makes one")?,
    };
    let file = if args.operator { identity::operator_file(home) } else { identity::file(home) };
    if args.json {
        print_json(&Shown {
            device_id: key.id().into(),
            public_key: key.public_key(),
            key_store: store,
            file,
        })?;
    } else {
        let place = match store {
            KeyStore::Keyring => "the system's keyring".into(),
            KeyStore::File => file.display().to_string(),
        };
        print_fields(&[
            ("device id", Some(key.id().into())),
            ("public key", Some(key.public_key())),
            ("key in", Some(place)),
        ]);
    }
    Ok(ExitCode::SUCCESS)
}

fn take_over(
    args: ImportArgs,
    choice: KeyStoreChoice,
    home: &Home,
    json: bool,
) -> anyhow::Result<ExitCode> {
    let from = args
        .from
        .or_else(import::default_source)
        .context("name OpenClaw's state folder with --from")?;
    let mut flags = args.gateway.to_config();
    flags.key_store = Some(choice);
    let imported = import::import(&from, home, &flags, args.replace)?;
    if json {
        print_json(&imported)?;
        return Ok(ExitCode::SUCCESS);
    }
    let found = |was_found| Some(String::from(if was_found { "imported" } else { "none" }));
    let listed = |names: &[String]| (!names.is_empty()).then(|| names.join(", "));
    print_fields(&[
        ("device id", Some(imported.device_id)),
        ("gateway", imported.gateway),
        ("device token", found(imported.token)),
        ("exec approvals", found(imported.exec_approvals)),
        ("MCP servers", listed(&imported.mcp_servers)),
        ("skills", listed(&imported.skills)),
    ]);
    for line in &imported.notes {
        note!("note: {}", printable(line));
    }
    note!("Next: stop the OpenClaw node, since both now have one identity, and run `chela run`.");
    Ok(ExitCode::SUCCESS)
}
