//! Reads the kernel's counters of what keeps a node from running. It needs no privilege.

use fdlab_model::hold_up::{HoldUps, STEAL_STEP_US};
use kvnode_support::os::cgroup::{Cgroups, throttled_time};
use kvnode_support::os::clock::{self, Nanos, US};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// The counters at one moment.
#[derive(Clone)]
pub(crate) struct Counters {
    /// When the reading began, and when it ended.
    pub began: Nanos,
    pub ended: Nanos,
    /// How long each thread has waited for a core.
    waited: BTreeMap<OsString, Nanos>,
    throttled: Nanos,
    stolen_steps: u64,
}

impl Counters {
    pub(crate) fn since(&self, earlier: &Self) -> HoldUps {
        let waited = |(thread, &total): (&OsString, &Nanos)| {
            total.saturating_sub(earlier.waited.get(thread).copied().unwrap_or(0))
        };
        let stolen_steps = self.stolen_steps.saturating_sub(earlier.stolen_steps);
        HoldUps {
            waited_us: self.waited.iter().map(waited).max().map(|span| (span / US) as f64),
            throttled_us: (self.throttled.saturating_sub(earlier.throttled) / US) as f64,
            stolen_us: (self.stolen_steps > 0).then_some(stolen_steps as f64 * STEAL_STEP_US),
        }
    }
}

/// Keeps one process's files open, so that a reading takes little from what it measures.
pub(crate) struct HoldUpMeter {
    pid: u32,
    /// Each thread's `schedstat`.
    threads: BTreeMap<OsString, File>,
    /// The `cpu.stat` of each cgroup with a quota.
    quotas: Vec<File>,
    machine: Option<File>,
}

/// What `parse` finds in the start of a file.
fn read<T>(file: &File, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
    let mut text = [0; 1024];
    let count = file.read_at(&mut text, 0).ok()?;
    parse(std::str::from_utf8(&text[..count]).ok()?)
}

fn number_at(place: usize) -> impl Fn(&str) -> Option<u64> {
    move |text| text.split_whitespace().nth(place)?.parse().ok()
}

impl HoldUpMeter {
    pub(crate) fn of(pid: u32) -> Self {
        let quotas = Cgroups::of(pid).quota_statistics().into_iter().flat_map(File::open).collect();
        Self { pid, threads: BTreeMap::new(), quotas, machine: File::open("/proc/stat").ok() }
    }

    pub(crate) fn read(&mut self) -> Counters {
        let began = clock::now();
        let mut before = std::mem::take(&mut self.threads);
        for thread in
            fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten().flatten()
        {
            let open = || File::open(thread.path().join("schedstat")).ok();
            let file = before.remove(&thread.file_name()).or_else(open);
            self.threads.extend(file.map(|file| (thread.file_name(), file)));
        }
        let waited =
            |(thread, file): (&OsString, _)| Some((thread.clone(), read(file, number_at(1))?));
        Counters {
            began,
            waited: self.threads.iter().filter_map(waited).collect(),
            throttled: self.quotas.iter().filter_map(|file| read(file, throttled_time)).sum(),
            // After "cpu": user, nice, system, idle, iowait, irq, softirq and steal.
            stolen_steps: self.machine.as_ref().and_then(|it| read(it, number_at(8))).unwrap_or(0),
            ended: clock::now(),
        }
    }
}
