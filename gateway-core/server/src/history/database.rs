//! The SQLite file that holds the history. It is apart from the store, so that nothing waits for it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use chela_host::files;
use chela_protocol::methods::{HistoryPage, HistoryStatus as Status};
use rusqlite::Connection;

use super::batch::{Batch, Failure, entry};
use super::note::{self, Note, Row};
use super::query::Query;
use super::retention::{Holdings, Retention};
use crate::StartError;

pub const VERSION: u32 = 1;
/// `body` is the entry as JSON, whose `id` and `status` the columns overrule.
const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE entries (
        id INTEGER PRIMARY KEY AUTOINCREMENT, holder TEXT NOT NULL, node_id TEXT NOT NULL,
        status TEXT NOT NULL, steady_ms INTEGER NOT NULL, bytes INTEGER NOT NULL, handle BLOB,
        body TEXT NOT NULL
    ) STRICT;
    CREATE INDEX by_holder ON entries (holder);
    CREATE INDEX by_handle ON entries (handle) WHERE handle IS NOT NULL;
    CREATE INDEX unsettled ON entries (node_id) WHERE status = 'unknown';
    CREATE TABLE losses (steady_ms INTEGER NOT NULL, count INTEGER NOT NULL) STRICT;
    PRAGMA user_version = 1;
    COMMIT;";
/// What a copy of a cluster's history has besides: how far it goes, and whose rows are under way.
const COPY_SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS position (one INTEGER PRIMARY KEY, number INTEGER NOT NULL) STRICT;
    CREATE TABLE IF NOT EXISTS running (id INTEGER PRIMARY KEY, gateway TEXT NOT NULL) STRICT;";
/// A page ends after so many rows have been looked at, so that writes never wait long.
const ROWS_LOOKED_AT: i64 = 10_000;

pub struct Database {
    pub path: PathBuf,
    connection: Connection,
    retention: Retention,
    /// Counted anew after a failure.
    holdings: Option<Holdings>,
    /// Until then, the rows that the last gateway left open still say so.
    has_recovered: bool,
}

impl Database {
    pub fn open(path: &Path, retention: Retention) -> Result<Self, StartError> {
        let unusable = |problem| StartError::Store { path: path.into(), problem };
        let damaged = |cause: rusqlite::Error| {
            unusable(format!(
                "{cause}; check the disk, or move the file away to begin a new history"
            ))
        };
        // SQLite gives its side files the mode of this one.
        let synced = files::open_for_append(path)?.sync_data();
        let has_no_sync = synced.is_err() && files::where_supported(synced).is_ok();
        let connection = Connection::open(path).map_err(damaged)?;
        let version: u32 = connection
            .pragma_query_value(None, "user_version", |row| row.get(0))
            .map_err(damaged)?;
        if version > VERSION {
            return Err(unusable(format!(
                "it has format {version}, and this chela reads up to {VERSION}; upgrade chela"
            )));
        }
        let prepare = || {
            connection.busy_timeout(Duration::from_millis(200))?;
            connection.pragma_update(
                None,
                "synchronous",
                if has_no_sync { "OFF" } else { "NORMAL" },
            )?;
            if version == 0 {
                connection.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
            }
            connection.pragma_update(None, "journal_mode", "WAL")?;
            connection.pragma_update(None, "journal_size_limit", 4 << 20)?;
            connection.pragma_update(None, "cache_size", -512)?;
            if version == 0 { connection.execute_batch(SCHEMA) } else { Ok(()) }
        };
        prepare().map_err(damaged)?;
        Ok(Self { path: path.into(), connection, retention, holdings: None, has_recovered: false })
    }

    /// Makes it the copy of a cluster's history. Returns the number of the last entry that it has.
    pub fn resume_copy(&mut self) -> Result<u64, StartError> {
        // Its open rows may be other gateways'.
        self.has_recovered = true;
        let select = "SELECT coalesce(max(number), 0) FROM position";
        let position = (self.connection.execute_batch(COPY_SCHEMA))
            .and_then(|()| self.connection.query_row(select, [], |row| row.get(0)));
        position.map(i64::cast_unsigned).map_err(|error| self.unreadable(&error))
    }

