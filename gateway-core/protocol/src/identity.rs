//! Device keys, and the signature that binds one to a connection.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::Secret;
use crate::access::Scope;
use crate::connect::{ConnectAuth, ConnectParams, DeviceProof};
use crate::error::DetailCode;
use crate::events::Challenge;

/// A device's Ed25519 key. The private half is wiped on drop.
#[derive(Clone)]
pub struct DeviceKey {
    key: SigningKey,
    id: String,
}

impl DeviceKey {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let key = SigningKey::from_bytes(seed);
        Self { id: fingerprint(key.verifying_key().as_bytes()), key }
    }

    pub fn seed(&self) -> &[u8; 32] {
        self.key.as_bytes()
    }

    /// The device id: the SHA-256 of the public key, in lower-case hex.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The public key as it is sent: base64url without padding.
    pub fn public_key(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.key.verifying_key().as_bytes())
    }

    /// Signs `params` for the connection that sent `challenge`, in the v2 form that every release
    /// accepts. The time is the gateway's own, so a wrong local clock does no harm.
    pub fn prove(&self, params: &ConnectParams, challenge: &Challenge) -> DeviceProof {
        let text = signed_text(Form::V2, params, &self.id, challenge.ts, &challenge.nonce);
        DeviceProof {
            id: self.id.clone(),
            public_key: self.public_key(),
            signature: URL_SAFE_NO_PAD.encode(self.key.sign(text.as_bytes()).to_bytes()),
            signed_at: challenge.ts,
            nonce: Some(challenge.nonce.clone()),
        }
    }
}

impl fmt::Debug for DeviceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceKey").field("id", &self.id).finish_non_exhaustive()
    }
}

/// How far `signedAt` may be from the gateway's clock.
pub const MAX_SIGNATURE_SKEW_MS: u64 = 2 * 60 * 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    #[error("device public key invalid")]
    PublicKeyInvalid,
    #[error("device identity mismatch")]
    DeviceIdMismatch,
    #[error("device signature expired")]
    SignatureExpired,
    #[error("device nonce required")]
    NonceRequired,
    #[error("device nonce mismatch")]
    NonceMismatch,
    #[error("device signature invalid")]
    SignatureInvalid,
}

impl ProofError {
    pub fn code(self) -> DetailCode {
        match self {
            Self::PublicKeyInvalid => DetailCode::PublicKeyInvalid,
            Self::DeviceIdMismatch => DetailCode::DeviceIdMismatch,
            Self::SignatureExpired => DetailCode::SignatureExpired,
            Self::NonceRequired => DetailCode::NonceRequired,
            Self::NonceMismatch => DetailCode::NonceMismatch,
            Self::SignatureInvalid => DetailCode::SignatureInvalid,
        }
    }
}

/// Checks that `proof` signs `params` for the connection that was sent `nonce`.
pub fn verify(
    proof: &DeviceProof,
    params: &ConnectParams,
    nonce: &str,
    now_ms: u64,
) -> Result<(), ProofError> {
    let raw_key = decode_array(&proof.public_key).ok_or(ProofError::PublicKeyInvalid)?;
    let key = VerifyingKey::from_bytes(&raw_key).map_err(|_| ProofError::PublicKeyInvalid)?;
    if fingerprint(&raw_key) != proof.id {
        return Err(ProofError::DeviceIdMismatch);
    }
    if proof.signed_at.abs_diff(now_ms) > MAX_SIGNATURE_SKEW_MS {
        return Err(ProofError::SignatureExpired);
    }
    match proof.nonce.as_deref() {
        None | Some("") => return Err(ProofError::NonceRequired),
        Some(sent) if sent != nonce => return Err(ProofError::NonceMismatch),
        Some(_) => {}
    }
    let signature = decode_array(&proof.signature).ok_or(ProofError::SignatureInvalid)?;
    let signature = Signature::from_bytes(&signature);
    let signed = [Form::V2, Form::V3].into_iter().any(|form| {
        let text = signed_text(form, params, &proof.id, proof.signed_at, nonce);
        key.verify_strict(text.as_bytes(), &signature).is_ok()
    });
    if signed { Ok(()) } else { Err(ProofError::SignatureInvalid) }
}

#[derive(Clone, Copy)]
enum Form {
    V2,
    /// Also covers the platform and the device family.
    V3,
}

fn signed_text(
    form: Form,
    params: &ConnectParams,
    device_id: &str,
    signed_at: u64,
    nonce: &str,
) -> Zeroizing<String> {
    let client = &params.client;
    let scopes = params.scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(",");
    let secret =
        params.auth.as_ref().and_then(ConnectAuth::signed_secret).map_or("", Secret::expose);
    let (version, tail) = match form {
        Form::V2 => ("v2", String::new()),
        Form::V3 => {
            let family = client.device_family.as_deref().unwrap_or_default();
            ("v3", format!("|{}|{}", client.platform.trim(), family.trim()).to_ascii_lowercase())
        }
    };
    let (id, mode, role) = (&client.id, &client.mode, params.role);
    Zeroizing::new(format!(
        "{version}|{device_id}|{id}|{mode}|{role}|{scopes}|{signed_at}|{secret}|{nonce}{tail}"
    ))
}

fn fingerprint(public_key: &[u8; 32]) -> String {
    hex::encode(Sha256::digest(public_key))
}

fn decode_array<const N: usize>(text: &str) -> Option<[u8; N]> {
    URL_SAFE_NO_PAD.decode(text).ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Role;

    const NOW: u64 = 1_800_000_000_000;

    fn signed() -> (DeviceKey, ConnectParams, DeviceProof) {
        let key = DeviceKey::from_seed(&[7; 32]);
        let auth = ConnectAuth { token: Some(Secret::new("t")), ..Default::default() };
        let mut params = ConnectParams { auth: Some(auth), ..Default::default() };
        params.client.platform = " Linux ".into();
        let proof = key.prove(&params, &Challenge { nonce: "n".into(), ts: NOW });
        (key, params, proof)
    }

    #[test]
    fn the_id_is_the_fingerprint_of_the_public_key() {
        // Test vector 1 of RFC 8032.
        let seed = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
        let key = DeviceKey::from_seed(&hex::decode(seed).unwrap().try_into().unwrap());
        assert_eq!(key.public_key(), "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo");
        assert_eq!(key.id(), "21fe31dfa154a261626bf854046fd2271b7bed4b6abe45aa58877ef47f9721b9");
    }

    #[test]
    fn a_proof_holds_only_for_its_own_connection_and_params() {
        let (_, mut params, proof) = signed();
        assert_eq!(verify(&proof, &params, "n", NOW), Ok(()));
        assert_eq!(verify(&proof, &params, "other", NOW), Err(ProofError::NonceMismatch));
        assert_eq!(verify(&proof, &params, "n", NOW + 121_000), Err(ProofError::SignatureExpired));
        let stolen_id = DeviceProof { id: "0".repeat(64), ..proof.clone() };
        assert_eq!(verify(&stolen_id, &params, "n", NOW), Err(ProofError::DeviceIdMismatch));
        params.role = Role::Node;
        assert_eq!(verify(&proof, &params, "n", NOW), Err(ProofError::SignatureInvalid));
    }

    #[test]
    fn v3_signatures_are_accepted() {
        let (key, params, mut proof) = signed();
        let text = format!("v3|{}|||operator||{NOW}|t|n|linux|", key.id());
        proof.signature = URL_SAFE_NO_PAD.encode(key.key.sign(text.as_bytes()).to_bytes());
        assert_eq!(verify(&proof, &params, "n", NOW), Ok(()));
    }
}
