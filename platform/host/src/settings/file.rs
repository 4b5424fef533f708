//! A file that holds limits, read so that no accident to it loosens them.
//!
//! Less text means fewer rules, so a save that is under way, a crash or a stray `rm` would open the
//! node up. Each reading is therefore compared with the last good one, of which the state folder
//! keeps a copy.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::{MAX_FILE_BYTES, SettingsError, access};
use crate::files::{self, FileError};
use crate::{Home, text};

/// How long a reading waits for a save that is under way.
const SAVE_PATIENCE: Duration = Duration::from_millis(100);
/// How long a file that has lost its end is taken for one that is still being written.
const SETTLING: Duration = Duration::from_secs(3);
/// A full disk or a crash cuts a file at a multiple of this.
const BLOCK_BYTES: usize = 512;

#[derive(Debug)]
pub struct SettingsFile {
    path: PathBuf,
    copy: PathBuf,
    /// The text that sets nothing, for an owner who wants no settings.
    blank: &'static str,
    last_good: Mutex<Option<Reading>>,
}

#[derive(Debug)]
struct Reading {
    bytes: Vec<u8>,
    /// Tells a file that was rewritten in place from one that was renamed into place, whole.
    inode: Option<u64>,
}

struct Found {
    reading: Reading,
    age: Duration,
    has_writer: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Doubt {
    Missing,
    Empty,
    BeingWritten,
    JustShortened,
    CutOff,
}

impl SettingsFile {
    /// The file `name` in the config folder. `blank` is the shortest text that sets nothing.
    pub fn new(home: &Home, name: &str, blank: &'static str) -> Self {
        Self {
            path: home.config_dir().join(name),
            copy: home.state_dir().join("last-read").join(name),
            blank,
            last_good: Mutex::default(),
        }
    }

