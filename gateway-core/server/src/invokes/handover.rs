//! Kept results on their way to their node's next gateway.

use chela_protocol::error::ErrorShape;
use serde::{Deserialize, Serialize};

use crate::json;
use crate::key::KeyDigests;
use crate::outbox::Outcome;
use crate::peers::{Broken, Errand, GatewayId, Peers, Pipe};

/// An error is cut to far less.
const HEADING_BYTES: usize = 256 * 1024;

#[derive(Serialize, Deserialize)]
struct Heading {
    key: KeyDigests,
    error: Option<ErrorShape>,
}

/// Sends results after their node, so that a repeated key is still answered without a second run.
pub fn send(peers: &Peers, to: GatewayId, results: Vec<(KeyDigests, Outcome)>) {
    if results.is_empty() {
        return;
    }
    let pipe = peers.open(to, Errand::Results);
    tokio::spawn(async move {
        for (key, outcome) in results {
            let heading = Heading { key, error: outcome.as_ref().err().cloned() };
            pipe.send(&[&json::encode(&heading)]).await?;
            pipe.send(&[&outcome.unwrap_or_default()]).await?;
        }
        Ok::<_, Broken>(())
    });
}

pub async fn receive(pipe: &Pipe, max_payload: usize) -> Result<(KeyDigests, Outcome), Broken> {
    let heading = pipe.receive(HEADING_BYTES).await?;
    let Heading { key, error } = serde_json::from_slice(&heading).map_err(|_| Broken)?;
    let payload = pipe.receive(max_payload).await?;
    Ok((key, error.map_or(Ok(payload.into()), Err)))
}