    fn unreadable(&self, cause: &dyn std::fmt::Display) -> StartError {
        StartError::Store { path: self.path.clone(), problem: format!("{cause}; check the disk") }
    }

    /// Every row, oldest first, and how many were never recorded.
    pub fn read_all(&self) -> Result<(Vec<Note>, u64), StartError> {
        let read = || -> Result<_, Failure> {
            let mut select = (self.connection)
                .prepare("SELECT id, status, body, handle, steady_ms FROM entries ORDER BY id")?;
            let (mut rows, mut notes) = (select.query([])?, Vec::new());
            while let Some(row) = rows.next()? {
                let mut entry = entry(row)?;
                if matches!(entry.status, Status::Running | Status::Waiting) {
                    entry.status = Status::Unknown;
                }
                let (handle, steady_ms) = (row.get(3)?, row.get::<_, i64>(4)?.cast_unsigned());
                notes.push(Note::Restored(Row { handle, entry }.into(), steady_ms));
            }
            let lost = "SELECT coalesce(sum(count), 0) FROM losses";
            let lost: i64 = self.connection.query_row(lost, [], |row| row.get(0))?;
            Ok((notes, lost.cast_unsigned()))
        };
        read().map_err(|error| self.unreadable(&error))
    }

    fn oldest_ms(&self, now_ms: u64) -> i64 {
        now_ms.saturating_sub(self.retention.age_ms).cast_signed()
    }

    /// Drops what is too old, and gives its room back.
    pub fn expire(&mut self, now_ms: u64) -> Result<(), Failure> {
        let oldest = [self.oldest_ms(now_ms)];
        if self.connection.execute("DELETE FROM entries WHERE steady_ms < ?1", oldest)? > 0 {
            self.holdings = None;
        }
        self.connection.execute("DELETE FROM losses WHERE steady_ms < ?1", oldest)?;
        // It frees a page for each row that is taken from it.
        let mut vacuum = self.connection.prepare("PRAGMA incremental_vacuum")?;
        let mut steps = vacuum.query([])?;
        while steps.next()?.is_some() {}
        Ok(())
    }

    /// Stores all of the notes and the number that were lost, or nothing.
    pub fn write(&mut self, notes: &[&Note], lost: u64, now_ms: u64) -> Result<(), Failure> {
        let transaction = self.connection.transaction()?;
        if !self.has_recovered {
            transaction.execute(
                "UPDATE entries SET status = ?1 WHERE status IN (?2, ?3)",
                [Status::Unknown.as_str(), Status::Running.as_str(), Status::Waiting.as_str()],
            )?;
        }
        let holdings = self.holdings.take().map_or_else(|| count(&transaction), Ok)?;
        let mut batch = Batch {
            connection: &transaction,
            holdings,
            now_ms: now_ms.cast_signed(),
            sender: None,
        };
        batch.apply(notes)?;
        while let Some((holder, amount)) = batch.holdings.next_to_lose(self.retention.most) {
            batch.evict(&holder, amount)?;
        }
        batch.count_lost(lost)?;
        let holdings = batch.holdings;
        transaction.commit()?;
        (self.holdings, self.has_recovered) = (Some(holdings), true);
        Ok(())
    }

