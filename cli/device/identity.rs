use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use chela_agent::Config;
use chela_agent::identity::{self, Identity, KeyStore};
use chela_host::Home;
use serde::Serialize;

use super::settings::{KeyStoreArg, named};
use crate::output::{print_fields, print_json};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    key_store: KeyStoreArg,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Move the key into the keyring, or into an owner-only file; the identity stays
    Move {
        /// keyring or file
        #[arg(value_parser = named::<KeyStore>)]
        to: KeyStore,
    },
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
        None => identity::load_or_create(home, choice)?,
        Some(Action::Move { to }) => identity::move_key(home, to)?
            .context("there is no key yet; `chela identity` makes one")?,
    };
    let file = identity::file(home);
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
