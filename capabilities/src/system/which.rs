//! `system.which`.

use std::collections::BTreeMap;
use std::sync::Arc;

use chela_protocol::commands::system::{SystemWhich, WhichParams, WhichResult};

use super::Policy;
use crate::{Call, CommandError, Handler};

const MAX_NAMES: usize = 1024;

pub struct Which(pub Arc<Policy>);

impl Handler for Which {
    type Command = SystemWhich;

    async fn run(&self, params: WhichParams, _: &Call) -> Result<WhichResult, CommandError> {
        if params.bins.len() > MAX_NAMES {
            let why = format!("`bins` has more than {MAX_NAMES} names; ask in several calls");
            return Err(CommandError::invalid_request(why));
        }
        let mut bins = BTreeMap::new();
        for name in &params.bins {
            let name = name.trim();
            if let Some(path) = self.0.machine.which(name) {
                bins.insert(name.to_owned(), path.to_string_lossy().into_owned());
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(WhichResult { bins })
    }
}
