//! Readers for fields that peers fill in different ways.

use serde::Deserialize;
use serde::de::{DeserializeOwned, Deserializer};
use serde_json::value::RawValue;

/// For optional fields whose shape differs between releases.
pub(crate) fn none_if_unreadable<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned,
{
    // Loose JSON takes many times its text in memory.
    const MAX_BYTES: usize = 1024 * 1024;
    let raw = Box::<RawValue>::deserialize(deserializer)?;
    Ok(Some(raw.get())
        .filter(|text| text.len() <= MAX_BYTES)
        .and_then(|text| serde_json::from_str(text).ok()))
}

/// For a timeout, which older gateways pass on as the model wrote it. A fraction is rounded up, and
/// less than zero is zero, which means none.
pub(crate) fn whole_millis<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<u64>, D::Error> {
    let number = Option::<serde_json::Number>::deserialize(deserializer)?;
    // The cast saturates at both ends.
    Ok(number.and_then(|ms| ms.as_u64().or_else(|| Some(ms.as_f64()?.ceil() as u64))))
}
