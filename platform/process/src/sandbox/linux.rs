//! The sandbox on Linux: Landlock for files and signals, and seccomp for sockets.

use std::fs::DirEntry;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, RulesetStatus, Scope,
};
use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags};
use rustix::thread::CapabilitySet;

use super::grants::{self, Grant};
use super::{Sandbox, sockets};

/// Before this version any file could be truncated, the policy among them.
const REQUIRED: ABI = ABI::V3;

/// What ordinary programs need to start, name users and hosts, and check certificates.
#[rustfmt::skip]
const SYSTEM_READ: &[&str] = &[
    "/bin", "/sbin", "/usr", "/lib", "/lib32", "/lib64", "/nix/store",
    "/dev/random", "/dev/urandom",
    "/etc/alternatives", "/etc/ld.so.cache", "/etc/ld.so.preload", "/etc/localtime",
    "/etc/os-release", "/etc/profile", "/etc/profile.d", "/etc/terminfo",
    "/etc/group", "/etc/passwd", "/etc/nsswitch.conf",
    "/etc/gai.conf", "/etc/host.conf", "/etc/hosts", "/etc/resolv.conf", "/etc/services",
    "/etc/ca-certificates", "/etc/pki/ca-trust", "/etc/pki/tls/certs", "/etc/ssl/certs",
    "/etc/ssl/openssl.cnf",
];
const SYSTEM_WRITE: &[&str] = &["/dev/full", "/dev/null", "/dev/zero"];

impl Sandbox {
    /// Fails, with the reason, where a sandbox cannot be enforced.
    pub fn check_support() -> io::Result<()> {
        sockets::check_support()?;
        empty_ruleset().map(drop)
    }

    /// Makes `command` start inside the sandbox, or not at all. For a process with one thread.
    pub(crate) fn confine(&self, command: &mut Command) -> io::Result<()> {
        sockets::check_support()?;
        let mut ruleset = Some(self.ruleset()?);
        let filter = sockets::filter(self.tcp, self.unix_sockets);
        let enter = move || {
            let status = ruleset.take().and_then(|ruleset| ruleset.restrict_self().ok());
            if !status.is_some_and(|s| s.no_new_privs && s.ruleset != RulesetStatus::NotEnforced) {
                return Err(io::Error::from_raw_os_error(libc::ENOTSUP));
            }
            drop_capabilities()?;
            sockets::install(&filter)
        };
        // SAFETY: the supervisor has one thread, so no lock is held across its fork.
        unsafe { command.pre_exec(enter) };
        Ok(())
    }

    fn ruleset(&self) -> io::Result<RulesetCreated> {
        let mut hidden = grants::locate(&self.hidden);
        hidden.extend(disks());
        let read = AccessFs::from_read(REQUIRED);
        let write = AccessFs::from_all(REQUIRED) & !(AccessFs::MakeBlock | AccessFs::MakeChar);
        let mut ruleset = empty_ruleset()?;
        for (system, own, rights) in
            [(SYSTEM_READ, &self.read, read), (SYSTEM_WRITE, &self.write, write)]
        {
            let paths = system.iter().map(Path::new).chain(own.iter().map(AsRef::as_ref));
            for grant in paths.flat_map(|path| grants::around(path, &hidden)) {
                ruleset = match grant {
                    Grant::Whole(path) => allow(ruleset, &path, rights),
                    Grant::Listing(path) => allow(ruleset, &path, AccessFs::ReadDir.into()),
                }
                .map_err(io::Error::other)?;
            }
        }
        Ok(ruleset)
    }
}

/// Whoever can read a disk can read the hidden files on it.
fn disks() -> impl Iterator<Item = PathBuf> {
    let devices = Path::new("/dev").read_dir().into_iter().flatten().flatten();
    let is_disk = |entry: &DirEntry| entry.file_type().is_ok_and(|kind| kind.is_block_device());
    devices.filter(is_disk).map(|entry| entry.path())
}

fn empty_ruleset() -> io::Result<RulesetCreated> {
    let create = || {
        Ruleset::default()
            .set_compatibility(CompatLevel::HardRequirement)
            .handle_access(AccessFs::from_all(REQUIRED))?
            .set_compatibility(CompatLevel::BestEffort)
            .scope(Scope::Signal)?
            .create()
    };
    create().map_err(|_| {
        io::Error::other(
            "it needs Linux 6.2 or later with Landlock on (see the `lsm=` boot option)",
        )
    })
}

/// Skips a path that has gone, or has become a link, since it was listed.
fn allow(
    ruleset: RulesetCreated,
    path: &Path,
    rights: BitFlags<AccessFs>,
) -> Result<RulesetCreated, RulesetError> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let Ok(place) = rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)
    else {
        return Ok(ruleset);
    };
    let is_folder =
        rustix::fs::fstat(&place).is_ok_and(|s| FileType::from_raw_mode(s.st_mode).is_dir());
    let rights = if is_folder { rights } else { rights & AccessFs::from_file(REQUIRED) };
    if rights.is_empty() { Ok(ruleset) } else { ruleset.add_rule(PathBeneath::new(place, rights)) }
}

/// Root keeps its way with files, which Landlock limits, and loses the powers that lead around
/// Landlock. With no_new_privs set, starting a program does not bring them back.
fn drop_capabilities() -> io::Result<()> {
    let kept = CapabilitySet::DAC_OVERRIDE;
    let mut sets = rustix::thread::capabilities(None)?;
    sets.effective &= kept;
    sets.permitted &= kept;
    sets.inheritable &= kept;
    Ok(rustix::thread::set_capabilities(None, sets)?)
}
