//! The task that reads a link's events, and hands each piece of output to the invoke it is for.

use std::collections::HashMap;

use chela_client::{Events, ReceivedEvent};
use chela_protocol::events::{InvokeOutput, NodeInvokeOutput};
use tokio::sync::mpsc;

/// A full inbox holds up the link, which is how a slow reader slows the sender.
const INBOX_CHUNKS: usize = 16;

type Inboxes = HashMap<String, mpsc::Sender<InvokeOutput>>;

enum Order {
    Open(String, mpsc::Sender<InvokeOutput>),
    Close(String),
}

/// Each running invoke has at most two orders queued, which bounds the channel.
pub(crate) struct Relay(mpsc::UnboundedSender<Order>);

impl Relay {
    pub fn start(events: Events) -> Self {
        let (orders, received) = mpsc::unbounded_channel();
        tokio::spawn(route(events, received));
        Self(orders)
    }

    pub fn open(&self, key: &str) -> mpsc::Receiver<InvokeOutput> {
        let (sender, inbox) = mpsc::channel(INBOX_CHUNKS);
        let _ = self.0.send(Order::Open(key.to_owned(), sender));
        inbox
    }

    /// Ends the inbox of `key`, once it has been given all that the link has brought so far.
    pub fn close(&self, key: &str) {
        let _ = self.0.send(Order::Close(key.to_owned()));
    }
}

async fn route(mut events: Events, mut orders: mpsc::UnboundedReceiver<Order>) {
    let mut inboxes = Inboxes::new();
    loop {
        tokio::select! {
            biased;
            order = orders.recv() => match order {
                Some(Order::Open(key, inbox)) => drop(inboxes.insert(key, inbox)),
                Some(Order::Close(key)) => {
                    let arrived: Vec<_> = std::iter::from_fn(|| events.try_next()).collect();
                    for event in arrived {
                        deliver(&event, &inboxes).await;
                    }
                    inboxes.remove(&key);
                }
                None => return,
            },
            event = events.next() => match event {
                Ok(event) => deliver(&event, &inboxes).await,
                Err(_) => return,
            },
        }
    }
}

async fn deliver(event: &ReceivedEvent, inboxes: &Inboxes) {
    if let Some(Ok(output)) = event.payload::<NodeInvokeOutput>()
        && let Some(inbox) = inboxes.get(&output.idempotency_key)
    {
        let _ = inbox.send(output).await;
    }
}
