//! What dispatch knows about the link that an invoke came over.

use std::time::Duration;

use chela_client::Client;
use chela_protocol::Secret;
use chela_protocol::connect::HelloOk;
use chela_protocol::events::InvokeRequest;
use chela_protocol::methods::{Method, NoParams, NodeInvokeProgress, SkillsBins};
use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Room for the keys and the request id around a result.
const ENVELOPE_BYTES: usize = 256;
const SKILL_BINS_LIFETIME: Duration = Duration::from_secs(90);
const SKILL_BINS_PATIENCE: Duration = Duration::from_secs(5);
/// Shorter secrets would also match innocent text.
const MIN_REDACTED_BYTES: usize = 8;

pub(crate) struct Link {
    pub client: Client,
    pub protocol: u32,
    pub gateway: String,
    pub offers_progress: bool,
    pub ended: CancellationToken,
    max_payload: usize,
    secrets: Vec<Secret>,
    skill_bins: Mutex<Option<(Instant, Vec<String>)>>,
}

impl Link {
    pub fn new(client: Client, hello: &HelloOk, gateway: String, mut secrets: Vec<Secret>) -> Self {
        secrets.retain(|secret| secret.expose().len() >= MIN_REDACTED_BYTES);
        Self {
            client,
            protocol: hello.protocol,
            gateway,
            offers_progress: hello.offers(NodeInvokeProgress::NAME),
            ended: CancellationToken::new(),
            max_payload: hello.policy.max_payload.min(chela_protocol::DEFAULT_MAX_PAYLOAD),
            secrets,
            skill_bins: Mutex::default(),
        }
    }

    pub fn result_budget(&self, request: &InvokeRequest) -> usize {
        self.max_payload.saturating_sub(ENVELOPE_BYTES + request.id.len() + request.node_id.len())
    }

    /// `text` without the tokens of this link, should a command line hold one.
    pub fn redact(&self, text: &str) -> String {
        self.secrets
            .iter()
            .fold(text.into(), |text: String, secret| text.replace(secret.expose(), "[secret]"))
    }

    pub async fn skill_bins(&self) -> Vec<String> {
        let mut cached = self.skill_bins.lock().await;
        if let Some((_, bins)) =
            cached.as_ref().filter(|(at, _)| at.elapsed() < SKILL_BINS_LIFETIME)
        {
            return bins.clone();
        }
        let answer = self.client.call_within::<SkillsBins>(&NoParams {}, SKILL_BINS_PATIENCE).await;
        let bins = answer.map(|answer| answer.bins).unwrap_or_default();
        cached.insert((Instant::now(), bins)).1.clone()
    }
}
