//! Allocator, descriptor and socket settings that only some systems have.

#[cfg(target_os = "linux")]
mod clean_pages;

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

/// Gives back the heap that starting has freed, and unmaps the code and constants that it has read.
///
/// The loader, the argument parser and the handshake touch megabytes that an idle process never
/// needs again, and more as the program grows. What is needed comes back from the page cache.
pub fn give_back_start_up() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it only releases memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
    #[cfg(target_os = "linux")]
    clean_pages::unmap();
}

/// Lifts a soft limit on open files that is below Linux's usual one, as far as the hard limit
/// allows. launchd and Terminal give 256, and a node runs as many commands, with several pipes each.
pub fn raise_low_descriptor_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        const USUAL: u64 = 1024;
        // macOS refuses a soft limit above 10,240, whatever the hard one says.
        const WANTED: u64 = 4096;
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        if current.is_some_and(|soft| soft < USUAL) {
            let current = Some(maximum.map_or(WANTED, |hard| hard.min(WANTED)));
            let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
        }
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
