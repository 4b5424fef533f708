//! Owner-only files that are replaced whole or not at all, bounded reads, and locks.

mod direct;
mod lock;
mod pinned;
mod rename;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

pub(crate) use direct::Access;
pub use lock::FileLock;
use pinned::Pinned;
pub use rename::{persist, rename};

/// A failed file operation, with the path and what was being done.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}{}", path.display(), advice(cause))]
pub struct FileError {
    pub action: &'static str,
    pub path: PathBuf,
    pub cause: io::Error,
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        _ if rename::is_held_open(cause) => "; close the program that has it open",
        io::ErrorKind::PermissionDenied => {
            "; run chela as the user who owns it, or use another --home"
        }
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "; free some disk space",
        io::ErrorKind::ReadOnlyFilesystem => "; choose a writable folder with --home",
        _ => "",
    }
}

impl FileError {
    /// For `map_err`: `.map_err(FileError::on("read", path))`.
    pub fn on(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }
}

/// Creates `folder` and its missing parents, for the owner alone.
pub fn create_private_dir(folder: &Path) -> Result<(), FileError> {
    refuse_others_links(folder).map_err(FileError::on("use", folder))?;
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder_of(folder);
    if parent != folder {
        create_private_dir(parent)?;
    }
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    let parent = Pinned::at(parent).map_err(FileError::on("create", folder))?;
    let place = parent.place_of(folder);
    #[cfg(windows)]
    crate::windows::security::create_private_folder(&parent, &place)
        .map_err(FileError::on("create", folder))?;
    builder.recursive(true).create(&place).map_err(FileError::on("create", folder))?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::OpenOptionsExt;
        let flags = libc::O_NOFOLLOW | libc::O_DIRECTORY;
        let made = OpenOptions::new().read(true).custom_flags(flags).open(&place);
        made.and_then(|made| hand_to_owner_of(&parent, &made))
            .map_err(FileError::on("create", folder))?;
    }
    Ok(())
}

/// Takes an existing folder away from everyone but its owner.
pub fn restrict_to_owner(folder: &Path) -> Result<(), FileError> {
    #[cfg(unix)]
    fs::set_permissions(folder, std::os::unix::fs::PermissionsExt::from_mode(0o700))
        .map_err(FileError::on("protect", folder))?;
    #[cfg(windows)]
    crate::windows::security::Sid::current()
        .and_then(|user| crate::windows::security::restrict(folder, &user))
        .map_err(FileError::on("protect", folder))?;
    Ok(())
}

/// Makes a symbolic link. Windows allows that only to administrators and in developer mode.
pub fn link(target: &Path, place: &Path) -> io::Result<()> {
    cfg_select! {
        unix => std::os::unix::fs::symlink(target, place),
        _ => if place.with_file_name(target).is_dir() {
            std::os::windows::fs::symlink_dir(target, place)
        } else {
            std::os::windows::fs::symlink_file(target, place)
        },
    }
}

/// Options under which a new file is readable by its owner alone.
pub fn private_options() -> OpenOptions {
    #[cfg_attr(not(unix), allow(unused_mut))]
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Replaces `path` with an owner-only file. A crash or a full disk leaves the old content. A file
/// that is kept elsewhere, as a link, stays a link.
pub fn write_private(path: &Path, content: &[u8]) -> Result<(), FileError> {
    let path = &follow_link(path)?;
    let folder = folder_of(path);
    create_private_dir(folder)?;
    let replace = || {
        let pinned = Pinned::at(folder)?;
        let (folder, path) = (&*pinned, &pinned.place_of(path));
        let mut draft = tempfile::Builder::new().prefix(".draft-").tempfile_in(folder)?;
        hand_to_owner_of(folder, draft.as_file())?;
        draft.as_file_mut().write_all(content)?;
        where_supported(draft.as_file().sync_all())?;
        match persist(draft, path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => overwrite(path, content),
            other => other.and_then(|()| sync_folder(folder)),
        }
    };
    replace().map_err(FileError::on("write", path))
}

/// Fails where [`write_private`] would for want of access, and leaves the file as it is.
pub fn check_writable(path: &Path) -> Result<(), FileError> {
    let path = &follow_link(path)?;
    let nearest = path.ancestors().skip(1).find(|folder| folder.is_dir()).unwrap_or(Path::new("."));
    let draft = Pinned::at(nearest).and_then(|folder| tempfile::tempfile_in(&*folder));
    draft.map(drop).map_err(FileError::on("write", path))
}

/// A file that is mounted by itself, as containers do, cannot be renamed over, nor on Windows one
/// that is open. The end is written first, so that a full disk leaves the old content here too.
fn overwrite(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).open(path)?;
    let old_size = file.seek(SeekFrom::End(0))?;
    let growth = content.get(old_size as usize..).unwrap_or_default();
    if let Err(error) = file.write_all(growth) {
        return file.set_len(old_size).and(Err(error));
    }
    file.rewind()?;
    file.write_all(content)?;
    file.set_len(content.len() as u64)?;
    where_supported(file.sync_all())
}

