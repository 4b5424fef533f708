//! A bounded map on disk: lines of `KEY VALUE` in a current file and the one before it.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use chela_host::files::{self, FileError};

use super::ticket::Digest;
use crate::store::{StoreError, check_version};
use crate::syncer::Unsynced;

const VERSION: u32 = 2;
const HEADER: &str = "chela-journal ";
/// The key in hex, and a space.
const KEY_FIELD: usize = 33;

static FILES_OPENED: AtomicU64 = AtomicU64::new(0);

/// The size at which a file is retired. Up to twice as much is kept.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub entries: usize,
    pub bytes: u32,
}

pub(super) struct Generations {
    path: PathBuf,
    bounds: Bounds,
    current: Generation,
    previous: Generation,
}

struct Generation {
    file: Arc<File>,
    number: u64,
    holds_format_1: bool,
    size: u32,
    /// The offset and length of each value.
    places: HashMap<Digest, (u32, u32)>,
}

impl Generations {
    pub fn open(path: PathBuf, bounds: Bounds) -> Result<Self, StoreError> {
        let current = Generation::open(&path, bounds)?;
        let previous = Generation::open(&path.with_extension("old"), bounds)?;
        Ok(Self { path, bounds, current, previous })
    }

    /// Writes the files back if someone has removed them, since what is open is then stored nowhere.
    pub fn restore_if_removed(&mut self) -> Result<(), StoreError> {
        if self.path.exists() {
            return Ok(());
        }
        // The current file comes last, since its absence is what is looked for.
        for (generation, path) in
            [(&self.previous, &self.path.with_extension("old")), (&self.current, &self.path)]
        {
            files::write_private(
                path,
                &generation.content().map_err(FileError::on("read", path))?,
            )?;
        }
        *self = Self::open(self.path.clone(), self.bounds)?;
        Ok(())
    }

    pub fn get(&self, key: &Digest) -> Result<Option<Vec<u8>>, StoreError> {
        let value =
            [&self.current, &self.previous].into_iter().find_map(|generation| generation.get(key));
        Ok(value.transpose().map_err(FileError::on("read", &self.path))?)
    }

    pub fn holds_format_1(&self) -> bool {
        self.current.holds_format_1 || self.previous.holds_format_1
    }

    /// The file that the last [`Generations::put`] went into.
    pub fn unsynced(&self) -> Unsynced {
        let Generation { file, number, .. } = &self.current;
        Unsynced {
            path: self.path.clone(),
            generation: *number,
            file: file.clone(),
            companion: None,
        }
    }

    /// `value` is one line. One that is larger than a whole file is not kept.
    pub fn put(&mut self, key: Digest, value: &str) -> Result<(), StoreError> {
        let Some(length) =
            u32::try_from(value.len()).ok().filter(|&length| length < self.bounds.bytes)
        else {
            return Ok(());
        };
        if self.current.places.len() >= self.bounds.entries
            || self.current.size >= self.bounds.bytes
        {
            files::rename(&self.path, &self.path.with_extension("old"))
                .map_err(FileError::on("retire", &self.path))?;
            self.previous =
                std::mem::replace(&mut self.current, Generation::open(&self.path, self.bounds)?);
        }
        let Generation { file, size, places, .. } = &mut self.current;
        let line = format!("{} {value}\n", hex::encode(key));
        file.write_all(line.as_bytes()).map_err(FileError::on("write", &self.path))?;
        places.insert(key, (*size + KEY_FIELD as u32, length));
        *size += line.len() as u32;
        Ok(())
    }
}

impl Generation {
    fn open(path: &Path, bounds: Bounds) -> Result<Self, StoreError> {
        let mut file = files::open_for_append(path)?;
        let (mut size, mut places) = (0, HashMap::new());
        let mut reader = BufReader::new((&file).take(3 * u64::from(bounds.bytes)));
        let (mut line, mut version, mut holds_format_1) = (Vec::new(), 0, false);
        loop {
            line.clear();
            reader.read_until(b'\n', &mut line).map_err(FileError::on("read", path))?;
            let Some(content) = line.strip_suffix(b"\n") else { break };
            let mut key = Digest::default();
            if let Some(number) = content.strip_prefix(HEADER.as_bytes()) {
                let number = str::from_utf8(number).ok().and_then(|text| text.parse().ok());
                version = number.unwrap_or(u32::MAX);
                check_version(path, version, VERSION)?;
            } else if content.len() >= KEY_FIELD
                && hex::decode_to_slice(&content[..KEY_FIELD - 1], &mut key).is_ok()
            {
                places.insert(key, (size + KEY_FIELD as u32, (content.len() - KEY_FIELD) as u32));
                holds_format_1 |= version < VERSION;
            }
            size += line.len() as u32;
        }
        // A last line without its end was cut short, so its command was never started.
        files::truncate(path, size.into())?;
        // An older file gets a second header, which stands for the lines after it.
        if version < VERSION {
            let header = format!("{HEADER}{VERSION}\n");
            file.write_all(header.as_bytes()).map_err(FileError::on("write", path))?;
            size += header.len() as u32;
        }
        let number = FILES_OPENED.fetch_add(1, Ordering::Relaxed);
        Ok(Self { file: file.into(), number, holds_format_1, size, places })
    }

    fn get(&self, key: &Digest) -> Option<io::Result<Vec<u8>>> {
        let &(offset, length) = self.places.get(key)?;
        Some(self.read(offset, length))
    }

    fn content(&self) -> io::Result<Vec<u8>> {
        self.read(0, self.size)
    }

    fn read(&self, offset: u32, length: u32) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (&*self.file, vec![0; length as usize]);
        file.seek(SeekFrom::Start(offset.into()))?;
        file.read_exact(&mut bytes).map(|()| bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const BOUNDS: Bounds = Bounds { entries: 3, bytes: 1000 };

    #[test]
    fn at_least_one_files_worth_is_kept_and_at_most_two() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        let mut map = Generations::open(path.clone(), BOUNDS).unwrap();
        for number in 0..7 {
            map.put([number; 16], &number.to_string()).unwrap();
        }
        for map in [map, Generations::open(path, BOUNDS).unwrap()] {
            let kept: Vec<u8> =
                (0..7).flat_map(|number| map.get(&[number; 16]).unwrap()).flatten().collect();
            assert_eq!(kept, b"3456");
        }
    }

    #[test]
    fn a_torn_last_line_does_not_spoil_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        fs::write(&path, format!("chela-journal 1\n{} one\n0202", "01".repeat(16))).unwrap();
        Generations::open(path.clone(), BOUNDS).unwrap().put([3; 16], "three").unwrap();
        let map = Generations::open(path, BOUNDS).unwrap();
        assert_eq!(map.get(&[1; 16]).unwrap().unwrap(), b"one");
        assert_eq!(map.get(&[3; 16]).unwrap().unwrap(), b"three");
    }

    #[test]
    fn a_newer_format_is_refused_and_left_whole() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        fs::write(&path, "chela-journal 3\nnew").unwrap();
        assert!(matches!(Generations::open(path.clone(), BOUNDS), Err(StoreError::Newer { .. })));
        assert_eq!(fs::read(path).unwrap(), b"chela-journal 3\nnew");
    }
}
