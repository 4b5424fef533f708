//! Secrets from the system's random source.

use std::io;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use zeroize::Zeroizing;

pub fn secret_bytes() -> io::Result<Zeroizing<[u8; 32]>> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// 256 random bits as base64url.
pub fn token() -> io::Result<String> {
    Ok(URL_SAFE_NO_PAD.encode(secret_bytes()?.as_slice()))
}
