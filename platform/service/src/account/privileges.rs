//! Root in another user's home. That user wrote the settings there, which can name any file to
//! read and any program to run, so root must act on them with no more than that user's rights.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{self, Gid, Group, Uid, User};

use crate::error::{Error, Result};

/// For an owner who has no entry in the user database.
const NO_GROUP: Gid = Gid::from_raw(65534);

struct Owner {
    uid: Uid,
    gid: Gid,
    groups: Vec<Gid>,
}

impl Owner {
    /// `None` unless this is root, and `folder` is somebody else's.
    fn of(folder: &Path) -> Option<Self> {
        let metadata = Uid::effective().is_root().then(|| folder.metadata().ok())??;
        let uid = Some(Uid::from_raw(metadata.uid())).filter(|uid| !uid.is_root())?;
        let user = User::from_uid(uid).ok().flatten();
        let gid = user.as_ref().map_or(NO_GROUP, |user| user.gid);
        Some(Self { uid, gid, groups: user.and_then(groups_of).unwrap_or_else(|| vec![gid]) })
    }

    fn refused(&self, cause: impl Into<io::Error>) -> Error {
        Error::SwitchUser(self.uid.as_raw(), cause.into())
    }
}

fn groups_of(_user: User) -> Option<Vec<Gid>> {
    cfg_select! {
        target_os = "linux" => {
            unistd::getgrouplist(&std::ffi::CString::new(_user.name).ok()?, _user.gid).ok()
        }
        _ => None,
    }
}

/// nix leaves this call out on macOS.
#[allow(unsafe_code)]
fn set_groups(groups: &[Gid]) -> io::Result<()> {
    let raw: Vec<_> = groups.iter().map(|group| group.as_raw()).collect();
    // SAFETY: the pointer and the length are those of `raw`, which the call only reads.
    let outcome = unsafe { nix::libc::setgroups(raw.len() as _, raw.as_ptr()) };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Makes root the owner of `folder` for good, also in the groups named. For anyone else, and in a
/// folder of root's, it does nothing.
pub fn become_owner_of(folder: &Path, more_groups: &[String]) -> Result<()> {
    let Some(mut owner) = Owner::of(folder) else { return Ok(()) };
    let more = more_groups.iter().filter_map(|name| Group::from_name(name).ok()?);
    owner.groups.extend(more.map(|group| group.gid));
    set_groups(&owner.groups).map_err(|cause| owner.refused(cause))?;
    let switched = unistd::setgid(owner.gid).and_then(|()| unistd::setuid(owner.uid));
    switched.map_err(|cause| owner.refused(cause))
}

/// Like [`become_owner_of`], but only for `work`, which must start no program: that could take
/// root's rights back. Root is left without supplementary groups, for which it has no need.
pub fn as_owner_of<T>(folder: &Path, work: impl FnOnce() -> T) -> Result<T> {
    let Some(owner) = Owner::of(folder) else { return Ok(work()) };
    let own_gid = Gid::effective();
    set_groups(&owner.groups).map_err(|cause| owner.refused(cause))?;
    let switched = unistd::setegid(owner.gid).and_then(|()| unistd::seteuid(owner.uid));
    let outcome = switched.map(|()| work());
    let back = unistd::seteuid(Uid::from_raw(0)).and_then(|()| unistd::setegid(own_gid));
    set_groups(&[]).map_err(|cause| owner.refused(cause))?;
    back.and(outcome).map_err(|cause| owner.refused(cause))
}
