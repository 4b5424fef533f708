//! Idempotency keys.

use chela_protocol::error::{DetailCode, ErrorShape};
use sha2::{Digest, Sha256};

/// An idempotency key, and the request that it stands for.
#[derive(Clone)]
pub struct Key {
    pub text: String,
    pub is_preflight: bool,
    /// Of the node and the key.
    pub digest: [u8; 32],
    pub request_digest: [u8; 32],
    node: u64,
}

/// All that a kept result needs of its key.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct KeyDigests {
    pub digest: [u8; 32],
    pub request_digest: [u8; 32],
    pub node: u64,
}

/// A node's id is a hash, so its start tells it from others.
pub fn node_number(node_id: &str) -> u64 {
    node_id.get(..16).and_then(|start| u64::from_str_radix(start, 16).ok()).unwrap_or(0)
}

impl Key {
    pub fn new(node_id: &str, text: &str, command: &str, params: &str) -> Self {
        let (digest, request_digest) = (digest(node_id, text), digest(command, params));
        Self {
            text: text.to_owned(),
            is_preflight: false,
            digest,
            request_digest,
            node: node_number(node_id),
        }
    }

    pub fn digests(&self) -> KeyDigests {
        KeyDigests { digest: self.digest, request_digest: self.request_digest, node: self.node }
    }

    /// For a preflight, which shares its key with the call that follows and with other preflights.
    /// It is known by its request too, so it never stands in their way.
    pub fn for_preflight(self) -> Self {
        // No node's id and key give this, since they begin with a short length.
        let both = Sha256::new().chain_update([0xFF; 8]).chain_update(self.fingerprint());
        Self { digest: both.finalize().into(), is_preflight: true, ..self }
    }

    /// Stands for the node, the key and the request together.
    pub fn fingerprint(&self) -> String {
        hex::encode([self.digest, self.request_digest].as_flattened())
    }

    pub fn check_same_request(&self, earlier: &[u8; 32]) -> Result<(), ErrorShape> {
        if self.request_digest == *earlier {
            return Ok(());
        }
        let message = "this idempotencyKey was used for another command or other params; \
                       give each request a key of its own";
        Err(ErrorShape::invalid_request(message).because(DetailCode::IdempotencyKeyReused))
    }
}

pub fn digest(first: &str, second: &str) -> [u8; 32] {
    let length = (first.len() as u64).to_be_bytes();
    Sha256::new().chain_update(length).chain_update(first).chain_update(second).finalize().into()
}
