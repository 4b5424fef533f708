//! Who can write a settings file, and who is writing it now.

use std::fs::{File, Metadata};
use std::io;
use std::path::Path;

use crate::files::{self, Access};

/// Opens a plain file that not everyone can change. `None` means that there is no such file.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    let Some(file) = files::open_if_present(path, Access::ReadWithoutWaiting)? else {
        return Ok(None);
    };
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a plain file; put one in its place"));
    }
    #[cfg(unix)]
    refuse_if_open_to_all(path, &file, &metadata)?;
    Ok(Some(file))
}

#[cfg(unix)]
fn refuse_if_open_to_all(path: &Path, file: &File, metadata: &Metadata) -> io::Result<()> {
    use std::os::unix::fs::MetadataExt;
    let is_open = |metadata: &Metadata| metadata.mode() & 0o002 != 0;
    let is_read_only = || {
        let flag = rustix::fs::StatVfsMountFlags::RDONLY;
        rustix::fs::fstatvfs(file).is_ok_and(|volume| volume.f_flag.contains(flag))
    };
    let refusal = |open: &Path| {
        Err(io::Error::other(format!(
            "any user of this machine could have written it. Check what it says, and run `chmod o-w '{}'`; if its volume keeps no modes, mount that with umask=077, or use another --home",
            open.display()
        )))
    };
    if is_open(metadata) && !is_read_only() {
        return refusal(path);
    }
    // Others can put a file of their own into an open folder, but none that is ours.
    let target = path.is_symlink().then(|| path.canonicalize()).transpose()?;
    for entry in [path].into_iter().chain(target.as_deref()) {
        let Some(folder) = entry.parent() else { continue };
        let around = folder.metadata()?;
        let trusted = || [0, around.uid(), rustix::process::geteuid().as_raw()];
        if is_open(&around) && !trusted().contains(&entry.symlink_metadata()?.uid()) {
            return refusal(folder);
        }
    }
    Ok(())
}

pub fn inode(metadata: &Metadata) -> Option<u64> {
    cfg_select! {
        unix => Some(std::os::unix::fs::MetadataExt::ino(metadata)),
        _ => { let _ = metadata; None }
    }
}

/// Holds writers off while a file is read. Linux grants it only if nobody has the file open for
/// writing, and only to the file's owner or root. Other systems have no such thing.
pub struct Lease<'a> {
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    file: &'a File,
    has_writer: bool,
}

impl<'a> Lease<'a> {
    pub fn take(file: &'a File) -> Self {
        let has_writer = cfg_select! {
            target_os = "linux" => linux::take(file),
            _ => false,
        };
        Self { file, has_writer }
    }

    pub fn has_writer(&self) -> bool {
        self.has_writer
    }
}

#[cfg(target_os = "linux")]
impl Drop for Lease<'_> {
    fn drop(&mut self) {
        // Closing alone would leave the lease with a child that is between fork and exec.
        let _ = linux::fcntl(self.file, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::os::fd::AsRawFd;

    use super::{File, io};

    const F_SETSIG: libc::c_int = 10;
    /// NFS, CIFS and SMB2, which refuse a lease whenever their server has not delegated the file.
    const NETWORK_FILE_SYSTEMS: [u32; 3] = [0x6969, 0xFF53_4D42, 0xFE53_4D42];

    /// Whether the lease was refused because of a writer.
    pub fn take(file: &File) -> bool {
        // A writer's arrival is signalled, by default with SIGIO, which would end the process.
        let taken = fcntl(file, F_SETSIG, libc::SIGURG)
            .and_then(|()| fcntl(file, libc::F_SETLEASE, libc::F_RDLCK));
        taken.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            && rustix::fs::fstatfs(file)
                .is_ok_and(|system| !NETWORK_FILE_SYSTEMS.contains(&(system.f_type as u32)))
    }

    pub fn fcntl(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<()> {
        // SAFETY: the descriptor is open, and these commands take an integer.
        match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}
