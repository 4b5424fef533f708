//! Keeps a number of requests in flight on one link, and times them.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio_tungstenite::tungstenite::Message;

use crate::link::Link;

/// Nothing is read while the window is filled, so it has to fit in the sockets' buffers.
const MOST_IN_FLIGHT: usize = 1024;
/// The median is that of the first so many answers: 8 MiB.
const MOST_TIMES: usize = 1 << 20;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Pace {
    pub in_flight: usize,
    pub until: Until,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Until {
    Seconds(f64),
    Count(usize),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Timing {
    count: usize,
    seconds: f64,
    median_ms: f64,
}

/// `ask` makes the request with a number. `answered` checks a message, and gives the number that it
/// answers, if any.
pub async fn run(
    link: &mut Link,
    pace: Pace,
    ask: impl Fn(usize) -> Result<Message>,
    answered: impl Fn(&Message) -> Result<Option<usize>>,
) -> Result<Timing> {
    ensure!(pace.in_flight <= MOST_IN_FLIGHT, "`inFlight` may be {MOST_IN_FLIGHT} at most");
    let (mut waiting, mut times, mut count) = (HashMap::new(), Vec::new(), 0);
    let began = Instant::now();
    let mut now = began;
    loop {
        let goes_on = |count| match pace.until {
            Until::Seconds(seconds) => (now - began).as_secs_f64() < seconds,
            Until::Count(most) => count < most,
        };
        while waiting.len() < pace.in_flight && goes_on(count) {
            waiting.insert(count, now);
            link.queue(ask(count)?).await?;
            count += 1;
        }
        if waiting.is_empty() {
            break;
        }
        if let Some(number) = answered(&link.next().await?)? {
            now = Instant::now();
            let asked = waiting.remove(&number).context("an answer came twice, or unasked")?;
            if times.len() < MOST_TIMES {
                times.push((now - asked).as_secs_f64() * 1000.0);
            }
        }
    }
    let middle = times.len() / 2;
    ensure!(!times.is_empty(), "this pace asks for nothing");
    let median_ms = *times.select_nth_unstable_by(middle, f64::total_cmp).1;
    Ok(Timing { count, seconds: (now - began).as_secs_f64(), median_ms })
}
