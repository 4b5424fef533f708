//! Finding programs, and telling files apart.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

/// Where the system keeps its own programs.
pub const SYSTEM_FOLDERS: &[&str] =
    if cfg!(unix) { &["/usr/bin", "/bin", "/usr/sbin", "/sbin"] } else { &[] };

/// The shell that runs checked shell text, where there is one.
pub const POSIX_SHELL: Option<&str> = if cfg!(unix) { Some("/bin/sh") } else { None };

/// Whether two names that differ only in case usually mean the same file.
pub const NAMES_IGNORE_CASE: bool = cfg!(any(windows, target_os = "macos"));

/// The program that `path` names, if it can be run. Windows may add an extension.
pub fn executable(path: &Path) -> Option<PathBuf> {
    #[cfg(unix)]
    {
        let may_run = rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok();
        (may_run && path.is_file()).then(|| path.to_owned())
    }
    #[cfg(windows)]
    {
        const EXTENSIONS: [&str; 4] = ["com", "exe", "bat", "cmd"];
        let given = path.extension().unwrap_or_default();
        if EXTENSIONS.iter().any(|known| given.eq_ignore_ascii_case(known)) {
            return path.is_file().then(|| path.to_owned());
        }
        EXTENSIONS.iter().map(|known| path.with_added_extension(known)).find(|path| path.is_file())
    }
}

/// Whether anything is at `path`, if the kernel knows that without asking a disk or a server. After
/// an answer, [`executable`] does not wait either.
pub fn exists_in_cache(path: &Path) -> Option<bool> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
        // Another mount may be a server's, which would be asked about permissions all the same.
        let (flags, how) =
            (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::CACHED | ResolveFlags::NO_XDEV);
        match openat2(CWD, path, flags, Mode::empty(), how) {
            Ok(_) => Some(true),
            Err(rustix::io::Errno::NOENT) => Some(false),
            Err(_) => None,
        }
    }
    #[cfg(not(target_os = "linux"))]
    {
        let _ = path;
        None
    }
}

/// `path` without links, in the form that people and programs write.
pub fn real_path(path: &Path) -> io::Result<String> {
    let real = path.canonicalize()?.into_os_string().into_string();
    let real = real.map_err(|_| io::Error::other("its real path is not UTF-8"))?;
    Ok(match real.strip_prefix(r"\\?\") {
        Some(rest) => rest.strip_prefix(r"UNC\").map_or(rest.into(), |share| format!(r"\\{share}")),
        None => real,
    })
}

/// Where a command runs when it names no folder: this process's own, or `fallback` and then the
/// root once that has been removed.
pub fn default_folder(fallback: Option<&str>) -> &str {
    if std::env::current_dir().is_ok() {
        return ".";
    }
    fallback.filter(|folder| Path::new(folder).is_dir()).unwrap_or("/")
}

/// Text that changes whenever the file does, without reading it.
pub fn change_stamp(file: &Metadata) -> String {
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        format!("{} {} {}.{}", file.ino(), file.len(), file.ctime(), file.ctime_nsec())
    }
    #[cfg(windows)]
    {
        use std::os::windows::fs::MetadataExt;
        format!("{} {} {}", file.creation_time(), file.len(), file.last_write_time())
    }
}

/// Opens a file to read without waiting for a writer, should it be a named pipe.
pub fn open_without_waiting(path: &Path) -> io::Result<std::fs::File> {
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
    options.read(true).open(path)
}
