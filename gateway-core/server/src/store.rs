//! The SQLite file that holds pairings, setup codes and exec approvals.
//!
//! A write reaches the kernel before it returns, so it outlives the process. Waiting for the disk
//! is [`Store::sync`], which runs off the event loop and ahead of the acknowledgement.
//!
//! A gateway of a cluster has no such file, and its store only keeps the time.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use chela_host::files;
use chela_protocol::error::ErrorShape;
use rusqlite::Connection;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StartError;
use crate::clock::{Clock, Mark, Now};

/// Format 2 adds the clock's row, sightings, and optional fields: who granted what, labels, logins
/// and the terms of invitations.
pub const VERSION: u32 = 2;
/// A write brings the stored clock up to date if it is older than this.
const MARK_MS: u64 = 1000;
const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE records (
        kind TEXT NOT NULL, id TEXT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (kind, id)
    ) STRICT;
    PRAGMA user_version = 2;
    COMMIT;";

/// Something that is stored as one row of JSON.
pub trait Record: Serialize + DeserializeOwned {
    const KIND: &'static str;
    fn id(&self) -> &str;
}

impl Record for Mark {
    const KIND: &'static str = "clock";

    fn id(&self) -> &str {
        Self::KIND
    }
}

/// The new content of a row. Without a body, the row is deleted.
pub struct Edit<'a> {
    kind: &'static str,
    id: &'a str,
    body: Option<serde_json::Result<String>>,
}

impl<'a> Edit<'a> {
    pub fn put<R: Record>(record: &'a R) -> Self {
        Self { kind: R::KIND, id: record.id(), body: Some(serde_json::to_string(record)) }
    }

    pub fn delete<R: Record>(id: &'a str) -> Self {
        Self { kind: R::KIND, id, body: None }
    }
}

pub struct Store {
    path: PathBuf,
    database: Option<Mutex<Connection>>,
    /// What the stored deadlines are measured in.
    pub clock: Clock,
    marked_ms: AtomicU64,
    writes: AtomicU64,
    failures: AtomicU64,
    /// Held for the length of a sync.
    disk: tokio::sync::Mutex<Disk>,
}

#[derive(Default)]
struct Disk {
    synced_writes: u64,
    has_failed: bool,
}

type Failure = Box<dyn std::error::Error>;

impl Store {
    pub fn open(path: &Path) -> Result<Self, StartError> {
        // SQLite gives its side files the mode of this one.
        let synced = files::open_for_append(path)?.sync_data();
        // SQLite would take a volume that has no sync for a broken one.
        let has_no_sync = synced.is_err() && files::where_supported(synced).is_ok();
        if has_no_sync {
            tracing::warn!("{} cannot be synced, so a power cut may undo changes", path.display());
        }
        let database = Connection::open(path).map_err(|error| damaged(path, &error))?;
        let version: u32 = (database.pragma_query_value(None, "user_version", |row| row.get(0)))
            .map_err(|error| damaged(path, &error))?;
        if version > VERSION {
            let problem = format!(
                "it has format {version}, and this chela reads up to {VERSION}; upgrade chela"
            );
            return Err(StartError::Store { path: path.into(), problem });
        }
        let prepare = || {
            database.pragma_update(
                None,
                "synchronous",
                if has_no_sync { "OFF" } else { "NORMAL" },
            )?;
            database.pragma_update(None, "journal_mode", "WAL")?;
            // Every record is in memory anyway.
            database.pragma_update(None, "cache_size", -256)?;
            // The event loop waits here, if another program has the file locked.
            database.busy_timeout(std::time::Duration::from_millis(100))?;
            match version {
                0 => database.execute_batch(SCHEMA),
                1 => database.pragma_update(None, "user_version", VERSION),
                _ => Ok(()),
            }
        };
        prepare().map_err(|error| damaged(path, &error))?;
        let (marked_ms, writes, failures, disk) = Default::default();
        let (path, database, clock) = (path.into(), Some(Mutex::new(database)), Clock::new(None));
        let mut store = Self { path, database, clock, marked_ms, writes, failures, disk };
        store.clock = Clock::new(store.load()?.pop());
        Ok(store)
    }

    /// For a gateway of a cluster, whose own files are in `folder`.
    pub fn without_file(folder: &Path) -> Self {
        let (marked_ms, writes, failures, disk) = Default::default();
        let (path, clock) = (folder.join("none"), Clock::from_zero());
        Self { path, database: None, clock, marked_ms, writes, failures, disk }
    }

