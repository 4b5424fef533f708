//! Allocator and socket settings that only some systems have.

use tokio::net::TcpStream;

/// Makes freed large buffers go back to the system. Call it before starting any thread.
///
/// glibc otherwise raises its mmap threshold to the largest block ever freed, and then keeps the
/// memory of one video for the life of the process.
pub fn give_back_large_buffers() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: mallopt only sets allocator parameters, and these values are in range.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 * 1024);
    }
}

/// Keeps the kernel from swallowing megabytes of unsent data, so that a write which completes
/// shows that the peer is still reading. Where that is not possible the default stays.
pub fn limit_unsent_bytes(stream: &TcpStream) {
    #[cfg(target_os = "linux")]
    {
        use std::os::fd::AsRawFd;
        let limit: libc::c_int = 32 * 1024;
        // SAFETY: the descriptor is open, and the pointer and length describe `limit`.
        unsafe {
            libc::setsockopt(
                stream.as_raw_fd(),
                libc::IPPROTO_TCP,
                libc::TCP_NOTSENT_LOWAT,
                (&raw const limit).cast(),
                size_of_val(&limit) as libc::socklen_t,
            );
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = stream;
}
