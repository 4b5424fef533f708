//! Memory that a display server copies the screen into.

use std::os::fd::OwnedFd;
use std::{io, ptr, slice};

use rustix::fs::{MemfdFlags, SealFlags};
use rustix::mm::{MapFlags, ProtFlags};

/// The server writes only between a request and its reply, and nothing borrows the bytes then.
pub(super) struct SharedMemory {
    start: *mut u8,
    length: usize,
}

impl SharedMemory {
    /// Also gives the descriptor to hand to the server.
    pub fn new(length: usize) -> io::Result<(Self, OwnedFd)> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let fd = rustix::fs::memfd_create("chela-screen", flags)?;
        rustix::fs::ftruncate(&fd, length as u64)?;
        rustix::fs::fcntl_add_seals(&fd, SealFlags::SHRINK)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: this makes a new mapping, of a file of that length which nobody can shrink.
        let start =
            unsafe { rustix::mm::mmap(ptr::null_mut(), length, access, MapFlags::SHARED, &fd, 0)? };
        Ok((Self { start: start.cast(), length }, fd))
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the mapping lasts as long as `self`, and any bytes are valid.
        unsafe { slice::from_raw_parts(self.start, self.length) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and the borrow of `self` is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start, self.length) }
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it is left.
        let _ = unsafe { rustix::mm::munmap(self.start.cast(), self.length) };
    }
}