    pub fn page(&self, query: &mut Query, now_ms: u64) -> Result<HistoryPage, Failure> {
        let mut select = self.connection.prepare_cached(
            "SELECT id, status, body, node_id, steady_ms FROM entries WHERE id < ?1 ORDER BY id DESC",
        )?;
        let before = query.before.and_then(|id| i64::try_from(id).ok()).unwrap_or(i64::MAX);
        let (mut rows, oldest_ms) = (select.query([before])?, self.oldest_ms(now_ms));
        let (mut page, mut bytes, mut looked_at) = (HistoryPage::default(), 0, 0);
        while let Some(row) = rows.next()? {
            let (id, size) =
                (row.get::<_, i64>(0)?.cast_unsigned(), row.get_ref(2)?.as_str()?.len());
            let is_full = page.entries.len() >= query.most_entries
                || (bytes > 0 && bytes + size > query.most_bytes);
            if is_full || looked_at >= ROWS_LOOKED_AT {
                page.next = Some(id + 1);
                break;
            }
            looked_at += 1;
            if row.get::<_, i64>(4)? < oldest_ms || !query.wants_node(row.get_ref(3)?.as_str()?) {
                continue;
            }
            let mut entry = entry(row)?;
            if !self.has_recovered && matches!(entry.status, Status::Running | Status::Waiting) {
                entry.status = Status::Unknown;
            }
            if query.wants(note::holder(&entry.operator), &entry.status, entry.tries) {
                bytes += size;
                page.entries.push(entry);
            }
        }
        let lost: Option<i64> =
            self.connection.query_row("SELECT sum(count) FROM losses", [], |row| row.get(0))?;
        Ok(HistoryPage { unrecorded: lost.map(i64::cast_unsigned), ..page })
    }
}

fn count(connection: &Connection) -> Result<Holdings, Failure> {
    let (mut holdings, mut select) =
        (Holdings::default(), connection.prepare("SELECT holder, bytes FROM entries")?);
    let mut rows = select.query([])?;
    while let Some(row) = rows.next()? {
        holdings.add(row.get_ref(0)?.as_str()?, 1, row.get(1)?);
    }
    Ok(holdings)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::retention::Amount;
    use super::*;

    fn refusal(holder: &str, what: &str) -> Note {
        let entry = json!({
            "id": 0, "atMs": 0, "nodeId": "n", "operator": { "deviceId": holder },
            "command": "c", "what": what, "status": "refused",
        });
        Note::Refused(serde_json::from_value(entry).unwrap())
    }

    fn holders(database: &Database, now_ms: u64) -> String {
        let mut query = Query::new(Default::default(), 1 << 20, |_| true).unwrap();
        let entries = database.page(&mut query, now_ms).unwrap().entries;
        entries.iter().rev().map(|entry| note::holder(&entry.operator)).collect()
    }

    #[test]
    fn rows_bytes_and_age_are_bounded_at_the_cost_of_who_holds_most() {
        let folder = tempfile::tempdir().unwrap();
        let retention = Retention { most: Amount { rows: 8, bytes: 12_000 }, age_ms: 1000 };
        let open = || Database::open(&folder.path().join("history"), retention).unwrap();
        let mut database = open();
        database.write(&[&refusal("a", ""), &refusal("a", ""), &refusal("b", "")], 0, 0).unwrap();
        database.write(&[&refusal("f", ""); 100], 0, 500).unwrap();
        assert_eq!(holders(&database, 500), "aabfffff");

        // What each holds is counted again after a restart.
        let mut database = open();
        database.write(&[&refusal("g", ""); 100], 0, 500).unwrap();
        let kept = holders(&database, 500);
        assert!(["aabffggg", "aabfffgg"].contains(&&*kept), "{kept}");

        let large = refusal("b", &"x".repeat(5000));
        for _ in 0..5 {
            database.write(&[&large], 0, 500).unwrap();
            let kept = holders(&database, 500);
            assert!(kept.starts_with('a') && kept.matches('b').count() <= 2, "{kept}");
        }
        assert!(count(&database.connection).unwrap().next_to_lose(retention.most).is_none());

        let young = holders(&database, 1200);
        assert!(!young.is_empty() && !young.contains('a'), "{young}");
        database.expire(1200).unwrap();
        assert_eq!(holders(&database, 0), young);
    }
}
