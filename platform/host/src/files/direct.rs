//! Opens a file in one system call, where no link lies on its path.
//!
//! The care that links need takes three calls for each step of a path, and an invoke opens up to a
//! dozen files. Linux 5.6 and later can be told to refuse all links, which leaves nothing to check.

use std::fs::{File, OpenOptions};
use std::io;
use std::path::Path;

#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    /// Should it be a named pipe.
    ReadWithoutWaiting,
    Append,
    Update,
}

impl Access {
    pub fn options(self) -> OpenOptions {
        let mut options = super::private_options();
        options.read(true);
        match self {
            Self::Read => {}
            Self::ReadWithoutWaiting => {
                #[cfg(unix)]
                std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
            }
            Self::Append => _ = options.append(true),
            Self::Update => _ = options.write(true),
        }
        options
    }
}

/// It creates nothing. Of its errors only `NotFound` is final: after another, take the long way.
#[cfg(target_os = "linux")]
pub(super) fn open(path: &Path, access: Access) -> io::Result<File> {
    use std::sync::atomic::{AtomicBool, Ordering};

    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
    // Emulators that lack the call may print a warning at each try.
    static IS_LACKING: AtomicBool = AtomicBool::new(false);
    if IS_LACKING.load(Ordering::Relaxed) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let flags = match access {
        Access::Read => OFlags::RDONLY,
        Access::ReadWithoutWaiting => OFlags::RDONLY | OFlags::NONBLOCK,
        Access::Append => OFlags::RDWR | OFlags::APPEND,
        Access::Update => OFlags::RDWR,
    };
    let flags = flags | OFlags::CLOEXEC;
    let opened = openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS);
    if matches!(opened, Err(rustix::io::Errno::NOSYS)) {
        IS_LACKING.store(true, Ordering::Relaxed);
    }
    Ok(opened?.into())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn open(_: &Path, _: Access) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}
