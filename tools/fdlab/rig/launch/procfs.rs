//! What /proc says about the machine and about a process.

use fdlab_model::sched_class::SchedClass;
use fdlab_model::setup::{Machine, Usage, describe_sched};
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_support::os::process;
use kvnode_support::os::sched::{self, InForce};
use std::fs;

fn text(path: impl AsRef<std::path::Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.into_iter().find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

fn number(text: &str, name: &str) -> Option<f64> {
    field(text, name)?.split_whitespace().next()?.parse().ok()
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Whether or not this process may use them.
pub fn online_cpus() -> usize {
    text("/proc/stat").lines().skip(1).take_while(|line| line.starts_with("cpu")).count()
}

pub fn machine() -> Machine {
    let cpu = field(&text("/proc/cpuinfo"), "model name").unwrap_or(std::env::consts::ARCH).into();
    Machine { cpu, cores: cores(), kernel: text("/proc/sys/kernel/osrelease").trim().into() }
}

/// A line of `/proc/PID/status`, such as `VmRSS` (KiB) or `Threads`.
pub fn status(pid: u32, name: &str) -> Option<f64> {
    number(&text(format!("/proc/{pid}/status")), name)
}

/// The real user of this process.
pub(crate) fn own_user() -> Option<u32> {
    status(std::process::id(), "Uid").map(|user| user as u32)
}

/// Whether this process is root, and not only inside a user namespace.
pub(crate) fn is_real_root() -> bool {
    own_user() == Some(0) && text("/proc/self/uid_map").split_whitespace().nth(1) == Some("0")
}

/// Whether this process has privileges that a program which it starts would lack, as after `setcap`.
pub(crate) fn has_own_capabilities() -> bool {
    let status = text("/proc/self/status");
    own_user() != Some(0) && field(&status, "CapPrm") != field(&status, "CapAmb")
}

/// The kernel's stacks, page tables and slabs (which hold sockets), in KiB, for the whole machine.
pub fn kernel_memory_kib() -> f64 {
    let all = text("/proc/meminfo");
    ["KernelStack", "PageTables", "SUnreclaim"].iter().filter_map(|name| number(&all, name)).sum()
}

/// The first fields of `/proc/PID/stat`.
struct ProcessStat {
    state: char,
    parent: u32,
}

fn stat(pid: u32) -> Option<ProcessStat> {
    let stat = text(format!("/proc/{pid}/stat"));
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some(ProcessStat {
        state: fields.next()?.chars().next()?,
        parent: fields.next()?.parse().ok()?,
    })
}

/// The boot and the moment at which a process started: with its id, this names it for good.
pub fn start_time(pid: u32) -> Option<String> {
    let stat = text(format!("/proc/{pid}/stat"));
    let ticks = stat.rsplit_once(')')?.1.split_whitespace().nth(19)?;
    Some(format!("{}/{ticks}", text("/proc/sys/kernel/random/boot_id").trim()))
}

/// Totals since the machine started, in the kernel's clock ticks.
#[derive(Clone, Copy)]
pub(crate) struct CpuTimes {
    /// All the time of one core.
    pub per_core: f64,
    /// Spent in any process, on all cores.
    pub busy: f64,
    /// Spent in this process and in the children that it has waited for.
    pub own: f64,
    /// Kept from this virtual machine by its host, on all cores.
    pub stolen: f64,
}

pub(crate) fn cpu_times() -> CpuTimes {
    let number = |word: &str| word.parse().unwrap_or(0.0);
    // user, nice, system, idle, iowait, irq, softirq and steal
    let mut machine = [0.0; 8];
    let all = text("/proc/stat");
    machine
        .iter_mut()
        .zip(all.split_whitespace().skip(1))
        .for_each(|(ticks, word)| *ticks = number(word));
    let stat = text("/proc/self/stat");
    let after_name = stat.rsplit_once(')').map_or("", |(_, rest)| rest);
    CpuTimes {
        per_core: machine.iter().sum::<f64>() / online_cpus().max(1) as f64,
        busy: machine[..3].iter().sum(),
        own: after_name.split_whitespace().skip(11).take(4).map(number).sum(),
        stolen: machine[7],
    }
}

/// The scheduling of each of a process's threads, without their CPUs.
pub(crate) fn thread_classes(pid: u32) -> Vec<InForce> {
    let of_thread = |thread: fs::DirEntry| {
        let stat = text(thread.path().join("stat"));
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        // Numbered as in proc(5), where the name is the second.
        let field = |number: usize| fields.get(number - 3)?.parse().ok();
        let policy = sched::policy_name(field(41)?).into();
        Some(InForce { policy, priority: field(40)?, nice: field(19)?, cpus: Vec::new() })
    };
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.filter_map(of_thread).collect()
}

pub fn is_alive(pid: u32) -> bool {
    stat(pid).is_some_and(|stat| !matches!(stat.state, 'Z' | 'X'))
}

/// The process and its descendants, parents first.
pub(crate) fn process_tree(root: u32) -> Vec<u32> {
    let pids = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let parents: Vec<(u32, u32)> = pids.filter_map(|pid| Some((pid, stat(pid)?.parent))).collect();
    let mut process_tree = vec![root];
    let mut next = 0;
    while let Some(&parent) = process_tree.get(next) {
        process_tree.extend(parents.iter().filter(|(_, of)| *of == parent).map(|(pid, _)| pid));
        next += 1;
    }
    process_tree
}

/// Which of the processes listens on the TCP port.
pub(crate) fn listener(pids: &[u32], port: u16) -> Option<u32> {
    const LISTENING: &str = "0A";
    // Those of the processes' own network.
    let tables = format!("/proc/{}/net/tcp", pids.first()?);
    let tables = text(&tables) + &text(tables + "6");
    let socket_of = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let ours =
            fields.get(1)?.ends_with(&format!(":{port:04X}")) && *fields.get(3)? == LISTENING;
        Some(format!("socket:[{}]", fields.get(9).filter(|_| ours)?))
    };
    let sockets: Vec<_> = tables.lines().filter_map(socket_of).collect();
    pids.iter().rev().copied().find(|pid| {
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let mut targets = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
        targets.any(|target| sockets.iter().any(|socket| target.as_os_str() == socket.as_str()))
    })
}

/// A process's counters at one moment.
#[derive(Clone, Copy)]
pub struct UsageMeter {
    pid: u32,
    at: Nanos,
    cpu: Nanos,
    switches: f64,
}

impl UsageMeter {
    pub fn start(pid: u32) -> Option<Self> {
        let of_thread = |thread: fs::DirEntry| {
            let status = text(thread.path().join("status"));
            Some(
                number(&status, "voluntary_ctxt_switches")?
                    + number(&status, "nonvoluntary_ctxt_switches")?,
            )
        };
        let switches =
            fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().filter_map(of_thread).sum();
        Some(Self { pid, at: clock::now(), cpu: process::cpu_time(pid)?, switches })
    }

    /// What the process has used since the start.
    pub fn read(&self) -> Option<Usage> {
        let now = Self::start(self.pid)?;
        let elapsed = (now.at - self.at).max(1) as f64;
        Some(Usage {
            cpu_percent: 100.0 * now.cpu.saturating_sub(self.cpu) as f64 / elapsed,
            rss_kib: status(self.pid, "VmRSS")?,
            switches_per_s: (now.switches - self.switches).max(0.0) * SECOND as f64 / elapsed,
        })
    }
}

/// Everything that has crossed the loopback interface.
pub fn loopback_bytes() -> f64 {
    number(&text("/proc/net/dev"), "lo").unwrap_or(f64::NAN)
}

pub fn host_name() -> String {
    text("/proc/sys/kernel/hostname").trim().into()
}

/// The class of a process's most favoured thread, as the kernel has it. A node may well demote its
/// other threads.
pub(crate) fn class_in_force(pid: u32) -> Option<String> {
    let threads = thread_classes(pid);
    let best = threads.iter().max_by_key(|t| (t.priority, t.policy == "other", -t.nice))?;
    let described = describe_sched(best);
    Some(if described.is_empty() { SchedClass::Normal.expected() } else { described })
}
