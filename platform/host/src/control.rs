//! The local channel on which commands reach the running agent: a Unix socket in the state folder,
//! or a named pipe on Windows.

use std::io;
use std::path::Path;

use tokio::io::{AsyncRead, AsyncWrite};

pub use imp::Listener;

pub trait Channel: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Channel for T {}

/// `None` means that no agent listens for `folder`.
pub async fn connect(folder: &Path) -> io::Result<Option<impl Channel + use<>>> {
    use io::ErrorKind::{ConnectionRefused, NotFound};
    match imp::connect(folder).await {
        Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(unix)]
mod imp {
    use std::fs::{self, File};
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::PermissionsExt;
    use std::path::PathBuf;

    use tokio::net::{UnixListener, UnixStream};

    use super::{Channel, Path, io};

    const NAME: &str = "agent.sock";
    /// The shortest limit on a socket's path, which is macOS's.
    const MAX_PATH_BYTES: usize = 103;

    pub struct Listener {
        socket: UnixListener,
        path: PathBuf,
    }

    impl Listener {
        /// Replaces any socket that is there, so the caller must hold the agent's lock.
        pub fn bind(folder: &Path) -> io::Result<Self> {
            let path = folder.join(NAME);
            let _ = fs::remove_file(&path);
            let socket = UnixListener::bind(short_path(folder, &File::open(folder)?))?;
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
            Ok(Self { socket, path })
        }

        pub async fn accept(&mut self) -> io::Result<impl Channel + use<>> {
            Ok(self.socket.accept().await?.0)
        }
    }

    impl Drop for Listener {
        fn drop(&mut self) {
            let _ = fs::remove_file(&self.path);
        }
    }

    pub async fn connect(folder: &Path) -> io::Result<UnixStream> {
        let opened = File::open(folder)?;
        UnixStream::connect(short_path(folder, &opened)).await
    }

    /// Reaches a deep folder through its open descriptor, where the system can.
    fn short_path(folder: &Path, opened: &File) -> PathBuf {
        let path = folder.join(NAME);
        if cfg!(target_os = "linux") && path.as_os_str().len() > MAX_PATH_BYTES {
            return format!("/proc/self/fd/{}/{NAME}", opened.as_raw_fd()).into();
        }
        path
    }
}

#[cfg(windows)]
mod imp {
    use tokio::net::windows::named_pipe::{
        ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions,
    };

    use super::{Channel, Path, io};

    pub struct Listener {
        name: String,
        next: NamedPipeServer,
    }

    impl Listener {
        pub fn bind(folder: &Path) -> io::Result<Self> {
            let name = pipe_name(folder);
            Ok(Self { next: ServerOptions::new().first_pipe_instance(true).create(&name)?, name })
        }

        pub async fn accept(&mut self) -> io::Result<impl Channel + use<>> {
            self.next.connect().await?;
            Ok(std::mem::replace(&mut self.next, ServerOptions::new().create(&self.name)?))
        }
    }

    pub async fn connect(folder: &Path) -> io::Result<NamedPipeClient> {
        ClientOptions::new().open(pipe_name(folder))
    }

    fn pipe_name(folder: &Path) -> String {
        format!(r"\\.\pipe\chela-{}", folder.to_string_lossy().replace('\\', "/"))
    }
}
