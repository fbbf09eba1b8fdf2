//! What each process of a soak uses, and whether that levels off.

use crate::results::BenchResults;
use fdlab_rig::launch::procfs;
use std::fs;
use std::path::PathBuf;

const MB: f64 = 1e6;

/// A process whose use of resources is sampled once a round.
pub(super) struct WatchedProcess {
    name: String,
    pid: u32,
    /// A member's store.
    data_file: Option<PathBuf>,
    /// The samples of each of `RESOURCES`. One that could not be read is NaN.
    samples: [Vec<f64>; RESOURCES.len()],
}

/// Something that must not keep growing.
struct Resource {
    name: &'static str,
    /// `None` if the process has no such thing.
    read: fn(&WatchedProcess) -> Option<f64>,
    /// Its peak in the last quarter may be this many times that in the second, plus `margin`.
    factor: f64,
    margin: f64,
}

const RESOURCES: [Resource; 4] = [
    Resource {
        name: "memory (MB)",
        read: |process| Some(process.status("VmRSS") * 1024.0 / MB),
        factor: 1.05,
        margin: 1.0,
    },
    Resource {
        name: "threads",
        read: |process| Some(process.status("Threads")),
        factor: 1.0,
        margin: 12.0,
    },
    Resource {
        name: "descriptors",
        read: |process| {
            let open = fs::read_dir(format!("/proc/{}/fd", process.pid));
            Some(open.map_or(f64::NAN, |all| all.count() as f64))
        },
        factor: 1.0,
        margin: 12.0,
    },
    Resource {
        name: "data file (MB)",
        read: |process| {
            let file = process.data_file.as_ref()?.metadata();
            Some(file.map_or(f64::NAN, |file| file.len() as f64 / MB))
        },
        factor: 1.05,
        margin: 1.0,
    },
];

impl WatchedProcess {
    pub(super) fn new(name: &str, pid: u32, data_file: Option<PathBuf>) -> Self {
        Self { name: name.into(), pid, data_file, samples: Default::default() }
    }

    fn status(&self, field: &str) -> f64 {
        procfs::status(self.pid, field).unwrap_or(f64::NAN)
    }

    pub(super) fn sample(&mut self) {
        for (index, resource) in RESOURCES.iter().enumerate() {
            let value = (resource.read)(self);
            self.samples[index].extend(value);
        }
    }

    pub(super) fn report(&self, results: &mut BenchResults) {
        let sampled = RESOURCES.iter().zip(&self.samples).filter(|(_, all)| !all.is_empty());
        for (Resource { name, factor, margin, .. }, samples) in sampled {
            let [first, second, third, last] = quarter_peaks(samples);
            let what = format!(
                "{}: {name}, peak of the last quarter, after {first:.1}, {second:.1} and {third:.1}",
                self.name
            );
            results.at_most(&what, last, second * factor + margin);
        }
    }
}

fn quarter_peaks(samples: &[f64]) -> [f64; 4] {
    std::array::from_fn(|quarter| {
        let [start, end] = [quarter, quarter + 1].map(|edge| edge * samples.len() / 4);
        samples[start..end].iter().copied().fold(f64::NAN, f64::max)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(memory_mb: [f64; 8]) -> usize {
        let mut process = WatchedProcess::new("A", 0, None);
        process.samples[0] = memory_mb.into();
        let mut results = BenchResults::default();
        process.report(&mut results);
        assert_eq!(results.rows.len(), 1);
        results.missed
    }

    #[test]
    fn each_quarter_has_its_own_peak() {
        assert_eq!(quarter_peaks(&[2.0, 1.0, 3.0, 9.0, 5.0, 4.0, 6.0, 7.0]), [2.0, 9.0, 5.0, 7.0]);
    }

    #[test]
    fn warming_up_passes_and_steady_growth_or_a_vanished_process_does_not() {
        assert_eq!(misses([10.0, 50.0, 99.0, 100.0, 101.0, 100.0, 102.0, 105.0]), 0);
        assert_eq!(misses([94.0, 96.0, 98.0, 100.0, 102.0, 104.0, 106.0, 108.0]), 1);
        assert_eq!(misses([9.0, 9.0, 9.0, 9.0, 9.0, 9.0, f64::NAN, f64::NAN]), 1);
    }
}
