//! `chela schema`.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use chela_protocol::schema;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    form: Form,
}

#[derive(clap::Subcommand)]
enum Form {
    /// Print draft-07 JSON Schema
    Json,
    /// Print Swift Codable models
    Swift,
    /// Write both into a folder, as protocol.schema.json and GatewayModels.swift
    Write { folder: PathBuf },
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.form {
        Form::Json => say!("{}", schema::json().trim_end()),
        Form::Swift => say!("{}", schema::swift()?.trim_end()),
        Form::Write { folder } => {
            for (name, text) in [
                ("protocol.schema.json", schema::json()),
                ("GatewayModels.swift", schema::swift()?),
            ] {
                let path = folder.join(name);
                let written = fs::create_dir_all(&folder).and_then(|()| fs::write(&path, text));
                written.with_context(|| format!("cannot write {}", path.display()))?;
                say!("{}", path.display());
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
