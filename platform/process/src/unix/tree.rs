//! Finds and signals the descendants of a process.

use std::collections::HashSet;

use rustix::process::{Pid, Signal, getpgid, kill_process, kill_process_group};

pub fn descendants(root: Pid) -> Vec<Pid> {
    let mut children_of = family();
    let mut found = children_of(root);
    let mut next = 0;
    while let Some(&parent) = found.get(next) {
        found.extend(children_of(parent));
        next += 1;
    }
    found
}

/// Signals each process once. It goes by group, which also reaches a child forked since the
/// processes were listed. `supervisor` leads their session, so no stranger is in those groups.
pub fn signal(processes: &[Pid], supervisor: Pid, signal: Signal) {
    let mut groups = HashSet::new();
    for &process in processes {
        let _ = match getpgid(Some(process)) {
            Ok(group) if group == supervisor => kill_process(process, signal),
            Ok(group) if groups.insert(group) => kill_process_group(group, signal),
            _ => Ok(()),
        };
    }
}

/// Reads all of /proc, since not every kernel lists a process's children.
#[cfg(target_os = "linux")]
fn family() -> impl FnMut(Pid) -> Vec<Pid> {
    let pid_of = |text: &str| text.parse().ok().and_then(Pid::from_raw);
    let parent_and_child = |entry: std::fs::DirEntry| {
        let child = pid_of(entry.file_name().to_str()?)?;
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        // "pid (name) state parent ...", where the name may hold anything.
        let after_name = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        Some((pid_of(after_name.split_whitespace().nth(1)?)?, child))
    };
    let mut children = std::collections::HashMap::<Pid, Vec<Pid>>::new();
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    for (parent, child) in entries.filter_map(parent_and_child) {
        children.entry(parent).or_default().push(child);
    }
    move |parent| children.remove(&parent).unwrap_or_default()
}

#[cfg(target_os = "macos")]
fn family() -> impl FnMut(Pid) -> Vec<Pid> {
    |parent| {
        let mut pids: Vec<libc::pid_t> = vec![0; 4096];
        let bytes = size_of_val(pids.as_slice()) as libc::c_int;
        // SAFETY: the pointer and the size describe `pids`.
        unsafe { libc::proc_listchildpids(parent.as_raw_pid(), pids.as_mut_ptr().cast(), bytes) };
        pids.into_iter().map_while(Pid::from_raw).collect()
    }
}

/// Elsewhere only the job's process group is reached.
#[cfg(not(any(target_os = "linux", target_os = "macos")))]
fn family() -> impl FnMut(Pid) -> Vec<Pid> {
    |_| Vec::new()
}
