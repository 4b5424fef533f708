//! Appending to the log, and rotating it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use chela_host::Home;
use chela_host::files::{self, FileError};

use super::entry::MAX_LINE_BYTES;
use super::head::{Head, LockedHead};
use super::{CURRENT_FILE, Entry, Record, VERSION, retired_file, retired_files};
use crate::store::{StoreError, check_version};

pub(crate) struct AuditLog {
    folder: PathBuf,
    pub(super) file_bytes: u64,
    pub(super) retired_kept: usize,
    is_failing: AtomicBool,
}

impl AuditLog {
    pub fn new(home: &Home) -> Self {
        let folder = super::folder(home);
        Self {
            folder,
            file_bytes: 8 * 1024 * 1024,
            retired_kept: 7,
            is_failing: AtomicBool::new(false),
        }
    }

    /// Returns the line's number.
    pub fn append(&self, record: Record) -> Result<u64, StoreError> {
        let outcome = self.try_append(record);
        let was_failing = self.is_failing.swap(outcome.is_err(), Ordering::Relaxed);
        if let Some(error) = outcome.as_ref().err().filter(|_| !was_failing) {
            tracing::error!("refusing all that needs an audit line: {error}");
        }
        outcome
    }

    fn try_append(&self, record: Record) -> Result<u64, StoreError> {
        let locked = LockedHead::take(&self.folder)?;
        let found = locked.read();
        let mut head = found.clone().unwrap_or_default();
        check_version(&locked.path, head.version, VERSION)?;
        let path = self.folder.join(CURRENT_FILE);
        let mut file = files::open_for_append(&path)?;
        catch_up(&mut head, &mut file, &path).map_err(FileError::on("read", &path))?;
        head.size = end_last_line(&mut file).map_err(FileError::on("write", &path))?;
        if found.is_none() && head.last_seq > 0 {
            // Without this, the new head would hide whatever went with the old one.
            head = self.write_line(Record::lost_head(), head, &mut file)?;
        }
        if found.is_none() {
            locked.write(&head)?;
        }
        if head.size >= self.file_bytes {
            drop(file);
            self.rotate(&mut head, &locked)?;
            file = files::open_for_append(&path)?;
        }
        let head = self.write_line(record, head, &mut file)?;
        locked.write(&head)?;
        Ok(head.last_seq)
    }

    /// Gives the head that goes with the longer file.
    fn write_line(&self, record: Record, head: Head, file: &mut File) -> Result<Head, FileError> {
        let path = self.folder.join(CURRENT_FILE);
        let last_seq = head.last_seq.saturating_add(1);
        let sealed = Entry::seal(record, last_seq, head.last_hash).map_err(io::Error::from);
        let (line, last_hash) = sealed.map_err(FileError::on("write", &path))?;
        if let Err(cause) = file.write_all(line.as_bytes()) {
            let _ = files::truncate(&path, head.size);
            return Err(FileError::on("write", &path)(cause));
        }
        Ok(Head { last_seq, last_hash, size: head.size + line.len() as u64, ..head })
    }

    fn rotate(&self, head: &mut Head, locked: &LockedHead) -> Result<(), FileError> {
        let current = self.folder.join(CURRENT_FILE);
        fs::rename(&current, retired_file(&self.folder, head.last_seq))
            .map_err(FileError::on("retire", &current))?;
        let mut dropped = retired_files(&self.folder)?;
        dropped.truncate(dropped.len().saturating_sub(self.retired_kept));
        head.size = 0;
        head.first_seq = dropped.last().map_or(head.first_seq, |last| last.saturating_add(1));
        // The head goes first, so that a crash leaves a file too many and not a gap.
        locked.write(head)?;
        for path in dropped.into_iter().map(|last_seq| retired_file(&self.folder, last_seq)) {
            fs::remove_file(&path).map_err(FileError::on("remove", &path))?;
        }
        Ok(())
    }
}

/// Makes `head` agree with the file after a crash between their writes. It only ever moves the
/// head forward, so lines that have gone missing stay visible as a gap.
fn catch_up(head: &mut Head, file: &mut File, path: &Path) -> io::Result<()> {
    let size = file.metadata()?.len();
    if size <= head.size {
        return Ok(());
    }
    file.seek(SeekFrom::Start(head.size))?;
    let (mut reader, mut line) = (BufReader::new(&*file), Vec::new());
    while reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        let is_all_that_is_new = head.size + line.len() as u64 == size;
        if is_all_that_is_new && !line.ends_with(b"\n") && line.starts_with(b"{\"v\":") {
            // A write that a crash or a full disk cut short. What it was to allow never happened.
            return files::truncate(path, head.size).map_err(|error| error.cause);
        }
        if let Some((entry, true)) =
            Entry::parse(&line).filter(|(entry, _)| entry.seq > head.last_seq)
        {
            (head.last_seq, head.last_hash) = (entry.seq, entry.hash);
        }
        line.clear();
    }
    Ok(())
}

/// Keeps the next entry from being lost in a damaged line, such as the zeros that a power cut can
/// leave. Gives the file's size.
fn end_last_line(file: &mut File) -> io::Result<u64> {
    let size = file.metadata()?.len();
    let mut last = *b"\n";
    if size > 0 {
        file.seek(SeekFrom::Start(size - 1))?;
        file.read_exact(&mut last)?;
    }
    if last == *b"\n" {
        return Ok(size);
    }
    file.write_all(b"\n")?;
    Ok(size + 1)
}
