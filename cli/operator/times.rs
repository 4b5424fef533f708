//! Lengths of time, as flags take them.

use std::time::Duration;

/// Longer waits overflow the timers of OpenClaw's gateway.
pub const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// Reads `500ms`, `10s`, `1m 30s` or a number of seconds.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let parsed = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => text.trim().parse().ok().and_then(|d: jiff::SignedDuration| d.try_into().ok()),
    };
    let range = Duration::from_millis(1)..=MAX_DURATION;
    parsed.filter(|d| range.contains(d)).ok_or("give a time from 1ms to 168h, such as 10s or 5m")
}

/// A duration that may be nothing.
pub fn delay(text: &str) -> Result<Duration, &'static str> {
    if matches!(text, "0" | "0s" | "0ms") { Ok(Duration::ZERO) } else { duration(text) }
}

/// As the params of device commands take it.
pub fn millis(duration: Duration) -> f64 {
    duration.as_millis() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_a_unit_or_mean_seconds() {
        for (text, millis) in [("500ms", 500), ("1.5", 1500), ("1m 30s", 90_000), ("2", 2000)] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "0", "-1s", "NaN", "1e99", "169h", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
