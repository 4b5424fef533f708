//! Reading a stream's entries in order, with none left out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_nats::Subscriber;
use async_nats::header::NATS_SEQUENCE;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;

use super::error::ClusterError;
use super::stream::Stream;

/// Messages that are asked for at once: 8 MiB at the very most.
const FETCHES: u64 = 16;
/// An entry is republished when it is acknowledged. If it has not come by then, it is asked for.
const LATENESS: Duration = Duration::from_millis(50);

pub enum Next {
    Entry(u64, Bytes),
    /// A message that is no entry.
    Other,
    /// So many messages were dropped before they were read.
    Trimmed(u64),
}

pub struct Tail {
    stream: Arc<Stream>,
    live: Subscriber,
    /// The number of the last message that was given.
    pub position: u64,
    /// Messages up to this one are known to exist.
    end: u64,
    fetched: VecDeque<Option<Bytes>>,
}

impl Tail {
    pub async fn new(stream: &Arc<Stream>, position: u64) -> Result<Self, ClusterError> {
        let live = stream
            .nats
            .client
            .subscribe(stream.live_subject())
            .await
            .map_err(ClusterError::passing)?;
        let (_, end) = stream.ends().await?;
        Ok(Self { stream: stream.clone(), live, position, end, fetched: VecDeque::new() })
    }

    pub fn is_behind(&self) -> bool {
        self.position < self.end
    }

    /// After an error it can be called again. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Next, ClusterError> {
        loop {
            if let Some(payload) = self.fetched.pop_front() {
                self.position += 1;
                return Ok(payload.map_or(Next::Other, |it| Next::Entry(self.position, it)));
            }
            if self.is_behind() {
                match self.fetch().await? {
                    Some(skipped) => return Ok(skipped),
                    None => continue,
                }
            }
            let (position, mut written) = (self.position, self.stream.written.subscribe());
            let overdue = async {
                let number = written.wait_for(|it| *it > position).await.map_or(0, |it| *it);
                tokio::time::sleep(LATENESS).await;
                number
            };
            let message = tokio::select! {
                biased;
                message = self.live.next() => message,
                number = overdue => {
                    self.end = number;
                    continue;
                }
            };
            let message = message.ok_or_else(|| ClusterError::passing("the link has ended"))?;
            let number = message
                .headers
                .as_ref()
                .and_then(|it| it.get(NATS_SEQUENCE)?.as_str().parse().ok());
            self.end = self.end.max(number.unwrap_or(0));
            if number == Some(position + 1) {
                self.fetched.push_back(Some(message.payload));
            }
        }
    }

    /// Gives something only if the next message is gone.
    async fn fetch(&mut self) -> Result<Option<Next>, ClusterError> {
        let next = self.position + 1;
        let numbers = next..=self.end.min(self.position + FETCHES);
        for found in join_all(numbers.map(|number| self.stream.get(number))).await {
            match found {
                Ok(Some(message)) => {
                    self.fetched
                        .push_back(self.stream.is_entry(&message).then_some(message.payload));
                }
                Err(error) if self.fetched.is_empty() => return Err(error),
                _ => break,
            }
        }
        if !self.fetched.is_empty() {
            return Ok(None);
        }
        let (first, last) = self.stream.ends().await?;
        if next > last {
            self.end = self.position;
            return Err(ClusterError::passing("a stream ends before what was written to it"));
        }
        if self.stream.get(next).await?.is_some() {
            return Ok(None);
        }
        self.position = next.max(first.saturating_sub(1));
        Ok(Some(Next::Trimmed(self.position + 1 - next)))
    }
}
