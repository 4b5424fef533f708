//! Carrying letters between gateways, through core NATS.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::sync::mpsc;

use super::error::ClusterError;
use super::member::Member;
use super::nats::Nats;
use crate::net;
use crate::peers::{GatewayId, Letter, Notice};

const ECHO_PATIENCE: Duration = Duration::from_secs(2);

pub fn subject(nats: &Nats, to: Option<GatewayId>) -> String {
    to.map_or_else(|| nats.subject("all"), |gateway| nats.subject(format_args!("to.{gateway}")))
}

/// NATS drops what a user may not send or hear, and tells only its log. So a letter is tried.
pub async fn check_permissions(nats: &Nats) -> Result<(), ClusterError> {
    for subject in [subject(nats, None), subject(nats, Some(GatewayId::random()))] {
        let mut letters =
            nats.client.subscribe(subject.clone()).await.map_err(ClusterError::passing)?;
        nats.client.publish(subject, Default::default()).await.map_err(ClusterError::passing)?;
        if tokio::time::timeout(ECHO_PATIENCE, letters.next()).await.is_err() {
            let all = nats.subject(">");
            let problem =
                format!("it passes on no message; let this user publish and subscribe to {all}");
            return Err(ClusterError::Passing(problem));
        }
    }
    Ok(())
}

pub async fn send(nats: Nats, mut letters: mpsc::Receiver<Letter>) {
    while let Some(Letter { to, bytes }) = letters.recv().await {
        // A pipe notices the loss.
        let _ = nats.client.publish(subject(&nats, to), bytes).await;
    }
}

pub async fn receive(member: Arc<Member>, mut letters: Subscriber) {
    while let Some(letter) = letters.next().await {
        let Some((pipe, opening)) = member.peers.pipes.deliver(letter.payload) else { continue };
        if let Ok(opening) = serde_json::from_slice(&opening) {
            tokio::spawn(net::run_errand(member.gateway.clone(), pipe, opening));
        }
    }
}

pub async fn listen(member: Arc<Member>, mut notices: Subscriber) {
    while let Some(notice) = notices.next().await {
        match serde_json::from_slice(&notice.payload) {
            Ok(Notice::Pulse { gateway, is_in_touch }) => {
                let mut sight = member.peers.pulses.lock().unwrap_or_else(PoisonError::into_inner);
                let is_own = gateway == member.peers.me;
                sight.own |= is_own;
                sight.other |= !is_own;
                sight.other_in_touch |= !is_own && is_in_touch;
            }
            Ok(Notice::Stats(report)) => {
                let mut state = member.gateway.state();
                if state.sessions.node(&report.node_id).is_some_and(|node| node.host().is_some()) {
                    state.hear_stats(&report);
                }
            }
            Ok(Notice::Turn { gateway, time }) => member.peers.grant_turn(gateway, time),
            // A later release may have more to say.
            Err(_) => {}
        }
    }
}
