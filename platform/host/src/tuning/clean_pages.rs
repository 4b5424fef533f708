//! Unmaps the pages of the program and its libraries that are plain copies of their files.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use libc::{c_int, c_void, dl_phdr_info};

// The bits of an entry in /proc/PID/pagemap.
const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const OF_A_FILE: u64 = 1 << 61;
const ENTRY_BYTES: usize = 8;

struct Pages {
    map: File,
    size: usize,
}

/// Without /proc it does nothing.
pub fn unmap() {
    if let Some(mut pages) = Pages::of_this_process() {
        // SAFETY: the callback has the signature that is asked for, and `pages` outlives the walk.
        unsafe { libc::dl_iterate_phdr(Some(unmap_object), (&raw mut pages).cast()) };
    }
}

unsafe extern "C" fn unmap_object(info: *mut dl_phdr_info, _: usize, pages: *mut c_void) -> c_int {
    // SAFETY: the C library describes a loaded object, and passes on the pointer from `unmap`.
    let (base, segments, pages) = unsafe {
        let info = &*info;
        let segments = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
        (info.dlpi_addr, segments, &*pages.cast::<Pages>())
    };
    for segment in segments {
        if segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_W == 0 {
            let start = base.wrapping_add(segment.p_vaddr) as usize;
            // SAFETY: the segment is read-only, and no object is unloaded during the walk.
            unsafe { pages.unmap_if_clean(start..start + segment.p_filesz as usize) };
        }
    }
    0
}

impl Pages {
    fn of_this_process() -> Option<Self> {
        // rustix would ask the kernel about the real process, which under valgrind is not this one.
        // SAFETY: it only reads a setting.
        let size = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok()?;
        Some(Self { map: File::open("/proc/self/pagemap").ok()?, size })
    }

    /// # Safety
    ///
    /// `bytes` stays mapped, and nothing writes to it meanwhile.
    unsafe fn unmap_if_clean(&self, bytes: Range<usize>) {
        let numbers = bytes.start.div_ceil(self.size)..bytes.end / self.size;
        if !numbers.is_empty() && self.are_clean(numbers.clone()) {
            let (start, length) = (numbers.start * self.size, numbers.len() * self.size);
            // SAFETY: no page differs from its file, so a later read gets the same bytes back.
            unsafe { libc::madvise(start as *mut c_void, length, libc::MADV_DONTNEED) };
        }
    }

    /// A debugger, an unpacker or a relocation in the code leaves pages that no file has.
    fn are_clean(&self, numbers: Range<usize>) -> bool {
        const AT_ONCE: usize = 512;
        let mut buffer = [[0; ENTRY_BYTES]; AT_ONCE];
        let is_clean = |entry: u64| entry & (PRESENT | SWAPPED) == 0 || entry & OF_A_FILE != 0;
        numbers.clone().step_by(AT_ONCE).all(|first| {
            let entries = &mut buffer[..AT_ONCE.min(numbers.end - first)];
            self.map.read_exact_at(entries.as_flattened_mut(), (first * ENTRY_BYTES) as u64).is_ok()
                && entries.iter().copied().map(u64::from_ne_bytes).all(is_clean)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use rustix::mm::{MapFlags, ProtFlags, mmap};

    use super::*;

    #[test]
    fn a_page_that_was_read_is_unmapped_and_one_that_was_patched_is_kept() {
        let pages = Pages::of_this_process().unwrap();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&vec![7; pages.size]).unwrap();
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the mapping is new, never removed, and used by this thread alone.
        unsafe {
            let page = mmap(std::ptr::null_mut(), pages.size, access, MapFlags::PRIVATE, &file, 0);
            let page = page.unwrap().cast::<u8>();
            let bytes = page.addr()..page.addr() + pages.size;
            let is_present = || {
                let (mut entry, at) = ([0; ENTRY_BYTES], page.addr() / pages.size * ENTRY_BYTES);
                pages.map.read_exact_at(&mut entry, at as u64).unwrap();
                u64::from_ne_bytes(entry) & PRESENT != 0
            };
            assert_eq!((page.read_volatile(), is_present()), (7, true));
            pages.unmap_if_clean(bytes.clone());
            assert_eq!((is_present(), page.read_volatile()), (false, 7));

            page.write_volatile(8);
            pages.unmap_if_clean(bytes);
            assert_eq!(page.read_volatile(), 8);
        }
    }
}
