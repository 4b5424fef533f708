//! Changes to the machine that are taken back unless the whole install succeeds.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use chela_host::files::{self, FileError};

use crate::error::Result;

/// No unit, plist, config file or token comes near this.
const MAX_SAVED_BYTES: u64 = 4 * 1024 * 1024;
pub const READABLE: u32 = 0o644;
pub const RUNNABLE: u32 = 0o755;

/// Runs its steps, last first, when it is dropped without `keep`.
#[derive(Default)]
pub struct Undo(Vec<Box<dyn FnOnce()>>);

impl Undo {
    /// A step that fails is passed over, so that the others still run.
    pub fn push<T>(&mut self, step: impl FnOnce() -> T + 'static) {
        self.0.push(Box::new(|| drop(step())));
    }

    pub fn keep(mut self) {
        self.0.clear();
    }

    /// Creates `folder` and its missing parents. They are removed again only while empty.
    pub fn create_folders(&mut self, folder: &Path) -> Result<()> {
        let missing: Vec<PathBuf> =
            folder.ancestors().take_while(|path| !path.exists()).map(Into::into).collect();
        for path in missing.into_iter().rev() {
            fs::create_dir(&path).map_err(FileError::on("create", &path))?;
            self.push({
                let path = path.clone();
                move || fs::remove_dir(path)
            });
            set_mode(&path, RUNNABLE).map_err(FileError::on("create", &path))?;
        }
        Ok(())
    }

    /// Creates an owner-only folder, unless it exists. All that is put into a new one goes with it.
    pub fn create_private_folder(&mut self, folder: &Path) -> Result<()> {
        if !folder.exists() {
            self.create_folders(folder.parent().unwrap_or(folder))?;
            files::create_private_dir(folder)?;
            let folder = folder.to_owned();
            self.push(move || fs::remove_dir_all(folder));
        }
        Ok(())
    }

    /// Arranges for an owner-only file to get back the content that it has now, or none.
    pub fn remember_private(&mut self, path: PathBuf) -> Result<()> {
        // Root must not copy what a link of the service's user points to.
        if path.is_symlink() {
            return Ok(());
        }
        let before = files::read_bounded(&path, MAX_SAVED_BYTES)?;
        self.push(move || match before {
            _ if files::read_bounded(&path, MAX_SAVED_BYTES).is_ok_and(|now| now == before) => {}
            Some(content) => drop(files::write_private(&path, &content)),
            None => drop(fs::remove_file(&path)),
        });
        Ok(())
    }

    /// Creates or replaces a file, whole or not at all.
    pub fn write(&mut self, path: &Path, content: impl Read, mode: u32) -> Result<()> {
        self.create_folders(path.parent().unwrap_or(path))?;
        let before = File::open(path).ok().map(set_aside).transpose();
        let before = before.map_err(FileError::on("keep a copy of", path))?;
        replace(path, content, mode).map_err(FileError::on("write", path))?;
        let path = path.to_owned();
        self.push(move || match before {
            Some(content) => replace(&path, content, mode),
            None => fs::remove_file(path),
        });
        Ok(())
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        self.0.drain(..).rev().for_each(|step| step());
    }
}

fn replace(path: &Path, mut content: impl Read, mode: u32) -> io::Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    io::copy(&mut content, &mut draft)?;
    set_mode(draft.path(), mode)?;
    draft.as_file().sync_all()?;
    files::persist(draft, path)
}

/// An open file keeps its content after it has been replaced, but Windows does not replace one.
fn set_aside(mut file: File) -> io::Result<File> {
    if !cfg!(windows) {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    copy.rewind().map(|()| copy)
}

/// Whatever the installer's umask is.
pub fn set_mode(_path: &Path, _mode: u32) -> io::Result<()> {
    #[cfg(unix)]
    fs::set_permissions(_path, std::os::unix::fs::PermissionsExt::from_mode(_mode))?;
    Ok(())
}

pub(crate) fn remove_if_there(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            Err(FileError::on("remove", path)(cause).into())
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change_everything(root: &Path) -> Undo {
        fs::write(root.join("unit"), "old unit").unwrap();
        fs::write(root.join("config"), "old config").unwrap();
        let mut undo = Undo::default();
        undo.write(&root.join("unit"), "new unit".as_bytes(), READABLE).unwrap();
        undo.write(&root.join("a/b/unit"), "another".as_bytes(), READABLE).unwrap();
        undo.create_private_folder(&root.join("c/home")).unwrap();
        fs::write(root.join("c/home/key"), "key").unwrap();
        for name in ["config", "token"] {
            undo.remember_private(root.join(name)).unwrap();
            fs::write(root.join(name), "new").unwrap();
        }
        undo
    }

    #[test]
    fn a_drop_takes_every_change_back() {
        let root = tempfile::tempdir().unwrap();
        drop(change_everything(root.path()));
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 2);
        assert_eq!(fs::read_to_string(root.path().join("unit")).unwrap(), "old unit");
        assert_eq!(fs::read_to_string(root.path().join("config")).unwrap(), "old config");
    }

    #[test]
    fn kept_changes_stay() {
        let root = tempfile::tempdir().unwrap();
        change_everything(root.path()).keep();
        assert_eq!(fs::read_to_string(root.path().join("unit")).unwrap(), "new unit");
        assert!(root.path().join("c/home/key").exists());
    }
}
