//! Who did what on which node, who approved it, and how it ended.
//!
//! The event loop only queues a [`note::Note`] of what has happened. `writer` is a thread that takes
//! them in batches to `database`, and answers queries in the same order, so a query sees all that
//! came before it. In a cluster the notes go by way of NATS, and every gateway writes them all.

mod batch;
mod database;
mod ending;
mod jobs;
mod note;
mod query;
mod queue;
mod recording;
mod retention;
mod subject;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use chela_protocol::Secret;
use chela_protocol::error::ErrorShape;
use database::Database;
pub use database::VERSION;
pub use ending::Ending;
pub use jobs::EndedJobs;
pub use note::{Note, Shipment};
pub use query::Query;
use queue::{Asked, Queue, Work};
pub use recording::{Admitted, Attempt, Recorder, Running};
use retention::Retention;
pub use subject::{Params, Subject};

use crate::outbox::Responder;
use crate::peers::GatewayId;
use crate::shares::Party;
use crate::store::Store;
use crate::{Auth, Config, Settings, StartError};

const FILE: &str = "history.sqlite";
const ROOM_PAUSE: Duration = Duration::from_millis(20);
/// Pays for what comes from the cluster.
const CLUSTER: Party = Party::Connection(0);
const CLOSE_PATIENCE: Duration = Duration::from_secs(3);
/// A shorter secret would also match innocent text.
const MIN_SECRET_BYTES: usize = 8;

pub struct History {
    queue: Arc<Queue>,
    /// What the writer takes from. Only in a cluster is it another than `queue`.
    unwritten: Arc<Queue>,
    /// The last entry of a cluster's history that was here at the start.
    pub position: u64,
    /// Any reader could otherwise learn them from a command line, and then hold every scope.
    secrets: Vec<Secret>,
}

impl History {
    /// It lies beside `store`, and ages by that one's clock, so that setting the time erases nothing.
    pub fn open(store: &Arc<Store>, config: &Config, is_copy: bool) -> Result<Self, StartError> {
        let (path, store) = (&store.beside(FILE), store.clone());
        let mut database = Database::open(path, Retention::of(&config.settings))?;
        let position = if is_copy { database.resume_copy()? } else { 0 };
        let unwritten = Arc::new(Queue::new());
        let queue = if is_copy { Arc::new(Queue::new()) } else { unwritten.clone() };
        let (taken, clock) = (unwritten.clone(), move || store.now().steady_ms);
        std::thread::Builder::new()
            .name("history".into())
            .spawn(move || writer::run(database, &taken, clock))
            .map_err(|error| StartError::Store { path: path.into(), problem: error.to_string() })?;
        let mut secrets = match &config.auth {
            Auth::Secrets { tokens, password } => tokens.iter().chain(password).cloned().collect(),
            Auth::None => Vec::new(),
        };
        secrets.retain(|secret| secret.expose().len() >= MIN_SECRET_BYTES);
        Ok(Self { queue, unwritten, position, secrets })
    }

    /// `None` for a command that is not recorded.
    pub fn subject(&self, command: &str, params: Params) -> Option<Subject> {
        Subject::of(command, params, &self.secrets)
    }

    /// The next list tells of them again, so nothing is lost if `party` has no room.
    pub fn settle(&self, party: &Party, jobs: EndedJobs) {
        self.queue.try_push(party, note::Note::JobsEnded(jobs));
    }

    pub fn list(&self, party: &Party, query: Query, answer: Responder) -> Result<(), ErrorShape> {
        self.queue.ask(party, query, answer)
    }

    /// Ends when all that is queued has been written.
    pub async fn close(&self) {
        self.queue.close();
        let _ = tokio::time::timeout(CLOSE_PATIENCE, self.queue.drained.notified()).await;
    }
}

/// For a cluster.
impl History {
    pub fn lose_gateway(&self, gateway: GatewayId) {
        self.queue.insist(&CLUSTER, Note::GatewayLost(gateway));
    }

    /// The notes to send, and the queries that came behind them.
    pub async fn outgoing(&self) -> Work {
        self.queue.next().await
    }

    pub fn has_shipped_all(&self) {
        self.queue.drained.notify_one();
    }

    /// Waits while the disk is behind.
    pub async fn take_in(&self, shipment: Shipment) {
        let note = Note::Shipped(shipment.into());
        while !self.unwritten.has_room(&CLUSTER, &note) {
            tokio::time::sleep(ROOM_PAUSE).await;
        }
        self.unwritten.insist(&CLUSTER, note);
    }

    pub fn answer(&self, asked: Asked) {
        self.unwritten.push_query(asked);
    }

    /// Whether all that was taken in has been written.
    pub async fn finish_copy(&self) -> bool {
        self.unwritten.close();
        self.unwritten.drained.notified().await;
        self.unwritten.is_whole.load(SeqCst)
    }
}

/// The rows of the single gateway whose files are in `folder`, and how many it never recorded.
pub fn read_all(folder: &Path) -> Result<(Vec<Note>, u64), StartError> {
    Database::open(&folder.join(FILE), Retention::of(&Settings::default()))?.read_all()
}

impl Drop for History {
    fn drop(&mut self) {
        self.unwritten.close();
    }
}