    fn database(&self) -> Option<MutexGuard<'_, Connection>> {
        Some(self.database.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn beside(&self, name: &str) -> PathBuf {
        self.path.with_file_name(name)
    }

    pub fn now(&self) -> Now {
        self.clock.now()
    }

    pub fn load<R: Record>(&self) -> Result<Vec<R>, StartError> {
        let Some(database) = self.database() else { return Ok(Vec::new()) };
        let read = || -> Result<Vec<R>, Failure> {
            let mut query = database.prepare("SELECT body FROM records WHERE kind = ?1")?;
            let bodies = query.query_map([R::KIND], |row| row.get::<_, String>(0))?;
            bodies.map(|body| Ok(serde_json::from_str(&body?)?)).collect()
        };
        read().map_err(|error| damaged(&self.path, &error))
    }

    /// Makes all of the edits, or none. The time is stored with them.
    pub fn write<'a>(&self, edits: impl IntoIterator<Item = Edit<'a>>) -> Result<(), ErrorShape> {
        let Some(mut database) = self.database() else { return Ok(()) };
        let now_ms = self.now().steady_ms;
        let is_due = now_ms.abs_diff(self.marked_ms.load(Ordering::Relaxed)) >= MARK_MS;
        let mark = is_due.then(|| self.clock.mark()).map(|mark| Edit {
            kind: Mark::KIND,
            id: Mark::KIND,
            body: Some(serde_json::to_string(&mark)),
        });
        let write = || -> Result<(), Failure> {
            let transaction = database.transaction()?;
            for Edit { kind, id, body } in edits.into_iter().chain(mark) {
                match body {
                    Some(body) => transaction
                        .prepare_cached("INSERT OR REPLACE INTO records VALUES (?1, ?2, ?3)")?
                        .execute([kind, id, &body?])?,
                    None => transaction
                        .prepare_cached("DELETE FROM records WHERE kind = ?1 AND id = ?2")?
                        .execute([kind, id])?,
                };
            }
            Ok(transaction.commit()?)
        };
        write().map_err(|error| self.unsaved(&error))?;
        if is_due {
            self.marked_ms.store(now_ms, Ordering::Relaxed);
        }
        self.writes.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    /// Grows with each write, so that a caller can tell whether it has anything to sync.
    pub fn writes(&self) -> u64 {
        self.writes.load(Ordering::Relaxed)
    }

    /// How many writes and syncs have failed.
    pub fn failures(&self) -> u64 {
        self.failures.load(Ordering::Relaxed)
    }

    /// Stores the time, due or not, which shows whether a write works.
    pub fn write_time(&self) -> Result<(), ErrorShape> {
        self.write([Edit::put(&self.clock.mark())])
    }

    /// Ends when all that was written before the call would survive a power cut. Those who call
    /// during one sync share the next.
    pub fn sync(self: &Arc<Self>) -> impl Future<Output = Result<(), ErrorShape>> + use<> {
        let (store, wanted) = (self.clone(), self.writes());
        async move {
            let mut disk = store.disk.lock().await;
            if disk.synced_writes >= wanted {
                return Ok(());
            }
            let (writes, has_failed, flushed) = (store.writes(), disk.has_failed, store.clone());
            let flush = move || flushed.flush(has_failed).map_err(|error| flushed.unsaved(&error));
            disk.has_failed = true;
            tokio::task::spawn_blocking(flush).await.map_err(|error| store.unsaved(&error))??;
            *disk = Disk { synced_writes: writes, has_failed: false };
            Ok(())
        }
    }

    fn flush(&self, has_failed: bool) -> Result<(), Failure> {
        if let Some(database) = has_failed.then(|| self.database()).flatten() {
            // The kernel reports a lost write once, and then syncs as if it had been made. SQLite
            // would drop all that follows the hole, so the log is copied out and begun again.
            if database.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))? {
                return Err("another program has the database open".into());
            }
        }
        let mut log = self.path.clone().into_os_string();
        log.push("-wal");
        // SQLite holds no lock on this file, so closing a second descriptor releases none.
        let log = std::fs::OpenOptions::new().write(true).open(log)?;
        Ok(files::where_supported(log.sync_data())?)
    }

    fn unsaved(&self, cause: &dyn std::fmt::Display) -> ErrorShape {
        self.failures.fetch_add(1, Ordering::Relaxed);
        tracing::error!("cannot write {}: {cause}", self.path.display());
        ErrorShape::unavailable(format!("the gateway cannot save this: {cause}; check its disk"))
            .worth_retrying()
    }
}

fn damaged(path: &Path, cause: &dyn std::fmt::Display) -> StartError {
    let problem = format!(
        "{cause}; check the disk, then restore the file from a backup, or move it away and pair \
         the devices again"
    );
    StartError::Store { path: path.into(), problem }
}