/// Whether the volume lacks the operation that failed, as shared folders and FUSE often do.
pub fn is_unsupported(error: &io::Error) -> bool {
    #[cfg(unix)]
    if [libc::ENOLCK, libc::ENOTSUP, libc::EINVAL].map(Some).contains(&error.raw_os_error()) {
        return true;
    }
    error.kind() == io::ErrorKind::Unsupported
}

/// Passes over the failure of a sync on a volume that has none.
pub fn where_supported(synced: io::Result<()>) -> io::Result<()> {
    synced.or_else(|error| if is_unsupported(&error) { Ok(()) } else { Err(error) })
}

/// Keeps a service's files usable by the service after root has edited them.
fn hand_to_owner_of(folder: &Path, file: &File) -> io::Result<()> {
    #[cfg(unix)]
    if crate::facts::is_root() {
        use std::os::unix::fs::MetadataExt;
        let owner = fs::metadata(folder)?;
        let made = file.metadata()?;
        // A hard link could be a file of root's that the folder's owner is fishing for.
        if ![0, made.uid()].contains(&owner.uid()) && (made.is_dir() || made.nlink() == 1) {
            std::os::unix::fs::fchown(file, Some(owner.uid()), Some(owner.gid()))?;
        }
    }
    #[cfg(not(unix))]
    let _ = (folder, file);
    Ok(())
}

/// Opens an owner-only file for reading and appending, creating it and its folder.
pub fn open_for_append(path: &Path) -> Result<File, FileError> {
    open_private(path, Access::Append)
}

/// Opens an owner-only file for reading and overwriting in place, creating it and its folder.
pub fn open_for_update(path: &Path) -> Result<File, FileError> {
    open_private(path, Access::Update)
}

/// Cuts a file short. Windows does not let a file that is open for appending do that itself.
pub fn truncate(path: &Path, size: u64) -> Result<(), FileError> {
    open_for_update(path)?.set_len(size).map_err(FileError::on("mend", path))
}

fn open_private(path: &Path, access: Access) -> Result<File, FileError> {
    if let Ok(file) = direct::open(path, access) {
        return Ok(file);
    }
    let options = &mut access.options();
    let path = &follow_link(path)?;
    let folder = folder_of(path);
    refuse_others_links(folder).map_err(FileError::on("open", path))?;
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::custom_flags(options, libc::O_NOFOLLOW);
    if let Ok(file) = Pinned::at(folder).and_then(|folder| options.open(folder.place_of(path))) {
        return Ok(file);
    }
    create_private_dir(folder)?;
    let folder = Pinned::at(folder).map_err(FileError::on("open", path))?;
    let file =
        options.create(true).open(folder.place_of(path)).map_err(FileError::on("open", path))?;
    hand_to_owner_of(&folder, &file).map_err(FileError::on("create", path))?;
    Ok(file)
}

/// Whether users other than the owner have any access to `path`. Always false on Windows.
pub fn is_open_to_others(path: &Path) -> bool {
    cfg_select! {
        unix => path.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0),
        _ => { let _ = path; false }
    }
}

/// Whether `path` is a link that this user made. Root must not write through another's.
pub fn is_own_link(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|link| {
        #[cfg(unix)]
        if std::os::unix::fs::MetadataExt::uid(&link) != rustix::process::geteuid().as_raw() {
            return false;
        }
        #[cfg(windows)]
        if link.is_symlink() && !crate::windows::security::is_own_or_systems(path) {
            return false;
        }
        link.is_symlink()
    })
}

/// Where a write to `path` belongs: at its target, if it is a link.
fn follow_link(path: &Path) -> Result<PathBuf, FileError> {
    const MAX_LINKS: usize = 16;
    let follow = || {
        let mut path = path.to_owned();
        for _ in 0..MAX_LINKS {
            let Ok(target) = path.read_link() else { return Ok(path) };
            let folder = folder_of(&path);
            // The owner of the folder could swap a link of root's for another at any moment.
            #[cfg(unix)]
            if crate::facts::is_root() {
                let is_roots = std::os::unix::fs::MetadataExt::uid(&folder.metadata()?) == 0;
                refuse_links(&path, |link| !is_own_link(link) || (link == path && !is_roots))?;
            }
            path = folder.join(target);
        }
        Err(io::Error::other("its links lead in a circle"))
    };
    follow().map_err(FileError::on("follow", path))
}

/// Root also works in a service's home, whose owner could plant a link to anything there.
fn refuse_others_links(path: &Path) -> io::Result<()> {
    if !crate::facts::is_administrator() {
        return Ok(());
    }
    refuse_links(path, |link| !is_own_link(link))
}

