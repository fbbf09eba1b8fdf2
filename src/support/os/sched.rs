//! Scheduling class, affinity, timer slack and locked memory. Each acts on the calling thread,
//! and threads started afterwards inherit it.

use super::cgroup::Cgroups;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use std::io;
use std::str::FromStr;

const THIS_THREAD: Pid = Pid::from_raw(0);
/// Names both capabilities, because each `setcap` replaces what the one before it granted.
const SETCAP: &str = "sudo setcap cap_sys_nice,cap_ipc_lock+ep on this program";

/// A real-time class and priority, written `fifo:N` or `rr:N`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Realtime {
    policy: i32,
    priority: i32,
}

impl FromStr for Realtime {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected fifo:N or rr:N, with N from 1 to 99";
        let (policy, priority) = match text.split_once(':') {
            Some(("fifo", priority)) => (libc::SCHED_FIFO, priority),
            Some(("rr", priority)) => (libc::SCHED_RR, priority),
            _ => return Err(EXPECTED),
        };
        let priority = priority.parse().ok().filter(|n| (1..=99).contains(n)).ok_or(EXPECTED)?;
        Ok(Self { policy, priority })
    }
}

impl Realtime {
    pub fn enter(self) -> Result<(), String> {
        set_class(self.policy, self.priority).map_err(|error| {
            let privilege = format!(
                "Real-time scheduling needs root, CAP_SYS_NICE ({SETCAP}), \
                 or an rtprio limit of at least {} \
                 (ulimit -r; set it in /etc/security/limits.conf)",
                self.priority
            );
            format!("{error}. {}", with_cgroup_obstacle(&privilege))
        })
    }
}

/// What to say of a refused real-time class. A cgroup's part comes first, since privilege cannot undo it.
pub fn with_cgroup_obstacle(needed_privilege: &str) -> String {
    match Cgroups::own().realtime_obstacle() {
        Some(obstacle) if may_raise_priority() => obstacle,
        Some(obstacle) => format!("{obstacle}. {needed_privilege}"),
        None => needed_privilege.into(),
    }
}

/// Root may not, in most containers.
fn may_raise_priority() -> bool {
    const CAP_SYS_NICE: u64 = 1 << 23;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    effective
        .is_some_and(|hex| u64::from_str_radix(hex.trim(), 16).unwrap_or(0) & CAP_SYS_NICE != 0)
}

fn set_class(policy: i32, priority: i32) -> io::Result<()> {
    // A raw system call, because musl's wrapper refuses to act on one thread.
    // SAFETY: the kernel's `sched_param` is one int, which outlives the call.
    match unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &priority) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn class() -> i32 {
    // SAFETY: no pointer is passed.
    unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) as i32 & !libc::SCHED_RESET_ON_FORK }
}

/// The real-time priority; 0 in the other classes.
fn priority() -> i32 {
    let mut priority = 0i32;
    // SAFETY: the kernel's `sched_param` is one int, which outlives the call.
    unsafe { libc::syscall(libc::SYS_sched_getparam, 0, &mut priority) };
    priority
}

pub fn is_realtime() -> bool {
    matches!(class(), libc::SCHED_FIFO | libc::SCHED_RR)
}

/// Asks for a time slice in the normal class; 0 is the kernel's own. Since Linux 6.12 a thread
/// with a shorter slice pre-empts others when it wakes; older kernels ignore it.
fn set_normal_slice(slice_ns: u64) {
    // SAFETY: all zeros is a valid `sched_attr`, which outlives the call.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        attributes.size = size_of::<libc::sched_attr>() as u32;
        attributes.sched_policy = libc::SCHED_OTHER as u32;
        attributes.sched_nice = libc::getpriority(libc::PRIO_PROCESS, 0);
        attributes.sched_runtime = slice_ns;
        libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0);
    }
}

/// Gives up what `keep_time` and the real-time class grant. Equal real-time priorities do not
/// pre-empt each other, so slow work must step aside. This needs no privilege.
pub fn leave_realtime() {
    if is_realtime() {
        let _ = set_class(libc::SCHED_OTHER, 0);
    }
    if class() == libc::SCHED_OTHER {
        set_normal_slice(0);
    }
}

/// Enters the FIFO class for this thread alone: the threads and processes that it starts are
/// ordinary.
pub fn enter_fifo_alone(priority: i32) -> io::Result<()> {
    set_class(libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, priority)
}

/// Puts the thread just below the timing threads whose class it has inherited: ahead of other work,
/// and unable to delay them. Priority 1 has no real-time priority below it.
pub(crate) fn follow_timing_threads() {
    if is_realtime() && enter_fifo_alone(priority() - 1).is_err() {
        leave_realtime();
    }
    keep_time();
}

/// Stops the thread from pre-empting others when it wakes, at the same share of the CPU. Many busy
/// threads then take turns in batches, with fewer switches between them.
pub fn enter_batch_class() {
    if class() == libc::SCHED_OTHER {
        let _ = set_class(libc::SCHED_BATCH, 0);
    }
}

