//! What another gateway of the cluster opens a pipe for.

use std::sync::Arc;

use super::connection::{Departure, serve_frame};
use super::tunnel::ENVELOPE_BYTES;
use crate::channels::Side;
use crate::dispatch::Served;
use crate::invokes::handover;
use crate::json;
use crate::outbox::{Outbox, Work};
use crate::peers::{Broken, Errand, Opening, Peers, Pipe};
use crate::sessions::Session;
use crate::state::Gateway;

pub async fn run_errand(gateway: Arc<Gateway>, pipe: Pipe, opening: Opening) {
    if let Some(peers) = &gateway.peers {
        // Closing the pipe is all that there is to say.
        let _ = run(&gateway, peers, pipe, opening).await;
    }
}

async fn run(
    gateway: &Arc<Gateway>,
    peers: &Peers,
    pipe: Pipe,
    opening: Opening,
) -> Result<(), Broken> {
    peers.read_up_to(opening.head).await?;
    match opening.errand {
        Errand::Guest(number) => {
            let guest = gateway.state().receive_guest(pipe.opener(), number).ok_or(Broken)?;
            let _leaves = Departure { gateway, session: &guest };
            tokio::select! {
                _ = guest.outbox.closing() => Ok(()),
                ended = serve_requests(gateway, peers, &guest, &pipe) => ended,
                ended = send_answers(&guest.outbox, &pipe) => ended,
            }
        }
        Errand::Join(ticket) => {
            let door = gateway.state().channels.door_for(&ticket);
            pipe.send(&[&json::encode(&door.is_some())]).await?;
            door.ok_or(Broken)?.send(Side::Far(pipe)).map_err(|_| Broken)
        }
        Errand::Abort(params) => {
            let was_open = gateway.state().abort(&params.node_id, &params.idempotency_key);
            pipe.send(&[&json::encode(&was_open)]).await
        }
        Errand::Cancel(cancel) => {
            let node = gateway.state().sessions.node(&cancel.node_id).cloned();
            // A node that has moved on is told again where it has arrived.
            if let Some(node) = node.filter(|node| node.host().is_none()) {
                node.send_cancel(cancel.invoke_id, node.party());
            }
            pipe.send(&[]).await
        }
        Errand::Results => loop {
            let (key, outcome) =
                handover::receive(&pipe, gateway.config.settings.max_payload).await?;
            gateway.state().invokes.adopt(&key, outcome);
        },
    }
}

async fn serve_requests(
    gateway: &Arc<Gateway>,
    peers: &Peers,
    guest: &Arc<Session>,
    pipe: &Pipe,
) -> Result<(), Broken> {
    loop {
        gateway.backlog.shed();
        // Its own gateway holds room for it until it is here.
        let mut frame = pipe.receive(gateway.config.settings.max_payload + ENVELOPE_BYTES).await?;
        let head = u64::from_be_bytes(*frame.first_chunk().ok_or(Broken)?);
        frame.drain(..size_of_val(&head));
        peers.read_up_to(head).await?;
        if let Served::Deciding(answered) = serve_frame(gateway, guest, frame).await {
            let _ = answered.await;
        }
    }
}

async fn send_answers(outbox: &Outbox, pipe: &Pipe) -> Result<(), Broken> {
    while let Work::Write(batch) = outbox.next_work().await {
        for queued in &batch.frames {
            let (head, body) = (queued.frame.head.as_bytes(), &queued.frame.body);
            let length = u32::try_from(head.len()).map_err(|_| Broken)?;
            pipe.send(&[&length.to_be_bytes(), head, body]).await?;
            outbox.moved();
        }
        outbox.written(batch);
    }
    Ok(())
}
