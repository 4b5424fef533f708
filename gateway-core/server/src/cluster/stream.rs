//! One JetStream stream: appending to it, and reading it by number.
//!
//! It has no consumers, which NATS would have to move when a server is lost. The stream republishes
//! each entry, and a reader asks for those that it has missed.

use std::time::Duration;

use async_nats::jetstream::context::{CreateStreamErrorKind, GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{
    self, Config, RawMessageError, RawMessageErrorKind, Republish,
};
use async_nats::jetstream::{self, Context, ErrorCode};
use bytes::Bytes;
use tokio::sync::watch;

use super::error::ClusterError;
use super::nats::Nats;
use crate::Settings;

const ANSWER_PATIENCE: Duration = Duration::from_secs(3);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The last word of a message's subject.
#[derive(Clone, Copy)]
pub enum Topic {
    Steps,
    Beat,
    Snapshot,
    Notes,
    /// A piece of what an entry names. It is no entry, and is not republished.
    Part,
}

pub struct Stream {
    pub nats: Nats,
    context: Context,
    stream: stream::Stream,
    /// `log` or `history`.
    role: &'static str,
    /// The number of this gateway's latest message.
    pub written: watch::Sender<u64>,
}

impl Stream {
    pub async fn log(nats: &Nats) -> Result<Self, ClusterError> {
        Self::open(nats, "log", Config::default()).await
    }

    /// Its limits are those of the gateway that makes it. A row takes about twice as much here.
    pub async fn history(nats: &Nats, settings: &Settings) -> Result<Self, ClusterError> {
        let limits = Config {
            max_bytes: i64::from(settings.history_mib) << 21,
            max_messages: 2 * i64::from(settings.history_rows).max(1000),
            max_age: DAY * settings.history_days,
            ..Config::default()
        };
        Self::open(nats, "history", limits).await
    }

    async fn open(nats: &Nats, role: &'static str, limits: Config) -> Result<Self, ClusterError> {
        let mut context = jetstream::new(nats.client.clone());
        context.set_timeout(ANSWER_PATIENCE);
        let usual_replicas = if nats.client.server_info().cluster.is_some() { 3 } else { 1 };
        let config = Config {
            name: format!("{}_{role}", nats.settings.name),
            subjects: vec![nats.subject(format_args!("{role}.>"))],
            num_replicas: nats.settings.replicas.unwrap_or(usual_replicas),
            republish: Some(Republish {
                source: nats.subject(format_args!("{role}.entry.>")),
                destination: nats.subject(format_args!("live.{role}.>")),
                headers_only: false,
            }),
            ..limits
        };
        let name = config.name.clone();
        let stream = context.get_or_create_stream(config).await.map_err(|error| {
            let advice = match error.kind() {
                CreateStreamErrorKind::JetStreamUnavailable => "turn JetStream on, for this account too",
                CreateStreamErrorKind::JetStream(cause)
                    if cause.error_code() == ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED =>
                {
                    return ClusterError::Lasting(format!("{error}; leave --nats-replicas out"));
                }
                _ => "JetStream needs as many servers as --nats-replicas (3 unless set), room on their \
                      disks, and this user's right to publish to $JS.API.>",
            };
            ClusterError::Passing(format!("cannot open the stream {name}: {error}; {advice}"))
        })?;
        if stream.cached_info().config.republish.is_none() {
            let problem = format!(
                "NATS has a stream {name} that chela did not make; choose another --nats-name"
            );
            return Err(ClusterError::Lasting(problem));
        }
        Ok(Self { nats: nats.clone(), context, stream, role, written: watch::Sender::new(0) })
    }

    fn subject(&self, topic: Topic) -> String {
        let rest = match topic {
            Topic::Steps => "entry.steps",
            Topic::Beat => "entry.beat",
            Topic::Snapshot => "entry.snapshot",
            Topic::Notes => "entry.notes",
            Topic::Part => "part",
        };
        self.nats.subject(format_args!("{}.{rest}", self.role))
    }

    pub fn live_subject(&self) -> String {
        self.nats.subject(format_args!("live.{}.>", self.role))
    }

    pub fn is_entry(&self, message: &StreamMessage) -> bool {
        message.subject.as_str() != self.subject(Topic::Part)
    }

    /// Returns its number. After an error other than `Overtaken` it may have been written all the same.
    pub async fn publish(
        &self,
        topic: Topic,
        message: PublishMessage,
    ) -> Result<u64, ClusterError> {
        let publish =
            async { self.context.send_publish(self.subject(topic), message).await?.await };
        let number = publish.await.map(|ack| ack.sequence).map_err(|error| match error.kind() {
            PublishErrorKind::WrongLastSequence => ClusterError::Overtaken,
            _ => ClusterError::Passing(format!("cannot write the {}: {error}", self.role)),
        })?;
        self.written.send_replace(number);
        Ok(number)
    }

    pub async fn append(&self, topic: Topic, payload: Bytes) -> Result<u64, ClusterError> {
        self.publish(topic, PublishMessage::build().payload(payload)).await
    }

    /// Appends only if the topic's last message is number `last`, or with 0 if it has none.
    pub async fn append_after(
        &self,
        topic: Topic,
        last: u64,
        payload: Bytes,
    ) -> Result<u64, ClusterError> {
        let message = PublishMessage::build().payload(payload).expected_last_subject_sequence(last);
        self.publish(topic, message).await
    }

    pub async fn get(&self, number: u64) -> Result<Option<StreamMessage>, ClusterError> {
        self.found(self.stream.get_raw_message(number).await)
    }

    pub async fn last(&self, topic: Topic) -> Result<Option<StreamMessage>, ClusterError> {
        self.found(self.stream.get_last_raw_message_by_subject(&self.subject(topic)).await)
    }

    fn found<T>(&self, answer: Result<T, RawMessageError>) -> Result<Option<T>, ClusterError> {
        match answer {
            Ok(message) => Ok(Some(message)),
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => {
                Err(ClusterError::Passing(format!("cannot read the {}: {error}", self.role)))
            }
        }
    }

    /// Whether NATS answers that it has no such stream.
    pub async fn is_gone(&self) -> bool {
        let found = self.context.get_stream(&self.stream.cached_info().config.name).await;
        found.is_err_and(|error| {
            matches!(error.kind(), GetStreamErrorKind::JetStream(it) if it.error_code() == ErrorCode::STREAM_NOT_FOUND)
        })
    }

    /// The numbers of its first and its last message.
    pub async fn ends(&self) -> Result<(u64, u64), ClusterError> {
        let state = self.stream.get_info().await.map_err(ClusterError::passing)?.state;
        Ok((state.first_sequence, state.last_sequence))
    }

    /// Drops the messages before number `first`.
    pub async fn trim(&self, first: u64) -> Result<(), ClusterError> {
        // To NATS, 0 means all.
        if first > 1 {
            self.stream.purge().sequence(first).await.map_err(ClusterError::passing)?;
        }
        Ok(())
    }
}
