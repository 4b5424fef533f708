use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use chela_host::files::FileError;
use nix::unistd::{Group, Uid, User};
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};

use super::Account;
use crate::error::{Error, Result};
use crate::tool;
use crate::undo::Undo;

/// chela's own files lie far less deep.
const MAX_DEPTH: u32 = 8;

impl Account {
    pub fn named(name: &str) -> Result<Option<Self>> {
        let user = User::from_name(name).map_err(|cause| Error::Lookup(name.into(), cause.into()))?;
        Ok(user.map(Self::from))
    }

    pub fn current() -> Result<Self> {
        let uid = Uid::effective();
        let user = User::from_uid(uid).map_err(|cause| Error::Lookup(uid.to_string(), cause.into()));
        user?.map(Self::from).ok_or_else(|| Error::NoSuchUser(uid.to_string()))
    }

    /// Whether this user can start the chela at `program`. Only root can ask.
    pub fn can_run(&self, program: &Path) -> bool {
        self.succeeds_at(Command::new(program).arg("--version"))
    }

    pub fn can_read(&self, file: &Path) -> bool {
        self.succeeds_at(Command::new("/bin/sh").args(["-c", r#"test -r "$0""#]).arg(file))
    }

    fn succeeds_at(&self, command: &mut Command) -> bool {
        tool::run(command.env_clear().current_dir("/").uid(self.uid).gid(self.gid)).is_ok()
    }

    /// Gives `folder` and all in it to this user, unless it is theirs already.
    pub fn take_over(&self, folder: &Path, undo: &mut Undo) -> Result<()> {
        let mut give = || {
            let opened = File::open(folder)?;
            let (before, again) = (opened.metadata()?, opened.try_clone()?);
            if before.uid() == self.uid {
                return Ok(());
            }
            undo.push(move || change_owner(&again, before.uid(), before.gid(), 0));
            change_owner(&opened, self.uid, self.gid, 0)
        };
        Ok(give().map_err(FileError::on("change the owner of", folder))?)
    }
}

impl From<User> for Account {
    fn from(User { name, uid, gid, dir, .. }: User) -> Self {
        Self { name, uid: uid.as_raw(), gid: gid.as_raw(), folder: dir }
    }
}

/// The folder's present owner may have planted links to root's files. So this works on open
/// descriptors, follows no symbolic link, and passes over a file that has a second name.
fn change_owner(opened: &File, uid: u32, gid: u32, depth: u32) -> io::Result<()> {
    let metadata = opened.metadata()?;
    if metadata.is_dir() && depth < MAX_DEPTH {
        for entry in Dir::read_from(opened)? {
            let entry = entry?;
            let name = entry.file_name();
            let mode = rustix::fs::statat(opened, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
            let plain = [FileType::Directory, FileType::RegularFile];
            if name != c"." && name != c".." && plain.contains(&FileType::from_raw_mode(mode)) {
                let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
                let inner = rustix::fs::openat(opened, name, flags, Mode::empty())?;
                change_owner(&inner.into(), uid, gid, depth + 1)?;
            }
        }
    }
    if metadata.is_dir() || (metadata.is_file() && metadata.nlink() == 1) {
        fchown(opened, Some(uid), Some(gid))?;
    }
    Ok(())
}

pub fn current_uid() -> u32 {
    Uid::effective().as_raw()
}

pub fn group_exists(name: &str) -> bool {
    Group::from_name(name).is_ok_and(|group| group.is_some())
}

pub fn owner_of(path: &Path) -> Option<u32> {
    Some(path.metadata().ok()?.uid())
}
