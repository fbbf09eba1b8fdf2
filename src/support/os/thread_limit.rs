//! How many threads the kernel will let this process start.

use super::cgroup::Cgroups;
use nix::sys::resource::{Resource, getrlimit};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Kept for the node's own threads, and for the processes of its commands.
const RESERVE: u64 = 128;

/// How many threads the node can give to connections, as of now.
pub fn threads_for_connections() -> usize {
    let left = threads_left();
    (left - RESERVE.min(left / 2)).min(fitting_in_mappings()) as usize
}

/// How many more threads or processes it can start.
pub fn threads_left() -> u64 {
    let limits = [left_to_user(), Cgroups::own().threads_left()];
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

fn number_in(path: impl AsRef<Path>) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// Rust aborts the process when a new thread cannot map its signal stack, so this limit must be met
/// before the kernel's is.
fn fitting_in_mappings() -> u64 {
    const MAPPINGS_PER_THREAD: u64 = 4;
    const OTHER_MAPPINGS: u64 = 2000;
    let mappings = number_in("/proc/sys/vm/max_map_count").unwrap_or(65_530);
    mappings.saturating_sub(OTHER_MAPPINGS) / MAPPINGS_PER_THREAD
}

/// `RLIMIT_NPROC` counts the threads of all of a user's processes. Root is exempt.
fn left_to_user() -> Option<u64> {
    let (limit, _) = getrlimit(Resource::RLIMIT_NPROC).ok()?;
    let user = fs::metadata("/proc/self").ok().map(|own| own.uid()).filter(|&user| user != 0)?;
    let processes = fs::read_dir("/proc").ok()?.flatten();
    let tasks = processes.filter_map(|process| process.path().join("task").metadata().ok());
    // A folder has a link for each folder in it, and two more.
    let used = tasks.filter(|it| it.uid() == user).map(|it| it.nlink().saturating_sub(2)).sum();
    Some(limit.saturating_sub(used))
}
