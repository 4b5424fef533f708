//! Each end of one try at a copy: a thread here, a channel to a node, or a node's file commands.

use std::time::Duration;

use chela_protocol::Secret;
use chela_protocol::commands::Command;
use chela_protocol::commands::copy::{CopyReceive, CopyReceiveParams, CopySend, CopySendParams};
use chela_protocol::methods::NodeInfo;
use chela_transfer::message::Tally;
use chela_transfer::{Destination, Order, Pipe, Unconfined, on_own_thread};
use tokio_util::sync::CancellationToken;

use super::file_commands::FileCommands;
use super::setback::Setback;
use super::{Plan, Source, Target, fetching, writing};
use crate::{ChannelFailure, Error, Session};

/// For a node to end its part after a cancel. It does so all the same when its channel closes.
const CANCEL_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Try<'a> {
    pub session: &'a Session,
    pub plan: &'a Plan<'a>,
    pub stop: &'a CancellationToken,
    /// The last entry that an earlier try has dealt with.
    pub after: Option<String>,
    pub into: Option<bool>,
    pub wants_total: bool,
}

impl Try<'_> {
    pub async fn send(&self, pipe: Pipe) -> Result<(), Setback> {
        let (recursive, after) = (self.plan.recursive, self.after.clone());
        match *self.plan.source {
            Source::Here(ref sources) => {
                let wants_total = self.wants_total;
                let order = Order { sources: sources.clone(), recursive, after, wants_total };
                let end = async move || {
                    chela_transfer::send(&order, &Unconfined, pipe, &mut Tally::default()).await
                };
                Ok(on_own_thread(end).await??)
            }
            Source::Node(node, path) if self.session.has_channels(node) => {
                let (path, wants_total) = (path.into(), Some(self.wants_total));
                let params =
                    |channel| CopySendParams { channel, path, recursive, after, wants_total };
                self.on_node::<CopySend>(node, params, pipe).await
            }
            Source::Node(node, path) => {
                fetching::send(self.file_commands(node), path, recursive, after.as_deref(), pipe)
                    .await
            }
        }
    }

    pub async fn receive(&self, pipe: Pipe) -> Result<(), Setback> {
        let (names, recursive, into) = (self.plan.source.names(), self.plan.recursive, self.into);
        match *self.plan.target {
            Target::Here(ref path) => {
                let destination = Destination { path: path.clone(), names, recursive, into };
                let end = async move || {
                    let mut tally = Tally::default();
                    chela_transfer::receive(&destination, &Unconfined, pipe, &mut tally).await
                };
                Ok(on_own_thread(end).await??)
            }
            Target::Node(node, path) if self.session.has_channels(node) => {
                let path = path.into();
                let params = |channel| CopyReceiveParams { channel, path, names, recursive, into };
                self.on_node::<CopyReceive>(node, params, pipe).await
            }
            Target::Node(node, path) => {
                let destination = Destination { path: path.into(), names, recursive, into };
                writing::receive(self.file_commands(node), path, &destination, pipe).await
            }
        }
    }

    fn file_commands<'a>(&'a self, node: &'a NodeInfo) -> FileCommands<'a> {
        FileCommands { session: self.session, node, stop: self.stop }
    }

    async fn on_node<C: Command>(
        &self,
        node: &NodeInfo,
        params: impl FnOnce(Secret) -> C::Params,
        pipe: Pipe,
    ) -> Result<(), Setback> {
        let carried =
            self.session.over_channel::<C, _>(node, params, async |it| pipe.carry(it).await);
        let out_of_patience = async {
            self.stop.cancelled().await;
            tokio::time::sleep(CANCEL_PATIENCE).await;
        };
        tokio::select! {
            ended = carried => ended.map(drop).map_err(|failure| match failure {
                ChannelFailure::Cut(why) => Setback::Cut(Some(why)),
                ChannelFailure::Failed(error) => Setback::Failed(error),
            }),
            () = out_of_patience => Err(Error::Cancelled.into()),
        }
    }
}
