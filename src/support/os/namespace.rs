//! Network namespaces, for an ordinary user too.

use crate::scoped;
use nix::sched::{CloneFlags, setns, unshare};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

/// `CAP_NET_ADMIN`, `CAP_NET_RAW` and `CAP_SYS_ADMIN`.
const NEEDED_CAPABILITIES: u64 = 1 << 12 | 1 << 13 | 1 << 21;

/// Lets this process make networks. Unless it may already, it becomes the root of a user namespace,
/// which gives it no power over anything outside. It must have only one thread.
pub fn allow_networks() -> io::Result<()> {
    let status = fs::read_to_string("/proc/self/status")?;
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = held.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(0);
    if held & NEEDED_CAPABILITIES == NEEDED_CAPABILITIES {
        return Ok(());
    }
    // SAFETY: neither takes an argument, or can fail.
    let (user, group) = unsafe { (libc::geteuid(), libc::getegid()) };
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

/// A network stack of its own. It lasts while a clone of this, or a process in it, does.
#[derive(Clone)]
pub struct NetNamespace {
    file: Arc<File>,
    /// No other namespace has it meanwhile.
    pub id: u64,
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    std::thread::scope(|scope| scoped::join(scoped::spawn(scope, work)?))
}

impl NetNamespace {
    pub fn create() -> io::Result<Self> {
        on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Self::open("/proc/thread-self/ns/net")
        })
    }

    pub fn open(path: &str) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { id: file.metadata()?.ino(), file: file.into() })
    }

    /// Where another process can open it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.descriptor())
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    /// Sockets that `work` makes belong to the namespace for good. It runs on a thread of its own, since a
    /// thread in a user namespace cannot go back to the machine's network.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_a_thread(|| {
            setns(&*self.file, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Has the command start in it.
    pub fn admit(&self, command: &mut Command) {
        let file = self.file.clone();
        // SAFETY: between fork and exec the closure makes one system call and does not allocate.
        unsafe { command.pre_exec(move || Ok(setns(&*file, CloneFlags::CLONE_NEWNET)?)) };
    }
}

/// In that namespace, or without one in the caller's own.
pub fn run_on<T: Send>(
    namespace: Option<&NetNamespace>,
    work: impl FnOnce() -> io::Result<T> + Send,
) -> io::Result<T> {
    match namespace {
        Some(namespace) => namespace.run(work),
        None => work(),
    }
}

/// Those that have not ended.
pub fn processes_in(namespaces: &[NetNamespace]) -> Vec<u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let is_inside = |pid: &u32| {
        let id = fs::metadata(format!("/proc/{pid}/ns/net")).map(|file| file.ino());
        id.is_ok_and(|id| namespaces.iter().any(|it| it.id == id))
    };
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_inside).collect()
}
