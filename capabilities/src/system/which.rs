//! `system.which`.

use std::path::PathBuf;
use std::sync::Arc;

use chela_protocol::commands::system::{SystemWhich, WhichParams, WhichResult};

use super::meter::LOOKUP;
use super::{Policy, metered};
use crate::{Call, CommandError, Handler};

const MAX_NAMES: usize = 1024;
/// So many are looked for on the event loop.
const FEW_NAMES: usize = 8;
const LONGEST_NAME: usize = 255;

pub struct Which(pub Arc<Policy>);

impl Handler for Which {
    type Command = SystemWhich;

    async fn run(&self, params: WhichParams, call: &Call) -> Result<WhichResult, CommandError> {
        if params.bins.len() > MAX_NAMES {
            let why = format!("`bins` has more than {MAX_NAMES} names; ask in several calls");
            return Err(CommandError::invalid_request(why));
        }
        let bytes = params.bins.iter().map(String::len).sum();
        if params.bins.len() <= FEW_NAMES
            && bytes <= FEW_NAMES * LONGEST_NAME
            && let Some(found) = self.at_once(&params.bins)
        {
            return Ok(found);
        }
        let policy = self.0.clone();
        metered(call, bytes, move |meter| {
            let names = params.bins.iter().map(|name| name.trim());
            let names = names.take_while(|name| meter.spend(LOOKUP + name.len()));
            result_of(names.map(|name| (name, policy.machine.which(name))))
        })
        .await
    }
}

impl Which {
    /// Going to another thread and back takes longer than a search of the kernel's cache.
    fn at_once(&self, names: &[String]) -> Option<WhichResult> {
        let names = names.iter().map(|name| name.trim());
        let found = names.map(|name| Some((name, self.0.machine.which_at_once(name)?)));
        found.collect::<Option<Vec<_>>>().map(result_of)
    }
}

fn result_of<'a>(found: impl IntoIterator<Item = (&'a str, Option<PathBuf>)>) -> WhichResult {
    let entry = |(name, path): (&str, Option<PathBuf>)| {
        Some((name.to_owned(), path?.to_string_lossy().into_owned()))
    };
    WhichResult { bins: found.into_iter().filter_map(entry).collect() }
}
