//! Reading the log, and checking its chain.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use chela_host::Home;
use chela_host::files::FileError;
use serde::Serialize;

use super::entry::MAX_LINE_BYTES;
use super::head::{Head, LockedHead};
use super::{CURRENT_FILE, Entry, Record, VERSION, retired_file, retired_files};
use crate::store::{StoreError, check_version};

const MAX_FLAWS: usize = 100;

/// One line of one file.
pub struct Line<'a> {
    pub file: &'a Path,
    pub number: usize,
    /// `None` when the line is not an entry.
    pub entry: Option<Entry>,
    pub is_intact: bool,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Verified {
    pub entries: u64,
    /// Note it elsewhere to be able to tell later that the whole log was not rewritten.
    pub last_hash: Option<String>,
    /// The first hundred.
    pub flaws: Vec<Flaw>,
}

#[derive(Debug, Serialize)]
pub struct Flaw {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub problem: String,
}

/// The files as they were at one moment, so that a running agent causes no false alarm.
#[derive(Default)]
struct Snapshot {
    head: Option<Head>,
    files: Vec<(PathBuf, File, u64)>,
}

impl Snapshot {
    fn take(folder: &Path) -> Result<Self, StoreError> {
        if !folder.try_exists().map_err(FileError::on("read", folder))? {
            return Ok(Self::default());
        }
        let locked = LockedHead::take(folder)?;
        let head = locked.read();
        check_version(&locked.path, head.as_ref().map_or(VERSION, |head| head.version), VERSION)?;
        let retired =
            retired_files(folder)?.into_iter().map(|last_seq| retired_file(folder, last_seq));
        let mut files = Vec::new();
        for path in retired.chain([folder.join(CURRENT_FILE)]).filter(|path| path.is_file()) {
            let opened = File::open(&path).and_then(|file| Ok((file.metadata()?.len(), file)));
            let (size, file) = opened.map_err(FileError::on("read", &path))?;
            files.push((path, file, size));
        }
        Ok(Self { head, files })
    }

    fn each_line(&self, mut visit: impl FnMut(Line)) -> Result<(), FileError> {
        let mut bytes = Vec::new();
        for (path, file, size) in &self.files {
            let mut reader = BufReader::new(file.take(*size));
            for number in 1.. {
                bytes.clear();
                let read = reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes);
                if read.map_err(FileError::on("read", path))? == 0 {
                    break;
                }
                let (entry, is_intact) = Entry::parse(&bytes).unzip();
                visit(Line { file: path, number, entry, is_intact: is_intact.unwrap_or(false) });
            }
        }
        Ok(())
    }
}

/// Visits every line, oldest first.
pub fn read(home: &Home, visit: impl FnMut(Line)) -> Result<(), StoreError> {
    Ok(Snapshot::take(&super::folder(home))?.each_line(visit)?)
}

pub fn verify(home: &Home) -> Result<Verified, StoreError> {
    let folder = super::folder(home);
    let snapshot = Snapshot::take(&folder)?;
    let head = snapshot.head.clone().unwrap_or_default();
    let mut verified = Verified::default();
    let mut last: Option<Entry> = None;
    snapshot.each_line(|Line { file, number, entry, is_intact }| {
        let problem = match &entry {
            None => Some("the line is not an audit entry".into()),
            Some(_) if !is_intact => Some("the line was edited: its hash does not match".into()),
            Some(entry) if entry.record == Record::lost_head() => Some(
                "the head file was lost here, so lines before this one may have been removed"
                    .into(),
            ),
            Some(entry) => break_in_chain(last.as_ref(), entry, &head),
        };
        if let Some(problem) = problem.filter(|_| verified.flaws.len() < MAX_FLAWS) {
            verified.flaws.push(Flaw { file: file.into(), line: Some(number), problem });
        }
        verified.entries += u64::from(entry.is_some());
        last = entry.or(last.take());
    })?;

    let last_seq = last.as_ref().map_or(0, |entry| entry.seq);
    if snapshot.head.is_none() && last.is_some() {
        let problem =
            "the head file is missing or damaged, so lines may have been removed from the end"
                .into();
        verified.flaws.push(Flaw { file: folder.join("head"), line: None, problem });
    } else if last_seq < head.last_seq {
        let problem =
            format!("the log ends at entry {last_seq}, but {} were written", head.last_seq);
        verified.flaws.push(Flaw { file: folder.join(CURRENT_FILE), line: None, problem });
    }
    verified.last_hash = last.map(|entry| entry.hash);
    Ok(verified)
}

fn break_in_chain(before: Option<&Entry>, entry: &Entry, head: &Head) -> Option<String> {
    let seq = entry.seq;
    match before {
        None if seq > head.first_seq => Some(format!(
            "the log starts at entry {seq}, not {}: lines were removed or reordered",
            head.first_seq
        )),
        Some(before) if seq.checked_sub(1) != Some(before.seq) => Some(format!(
            "entry {seq} follows entry {}: lines were removed or reordered",
            before.seq
        )),
        Some(before) if entry.prev != before.hash => {
            Some("the line before this one was replaced".into())
        }
        _ if seq == head.last_seq && entry.hash != head.last_hash => {
            Some("this is not the entry that was written last".into())
        }
        _ => None,
    }
}