    pub fn config(home: &Home) -> Self {
        Self::new(home, "config.toml", "version = 1")
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Hands the text to `parse`, or `None` if there has never been such a file.
    pub fn read<T, E: From<SettingsError>>(
        &self,
        parse: impl FnOnce(Option<&str>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut last_good = self.last_good();
        let Some(reading) = self.read_whole(&mut last_good).map_err(SettingsError::from)? else {
            return parse(None);
        };
        let text = text::decode(&reading.bytes)
            .map_err(|cause| SettingsError::Encoding { path: self.path.clone(), cause })?;
        let parsed = parse(Some(&text))?;
        self.keep(&mut last_good, reading);
        Ok(parsed)
    }

    pub fn write(&self, text: &str) -> Result<(), FileError> {
        let mut last_good = self.last_good();
        files::write_private(&self.path, text.as_bytes())?;
        let inode = self.path.metadata().ok().as_ref().and_then(access::inode);
        self.keep(&mut last_good, Reading { bytes: text.into(), inode });
        Ok(())
    }

    fn last_good(&self) -> MutexGuard<'_, Option<Reading>> {
        self.last_good.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep(&self, last_good: &mut Option<Reading>, reading: Reading) {
        if last_good.as_ref().is_none_or(|last| last.bytes != reading.bytes) {
            // On a full or read-only disk this process still remembers.
            let _ = files::write_private(&self.copy, &reading.bytes);
        }
        *last_good = Some(reading);
    }

    fn read_whole(&self, last_good: &mut Option<Reading>) -> Result<Option<Reading>, FileError> {
        if last_good.is_none() {
            let bytes = files::read_bounded(&self.copy, MAX_FILE_BYTES)?;
            *last_good = bytes.map(|bytes| Reading { bytes, inode: self.inode_when_copied() });
        }
        let last = last_good.as_ref();
        let started = Instant::now();
        loop {
            let found = self.look(last).map_err(FileError::on("read", &self.path))?;
            let Some(doubt) = doubt(found.as_ref(), last, self.blank) else {
                return Ok(found.map(|found| found.reading));
            };
            // Another chela process wrote just this, so it is whole wherever it ends.
            if doubt == Doubt::CutOff
                && found.as_ref().is_some_and(|it| self.is_copied(&it.reading))
            {
                return Ok(found.map(|found| found.reading));
            }
            // Some editors move the file away before they write the new one.
            let age = found.map_or_else(|| self.folder_age(), |found| found.age);
            if age >= SAVE_PATIENCE || started.elapsed() >= SAVE_PATIENCE {
                last.inspect(|last| self.renew_lost_copy(last));
                return Err(FileError::on("use", &self.path)(io::Error::other(
                    self.explain(doubt),
                )));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// When the whole home has been emptied, this process has the only copy left.
    fn renew_lost_copy(&self, last: &Reading) {
        let state_folder = self.copy.ancestors().nth(2);
        if !self.copy.exists() && state_folder.is_some_and(Path::is_dir) {
            let _ = files::write_private(&self.copy, &last.bytes);
        }
    }

    /// A file that is older than the copy is the one that was copied, whatever it holds now.
    fn inode_when_copied(&self) -> Option<u64> {
        let (file, copy) = (self.path.metadata().ok()?, self.copy.metadata().ok()?);
        (file.created().ok()? <= copy.modified().ok()?).then(|| access::inode(&file))?
    }

    fn is_copied(&self, reading: &Reading) -> bool {
        let copy = files::read_bounded(&self.copy, MAX_FILE_BYTES);
        copy.is_ok_and(|bytes| bytes.as_ref() == Some(&reading.bytes))
    }

    fn look(&self, last: Option<&Reading>) -> io::Result<Option<Found>> {
        let Some(file) = access::open(&self.path)? else { return Ok(None) };
        let mut bytes = files::read_at_most(&file, MAX_FILE_BYTES)?;
        let mut has_writer = false;
        if last.is_none_or(|last| last.bytes != bytes) {
            let lease = access::Lease::take(&file);
            has_writer = lease.has_writer();
            // A writer may have finished since the first reading.
            io::Seek::rewind(&mut &file)?;
            bytes = files::read_at_most(&file, MAX_FILE_BYTES)?;
        }
        let metadata = file.metadata()?;
        let reading = Reading { bytes, inode: access::inode(&metadata) };
        Ok(Some(Found { reading, age: age(&metadata), has_writer }))
    }

    fn folder_age(&self) -> Duration {
        let folder = self.path.parent().and_then(|folder| folder.metadata().ok());
        folder.as_ref().map_or(Duration::MAX, age)
    }

    fn explain(&self, doubt: Doubt) -> String {
        let (copy, blank) = (self.copy.display(), self.blank);
        let restore = if self.copy.exists() {
            format!("Its last good content is in {copy}: copy that back")
        } else {
            "Put it back".into()
        };
        match doubt {
            Doubt::Missing | Doubt::Empty => format!(
                "it is {}, though it had content. {restore}, or to set nothing write just `{blank}` in it",
                if doubt == Doubt::Missing { "missing" } else { "empty" }
            ),
            Doubt::BeingWritten => "a program has it open for writing; let that finish".into(),
            Doubt::JustShortened => format!(
                "it has just lost its end, and may still be being written; try again in {} s",
                SETTLING.as_secs()
            ),
            Doubt::CutOff => format!(
                "it looks cut off. {restore}, or if you meant that, end it with a comment line"
            ),
        }
    }
}

/// A time ahead of the clock says nothing, and must not make a file young for ever.
fn age(metadata: &std::fs::Metadata) -> Duration {
    match metadata.modified().map(|time| time.elapsed()) {
        Ok(Ok(age)) => age,
        Ok(Err(ahead)) if ahead.duration() < SETTLING => Duration::ZERO,
        _ => Duration::MAX,
    }
}

fn doubt(found: Option<&Found>, last: Option<&Reading>, blank: &str) -> Option<Doubt> {
    let before = last.map_or(&[][..], |last| &last.bytes);
    let Some(Found { reading, age, has_writer }) = found else {
        return (!is_blank(before)).then_some(Doubt::Missing);
    };
    if *has_writer {
        return Some(Doubt::BeingWritten);
    }
    if is_blank(&reading.bytes) {
        return (!is_blank(before)).then_some(Doubt::Empty);
    }
    let lost = before.strip_prefix(&reading.bytes[..]).filter(|lost| !is_blank(lost))?;
    let (rest_of_line, later_lines) =
        lost.split_at(lost.iter().position(|&byte| byte == b'\n').unwrap_or(lost.len()));
    let line_so_far = reading.bytes.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    let is_inside_a_line = !is_blank(line_so_far) && !is_blank(rest_of_line);
    let is_at_a_block = reading.bytes.len() % BLOCK_BYTES == 0;
    if (is_inside_a_line && !is_blank(later_lines) && reading.bytes != blank.as_bytes())
        || is_at_a_block
    {
        return Some(Doubt::CutOff);
    }
    let is_in_place = reading.inode.is_some() && reading.inode == last?.inode;
    (is_in_place && *age < SETTLING).then_some(Doubt::JustShortened)
}

/// Nothing but white space, in any encoding, and a byte-order mark.
fn is_blank(bytes: &[u8]) -> bool {
    let marks: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];
    let text = marks.iter().find_map(|mark| bytes.strip_prefix(*mark)).unwrap_or(bytes);
    text.iter().all(|byte| byte.is_ascii_whitespace() || *byte == 0)
}

#[cfg(test)]
mod tests;