fn refuse_links(path: &Path, is_others: impl Fn(&Path) -> bool) -> io::Result<()> {
    match path.ancestors().find(|part| part.is_symlink() && is_others(part)) {
        Some(link) => Err(others_link(link)),
        None => Ok(()),
    }
}

fn others_link(link: &Path) -> io::Error {
    io::Error::other(format!(
        "{} is another user's link, which root does not follow; name its target",
        link.display()
    ))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a rename last through a power cut. Windows cannot open a folder to do so.
fn sync_folder(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { where_supported(File::open(folder)?.sync_all()) } else { Ok(()) }
}

/// Reads a file of at most `limit` bytes. `None` means that there is no such file; a link to
/// nothing is an error, since the owner meant something to be there.
pub fn read_bounded(path: &Path, limit: u64) -> Result<Option<Vec<u8>>, FileError> {
    let read = || {
        let file = open_if_present(path, Access::Read)?;
        file.map(|file| read_at_most(&file, limit)).transpose()
    };
    read().map_err(FileError::on("read", path))
}

/// Opens a file for reading, with root's care for links. `None` means that there is no such file.
pub fn open_for_reading(path: &Path) -> Result<Option<File>, FileError> {
    open_if_present(path, Access::Read).map_err(FileError::on("read", path))
}

pub(crate) fn open_if_present(path: &Path, access: Access) -> io::Result<Option<File>> {
    match direct::open(path, access) {
        Ok(file) => return Ok(Some(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(_) => {}
    }
    refuse_others_links(path)?;
    match Pinned::at(path).and_then(|pinned| access.options().open(&*pinned)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => match path.read_link() {
            Ok(target) => Err(io::Error::new(
                error.kind(),
                format!(
                    "it is a link to {}, which is not there; put that back, or remove the link",
                    target.display()
                ),
            )),
            Err(_) => Ok(None),
        },
        other => other.map(Some),
    }
}

pub(crate) fn read_at_most(file: &File, limit: u64) -> io::Result<Vec<u8>> {
    // Most files then take one read, and one more to find their end.
    let mut content = Vec::with_capacity(1024);
    file.take(limit.saturating_add(1)).read_to_end(&mut content)?;
    if content.len() as u64 > limit {
        return Err(io::Error::other(format!("it is larger than the limit of {limit} bytes")));
    }
    Ok(content)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_replaces_the_file_and_leaves_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state/file");
        write_private(&path, b"old").unwrap();
        write_private(&path, b"new").unwrap();
        assert_eq!(read_bounded(&path, 3).unwrap().unwrap(), b"new");
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);
    }

    #[test]
    fn a_read_tells_missing_from_too_large() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        assert!(read_bounded(&path, 3).unwrap().is_none());
        fs::write(&path, "four").unwrap();
        assert!(read_bounded(&path, 3).unwrap_err().to_string().contains("limit of 3 bytes"));
    }

    #[test]
    #[cfg(unix)]
    fn another_users_link_is_found_anywhere_on_the_way() {
        let folder = tempfile::tempdir().unwrap();
        let link = folder.path().join("link");
        write_private(&folder.path().join("real/file"), b"x").unwrap();
        std::os::unix::fs::symlink("real", &link).unwrap();
        assert!(is_own_link(&link) && read_bounded(&link.join("file"), 1).is_ok());
        for path in [link.clone(), link.join("file"), link.join("not/yet")] {
            let error = refuse_links(&path, |part| part == link).unwrap_err().to_string();
            assert!(error.starts_with(link.to_str().unwrap()), "{error}");
        }
        assert!(refuse_links(&folder.path().join("real/file"), |part| part == link).is_ok());
    }

    #[test]
    #[cfg(unix)]
    #[ignore = "needs root, to give a link away; `make test-root` runs it"]
    fn as_root_no_operation_follows_another_users_link() {
        let folder = tempfile::tempdir().unwrap();
        let link = folder.path().join("link");
        write_private(&folder.path().join("real/file"), b"x").unwrap();
        std::os::unix::fs::symlink("real", &link).unwrap();
        std::os::unix::fs::lchown(&link, Some(65_533), None).unwrap();
        assert!(read_bounded(&link.join("file"), 1).is_err());
        assert!(write_private(&link.join("new"), b"x").is_err());
        assert!(open_for_append(&link.join("file")).is_err());
        assert!(follow_link(&link).is_err());
    }

    #[test]
    fn a_lock_has_one_holder() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lock");
        let first = FileLock::try_take(&path).unwrap().unwrap();
        assert!(FileLock::take(&path, std::time::Duration::ZERO).is_err());
        drop(first);
        assert!(FileLock::try_take(&path).unwrap().is_some());
    }
}
