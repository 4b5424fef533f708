//! A seccomp filter on the creation of sockets.
//!
//! Landlock's TCP rules miss MPTCP and Fast Open, and it has none for Unix sockets, through which
//! a job could ask the keyring for the agent's key or have systemd run something for it.

use std::io;

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use libc::{SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, sock_filter};

/// The kernel's AUDIT_ARCH value. These are little-endian and have no `socketcall`.
const ARCHITECTURE: Option<u32> = match () {
    () if cfg!(target_endian = "big") => None,
    () if cfg!(target_arch = "x86_64") => Some(0xC000_003E),
    () if cfg!(target_arch = "aarch64") => Some(0xC000_00B7),
    () if cfg!(target_arch = "arm") => Some(0x4000_0028),
    () if cfg!(target_arch = "riscv64") => Some(0xC000_00F3),
    () => None,
};

// Offsets in `seccomp_data`.
const CALL: u32 = 0;
const ARCH: u32 = 4;
const FAMILY: u32 = 16;
const KIND: u32 = 24;

/// Calls from here up belong to the x32 ABI, which numbers `socket` differently.
const X32_CALLS: u32 = 0x4000_0000;
const KIND_WITHOUT_FLAGS: u32 = 0xF;
const REFUSE: u32 = SECCOMP_RET_ERRNO | libc::EACCES as u32;
const ABSENT: u32 = SECCOMP_RET_ERRNO | libc::ENOSYS as u32;

pub fn check_support() -> io::Result<()> {
    ARCHITECTURE
        .ok_or_else(|| io::Error::other("it is not available on this kind of processor"))?;
    let seccomp = rustix::thread::secure_computing_mode();
    seccomp.map(drop).map_err(|_| io::Error::other("it needs a kernel with seccomp"))
}

pub fn filter(tcp: bool, unix_sockets: bool) -> Vec<sock_filter> {
    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let answer = |verdict| step(BPF_RET, verdict, 0, 0);
    let when = |test, value, verdict| [step(BPF_JMP | test, value, 0, 1), answer(verdict)];
    let unless = |value, verdict| [step(BPF_JMP | BPF_JEQ, value, 1, 0), answer(verdict)];
    let allow_if = |allowed| if allowed { SECCOMP_RET_ALLOW } else { REFUSE };
    let load_kind = [load(KIND), step(BPF_ALU | BPF_AND, KIND_WITHOUT_FLAGS, 0, 0)];
    // One of a pair of datagram sockets can send to any other socket.
    let pairs = [
        &load_kind[..],
        &when(BPF_JEQ, libc::SOCK_STREAM as u32, SECCOMP_RET_ALLOW),
        &when(BPF_JEQ, libc::SOCK_SEQPACKET as u32, SECCOMP_RET_ALLOW),
        &[answer(allow_if(unix_sockets))],
    ]
    .concat();
    [
        &[load(ARCH)][..],
        &unless(ARCHITECTURE.unwrap_or(0), ABSENT),
        &[load(CALL)],
        &when(BPF_JGE, X32_CALLS, ABSENT),
        // io_uring can make sockets without the call.
        &when(BPF_JEQ, libc::SYS_io_uring_setup as u32, ABSENT),
        &[step(BPF_JMP | BPF_JEQ, libc::SYS_socketpair as u32, 0, pairs.len() as u8)],
        &pairs,
        &unless(libc::SYS_socket as u32, SECCOMP_RET_ALLOW),
        &[load(FAMILY)],
        &when(BPF_JEQ, libc::AF_UNIX as u32, allow_if(unix_sockets)),
        &when(BPF_JEQ, libc::AF_NETLINK as u32, SECCOMP_RET_ALLOW),
        &load_kind,
        &when(BPF_JEQ, libc::SOCK_DGRAM as u32, SECCOMP_RET_ALLOW),
        &[answer(allow_if(tcp))],
    ]
    .concat()
}

pub fn install(filter: &[sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `program` describes `filter`, which the kernel only reads, and copies.
    match unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
