//! Copies the stock node's skills, with the scripts beside them.

use std::path::Path;
use std::{fs, io};

use chela_capabilities::skills::{self, SKILL_FILE};
use chela_host::{Home, files};

use crate::{ConfigError, StoreError, audit};

/// Of one skill, which may hold the packages that its scripts need.
const MAX_FILES: u64 = 100_000;
const MAX_BYTES: u64 = 1024 * 1024 * 1024;
const MAX_DEPTH: usize = 64;

/// Copies those that this home does not have, and gives their names.
pub(super) fn import(
    from: &Path,
    home: &Home,
    notes: &mut Vec<String>,
) -> Result<Vec<String>, ConfigError> {
    let entries = match from.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>) {
        Ok(entries) => entries,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        Err(error) => {
            notes.push(format!("the skills were left: cannot read {}: {error}", from.display()));
            return Ok(Vec::new());
        }
    };
    let mut sources = Vec::from_iter(entries.iter().map(fs::DirEntry::path));
    sources.retain(|source| source.is_dir());
    sources.sort();
    let (folder, mut names) = (skills::folder(home), Vec::new());
    for source in sources {
        let name = source.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let place = folder.join(&name);
        if !source.join(SKILL_FILE).is_file() {
            notes.push(format!("the folder skills/{name} was left: it has no {SKILL_FILE}"));
            continue;
        }
        if place.symlink_metadata().is_ok() {
            notes
                .push(format!("the skill {name} was left: this home already has one of that name"));
            continue;
        }
        files::create_private_dir(&folder).map_err(StoreError::from)?;
        let copy = || copy_whole(&source, &place).map_err(Uncopied::Files);
        match audit::make_local_change(home, format!("import the skill {name}"), copy) {
            Ok(()) => names.push(name),
            Err(Uncopied::Files(why)) => notes.push(format!("the skill {name} was left: {why}")),
            Err(Uncopied::Unrecorded(error)) => return Err(error.into()),
        }
    }
    let faults = skills::SkillFiles::read(&folder).to_shelf().faults;
    notes.extend(faults.iter().map(|fault| format!("this is not published: {fault}")));
    Ok(names)
}

#[derive(Debug, thiserror::Error)]
enum Uncopied {
    #[error(transparent)]
    Files(io::Error),
    #[error(transparent)]
    Unrecorded(#[from] StoreError),
}

/// A running node never sees half of it.
fn copy_whole(source: &Path, place: &Path) -> io::Result<()> {
    let folder = place.parent().unwrap_or(place);
    let draft = tempfile::Builder::new().prefix(".draft-").tempdir_in(folder)?;
    let copy = draft.path().join("skill");
    copy_folder(source, &copy, 0, &mut Room { files: MAX_FILES, bytes: MAX_BYTES })?;
    fs::rename(copy, place)
}

struct Room {
    files: u64,
    bytes: u64,
}

fn copy_folder(from: &Path, to: &Path, depth: usize, room: &mut Room) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in from.read_dir()? {
        let entry = entry?;
        let (found, from, to) = (entry.metadata()?, entry.path(), to.join(entry.file_name()));
        let left = room.files.checked_sub(1).zip(room.bytes.checked_sub(found.len()));
        (room.files, room.bytes) = left
            .filter(|_| depth < MAX_DEPTH)
            .ok_or_else(|| io::Error::other("it is too large; copy it by hand"))?;
        if found.is_dir() {
            copy_folder(&from, &to, depth + 1, room)?;
        } else if found.is_file() {
            fs::copy(from, to)?;
        } else if found.is_symlink() {
            files::link(&link_target(&from, depth)?, &to)?;
        }
    }
    Ok(())
}

/// A link that stays inside the skill leads to the copy, and any other to where it led.
fn link_target(link: &Path, depth: usize) -> io::Result<std::path::PathBuf> {
    let target = link.read_link()?;
    let ups = target.components().filter(|step| *step == std::path::Component::ParentDir).count();
    if ups <= depth {
        return Ok(target);
    }
    std::path::absolute(link.with_file_name(target))
}