/// Returns to the normal class and niceness 0. Undoing a positive niceness needs privilege.
pub fn become_ordinary() -> io::Result<()> {
    set_class(libc::SCHED_OTHER, 0)?;
    // SAFETY: no pointer is passed.
    match unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Makes the thread's wakes as prompt as they can be without privilege. By default the kernel may
/// delay a timer by 50 µs, and lets a busy thread finish its slice of milliseconds.
pub fn keep_time() {
    // Under the kernel's shortest default slice, and longer than the default spin.
    const SLICE_NS: u64 = 500_000;
    if class() == libc::SCHED_OTHER {
        set_normal_slice(SLICE_NS);
    }
    // Real-time threads have no slack, and some kernels refuse the call for them.
    let _ = nix::sys::prctl::set_timerslack(1);
}

/// Asks for a slice that is shorter than the other timing threads', for a thread that only sends a line.
/// The scheduler then prefers it to them, as it prefers them to the rest.
pub fn keep_short_turns() {
    const SLICE_NS: u64 = 250_000;
    if class() == libc::SCHED_OTHER {
        set_normal_slice(SLICE_NS);
    }
}

/// CPU numbers, written like `0,2-3`.
#[derive(Clone, Debug, PartialEq)]
pub struct CpuList(Vec<usize>);

impl FromStr for CpuList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected CPU numbers below 1024, like 0 or 0,2-3";
        let cpu = |word: &str| word.trim().parse::<usize>().ok().filter(|&n| n < CpuSet::count());
        let mut cpus = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (cpu(first), cpu(last)) {
                (Some(first), Some(last)) if first <= last => cpus.extend(first..=last),
                _ => return Err(EXPECTED),
            }
        }
        Ok(Self(cpus))
    }
}

impl CpuList {
    pub fn pin(&self) -> Result<(), String> {
        let before = allowed_cpus();
        // The kernel quietly drops CPUs that it cannot give, so read the result back.
        let granted = pin_to(&self.0).map(|()| allowed_cpus());
        match self.0.iter().find(|cpu| !granted.as_ref().is_ok_and(|all| all.contains(cpu))) {
            Some(cpu) => {
                Err(format!("CPU {cpu} is not available; this process may use {before:?}"))
            }
            None => Ok(()),
        }
    }
}

/// Lets the thread run on these CPUs only.
pub fn pin_to(cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(THIS_THREAD, &set)
}

pub fn allowed_cpus() -> Vec<usize> {
    let set = sched_getaffinity(THIS_THREAD).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect()
}

/// Locks present and future memory, so that no timing thread waits for a page to come back.
pub fn lock_memory() -> Result<(), String> {
    // Stacks and heaps reserve address space that counts against the limit. Find out now whether
    // there is room, not when a later thread fails to start.
    const HEADROOM: usize = 1 << 30;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: the mapping is fresh, never touched, and unmapped at once.
    let locked = unsafe {
        libc::mlockall(libc::MCL_CURRENT) == 0
            && libc::mlockall(libc::MCL_FUTURE | libc::MCL_ONFAULT) == 0
            && {
                let room =
                    libc::mmap(std::ptr::null_mut(), HEADROOM, libc::PROT_NONE, flags, -1, 0);
                room != libc::MAP_FAILED && libc::munmap(room, HEADROOM) == 0
            }
    };
    locked.then_some(()).ok_or_else(|| {
        format!(
            "{}. Locking memory needs root, CAP_IPC_LOCK ({SETCAP}), \
             or an unlimited memlock limit (ulimit -l; set it in \
             /etc/security/limits.conf)",
            io::Error::last_os_error()
        )
    })
}

/// The scheduling that a timing thread really gets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InForce {
    /// `other`, `fifo`, `rr`, `batch` or `idle`.
    pub policy: String,
    /// The real-time priority; 0 in the other classes.
    pub priority: i32,
    /// The niceness.
    pub nice: i32,
    /// The CPUs that it may run on.
    pub cpus: Vec<usize>,
}

impl InForce {
    /// Asks a fresh thread, because under `chrt --reset-on-fork` it differs from its parent.
    pub fn read() -> io::Result<Self> {
        let probe = std::thread::Builder::new().spawn(Self::of_this_thread)?;
        probe.join().map_err(|_| io::Error::other("cannot read the scheduling class"))
    }

    /// Asks the kernel about the calling thread.
    pub fn of_this_thread() -> Self {
        // SAFETY: no pointer is passed.
        let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) };
        Self {
            policy: policy_name(class()).into(),
            priority: priority(),
            nice,
            cpus: allowed_cpus(),
        }
    }
}

/// The name of one of the kernel's `SCHED_` numbers.
pub fn policy_name(policy: i32) -> &'static str {
    match policy {
        libc::SCHED_OTHER => "other",
        libc::SCHED_FIFO => "fifo",
        libc::SCHED_RR => "rr",
        libc::SCHED_BATCH => "batch",
        libc::SCHED_IDLE => "idle",
        _ => "unknown",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_take_ranges_and_refuse_nonsense() {
        assert_eq!("0,2-4".parse(), Ok(CpuList(vec![0, 2, 3, 4])));
        for bad in ["", "3-1", "a", "0-99999999", "-1"] {
            assert!(bad.parse::<CpuList>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_realtime_class_needs_a_priority_in_range() {
        assert_eq!("rr:7".parse(), Ok(Realtime { policy: libc::SCHED_RR, priority: 7 }));
        for bad in ["fifo", "fifo:0", "fifo:100", "idle:1"] {
            assert!(bad.parse::<Realtime>().is_err(), "{bad}");
        }
    }
}
