//! Sends output to a listener as it comes.

use std::collections::VecDeque;

use chela_protocol::commands::system::RunOutput;
use futures_util::future::BoxFuture;

use super::output::{whole_characters, wire_cost};
use crate::Agent;

/// The protocol's limit on a chunk, less the JSON around the text.
const MAX_TEXT_COST: usize = 16 * 1024 - 32;

/// The index of stdout among a pair of streams; stderr is the other.
pub const STDOUT: usize = 0;

pub struct Streamer<'a> {
    /// `None` when nobody listens, or no longer.
    agent: Option<&'a dyn Agent>,
    /// The first bytes of a character that each stream has yet to finish.
    unfinished: [Vec<u8>; 2],
    queue: VecDeque<String>,
    sending: Option<BoxFuture<'a, bool>>,
    sent: u64,
}

impl<'a> Streamer<'a> {
    pub fn new(agent: &'a dyn Agent) -> Self {
        let agent = agent.takes_progress().then_some(agent);
        Self {
            agent,
            unfinished: Default::default(),
            queue: VecDeque::new(),
            sending: None,
            sent: 0,
        }
    }

    /// While this holds, the caller reads no more output, which is what bounds the queue.
    pub fn is_behind(&self) -> bool {
        self.sending.is_some() || !self.queue.is_empty()
    }

    pub fn push(&mut self, stream: usize, bytes: &[u8]) {
        if self.agent.is_some() {
            let mut bytes = [&self.unfinished[stream], bytes].concat();
            self.unfinished[stream] = bytes.split_off(whole_characters(&bytes));
            self.enqueue(stream, &bytes);
        }
    }

    fn enqueue(&mut self, stream: usize, bytes: &[u8]) {
        let text = String::from_utf8_lossy(bytes);
        let mut rest = &*text;
        while !rest.is_empty() {
            let mut end = rest.floor_char_boundary(MAX_TEXT_COST);
            while wire_cost(&rest[..end]) > MAX_TEXT_COST {
                end = rest.floor_char_boundary(end * 3 / 4);
            }
            let piece = rest[..end].to_owned();
            let output =
                if stream == STDOUT { RunOutput::Stdout(piece) } else { RunOutput::Stderr(piece) };
            self.queue.extend(serde_json::to_string(&output));
            rest = &rest[end..];
        }
    }

    /// Sends all that is queued. It is cancel safe.
    pub async fn catch_up(&mut self) {
        while let Some(agent) = self.agent {
            if self.sending.is_none() {
                self.sending = self.queue.pop_front().map(|chunk| agent.progress(chunk));
            }
            let Some(sending) = &mut self.sending else { return };
            let arrived = sending.await;
            self.sending = None;
            if arrived {
                self.sent += 1;
            } else {
                self.agent = None;
                self.queue.clear();
            }
        }
    }

    /// Sends the rest, and gives the number of chunks if they held all the output.
    pub async fn finish(mut self) -> Option<u64> {
        for (stream, bytes) in std::mem::take(&mut self.unfinished).iter().enumerate() {
            self.enqueue(stream, bytes);
        }
        self.catch_up().await;
        self.agent.map(|_| self.sent)
    }
}
