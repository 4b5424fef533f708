//! What the notes of one transaction do to the rows.

use std::collections::HashMap;

use chela_protocol::methods::{HistoryEntry, HistoryStatus as Status};
use rusqlite::{Connection, OptionalExtension, params};

use super::note::{self, Handle, Note, Row, Shipment};
use super::retention::{Amount, Holdings};
use crate::peers::GatewayId;

/// What a row and its index entries take besides the body.
const ROW_BYTES: i64 = 300;

pub type Failure = Box<dyn std::error::Error>;

/// Reads a row that begins with `id, status, body`.
pub fn entry(row: &rusqlite::Row) -> Result<HistoryEntry, Failure> {
    let (id, status) = (row.get::<_, i64>(0)?.cast_unsigned(), row.get_ref(1)?.as_str()?.into());
    Ok(HistoryEntry { id, status, ..serde_json::from_str(row.get_ref(2)?.as_str()?)? })
}

pub struct Batch<'a> {
    pub connection: &'a Connection,
    pub holdings: Holdings,
    pub now_ms: i64,
    /// The gateway of a cluster that the notes are from.
    pub sender: Option<GatewayId>,
}

impl Batch<'_> {
    pub fn apply(&mut self, notes: &[&Note]) -> Result<(), Failure> {
        // Most invokes end in the batch that they start in, and are then written once.
        let (mut steps, mut open) = (Vec::with_capacity(notes.len()), HashMap::new());
        for &note in notes {
            if let Note::Ended(handle, end) = note
                && let Some((_, its_end)) =
                    open.remove(handle).and_then(|place: usize| steps.get_mut(place))
            {
                *its_end = Some(end);
                continue;
            }
            if let Note::Started(handle, _) = note {
                open.insert(handle, steps.len());
            }
            steps.push((note, None));
        }
        for (note, end) in steps {
            if let Note::Restored(_, steady_ms) = note {
                self.now_ms = steady_ms.cast_signed();
            }
            if let Note::Shipped(shipment) = note {
                self.take_in(shipment)?;
            } else if let Note::GatewayLost(gateway) = note {
                self.abandon_rows_of(*gateway)?;
            } else if let Note::JobsEnded(jobs) = note {
                for row in
                    self.unsettled(&jobs.node_id)?.into_iter().filter_map(|row| row.settled(jobs))
                {
                    self.put(row)?;
                }
            } else if let Some(row) = note.apply(|handle| self.find(handle))? {
                self.put(end.into_iter().fold(row, Row::ended))?;
            }
        }
        Ok(())
    }

    pub fn count_lost(&self, lost: u64) -> Result<(), Failure> {
        if lost > 0 {
            let insert = "INSERT INTO losses VALUES (?1, ?2)";
            self.connection.execute(insert, [self.now_ms, lost.cast_signed()])?;
        }
        Ok(())
    }

    fn take_in(&mut self, shipment: &Shipment) -> Result<(), Failure> {
        (self.sender, self.now_ms) = (Some(shipment.gateway), shipment.steady_ms.cast_signed());
        self.count_lost(shipment.lost)?;
        self.apply(&Vec::from_iter(&shipment.notes))?;
        (self.connection.prepare_cached("INSERT OR REPLACE INTO position VALUES (1, ?1)")?)
            .execute([shipment.position.cast_signed()])?;
        Ok(())
    }

    fn abandon_rows_of(&self, gateway: GatewayId) -> Result<(), Failure> {
        let update = "UPDATE entries SET status = ?2 WHERE id IN (SELECT id FROM running WHERE gateway = ?1)";
        self.connection.execute(update, [&gateway.to_string(), Status::Unknown.as_str()])?;
        self.connection.execute("DELETE FROM running WHERE gateway = ?1", [gateway.to_string()])?;
        Ok(())
    }

    fn track(&self, id: i64, is_running: bool) -> Result<(), Failure> {
        let Some(sender) = self.sender else { return Ok(()) };
        if is_running {
            (self.connection.prepare_cached("INSERT OR REPLACE INTO running VALUES (?1, ?2)")?)
                .execute(params![id, sender.to_string()])?;
        } else {
            self.connection.prepare_cached("DELETE FROM running WHERE id = ?1")?.execute([id])?;
        }
        Ok(())
    }

    /// A row that cannot be read counts as none, or it would stop every later write.
    fn find(&self, handle: &Handle) -> Result<Option<Row>, Failure> {
        let mut select = self.connection.prepare_cached(
            "SELECT id, status, body FROM entries WHERE handle = ?1 ORDER BY id DESC LIMIT 1",
        )?;
        let found = select.query_row([handle], |row| Ok(entry(row).ok())).optional()?;
        Ok(found.flatten().map(|entry| Row { handle: Some(*handle), entry }))
    }

    /// The latest rows of a node whose end is unknown.
    fn unsettled(&self, node_id: &str) -> Result<Vec<Row>, Failure> {
        let mut select = self.connection.prepare_cached(
            "SELECT id, status, body, handle FROM entries WHERE status = 'unknown' AND node_id = ?1
             ORDER BY id DESC LIMIT 256",
        )?;
        let read = |row: &rusqlite::Row| Ok(entry(row).ok().zip(row.get(3).ok()));
        let rows = select.query_map([node_id], read)?.collect::<Result<Vec<_>, _>>()?;
        Ok(rows.into_iter().flatten().map(|(entry, handle)| Row { handle, entry }).collect())
    }

    fn put(&mut self, Row { handle, entry }: Row) -> Result<(), Failure> {
        let (body, status) = (serde_json::to_string(&entry)?, entry.status.as_str());
        let (holder, bytes) = (note::holder(&entry.operator), body.len() as i64 + ROW_BYTES);
        let (connection, id) = (self.connection, entry.id.cast_signed());
        if id == 0 {
            connection
                .prepare_cached("INSERT INTO entries VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7)")?
                .execute(params![
                    holder,
                    entry.node_id,
                    status,
                    self.now_ms,
                    bytes,
                    handle,
                    body
                ])?;
        } else {
            let (held_by, held): (String, i64) = connection
                .prepare_cached("SELECT holder, bytes FROM entries WHERE id = ?1")?
                .query_row([id], |row| Ok((row.get(0)?, row.get(1)?)))?;
            connection
                .prepare_cached(
                    "UPDATE entries SET holder = ?2, status = ?3, bytes = ?4, handle = ?5, body = ?6 WHERE id = ?1",
                )?
                .execute(params![id, holder, status, bytes, handle, body])?;
            self.holdings.add(&held_by, -1, -held);
        }
        self.holdings.add(holder, 1, bytes);
        self.track(
            if id == 0 { connection.last_insert_rowid() } else { id },
            entry.status == Status::Running,
        )
    }

    /// Drops the oldest rows of `holder`, until they come to `amount`.
    pub fn evict(&mut self, holder: &str, amount: Amount) -> Result<(), Failure> {
        let (mut freed, mut last) = (Amount::default(), None::<i64>);
        let mut select = self
            .connection
            .prepare_cached("SELECT id, bytes FROM entries WHERE holder = ?1 ORDER BY id")?;
        let mut rows = select.query([holder])?;
        while (freed.rows < amount.rows || freed.bytes < amount.bytes)
            && let Some(row) = rows.next()?
        {
            freed = Amount { rows: freed.rows + 1, bytes: freed.bytes + row.get::<_, i64>(1)? };
            last = Some(row.get(0)?);
        }
        drop(rows);
        // The failure has the rows counted anew.
        let last = last.ok_or("another program has removed rows")?;
        (self.connection.prepare_cached("DELETE FROM entries WHERE holder = ?1 AND id <= ?2")?)
            .execute(params![holder, last])?;
        self.holdings.add(holder, -freed.rows, -freed.bytes);
        Ok(())
    }
}
