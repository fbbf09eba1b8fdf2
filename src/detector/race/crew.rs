//! How many racers a step gets, on which cores, and in what order they wake.

use crate::detect::{CheckMode, Settings};
use kvnode_support::os::cgroup::Cgroups;
use kvnode_support::os::clock::{Nanos, US};
use kvnode_support::os::pipe;
use kvnode_support::os::sched::{self, InForce};
use kvnode_values::rng::Rng;

/// For a ping, and for its answer. With fewer, all are sometimes unlucky at once.
const HEARTBEAT_RACERS: usize = 6;
/// No hog can keep a real-time thread waiting. The second guards against a core that is slow to wake.
const REALTIME_RACERS: usize = 2;
/// The time between two pairs of pingers, in which the earlier can send undisturbed.
const PING_STAGGER: Nanos = 30 * US;
/// About what one wake costs.
const WAKE_COST: Nanos = 20 * US;
/// The part of a CPU quota that the racers of one step may use. A node that has used up its quota is
/// stopped for far longer than any race saves.
const QUOTA_SHARE: f64 = 0.1;
/// The same part of the allowed cores. Racers that fill them only keep each other waiting.
const CORES_SHARE: f64 = 0.2;

/// What decides how many racers are worth having.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Crew {
    pub(super) is_realtime: bool,
    /// In cores, if it is less than the process could use.
    pub(super) quota: Option<f64>,
    pub(super) cores: usize,
}

impl Crew {
    /// `None` unless the settings ask for race mode.
    pub(crate) fn for_settings(settings: &Settings) -> Option<Self> {
        (settings.check_mode == CheckMode::Race).then(|| {
            let is_realtime = InForce::read().is_ok_and(|class| class.priority > 0);
            let cores = sched::allowed_cpus().len();
            // The real-time classes have a budget of their own.
            let binds = |&quota: &f64| !is_realtime && quota < cores as f64;
            Self { is_realtime, quota: Cgroups::own().cpu_quota().filter(binds), cores }
        })
    }

    pub(super) fn has_quota(self) -> bool {
        self.quota.is_some()
    }

    /// How many of the `wanted` racers may wake once in each `period`; at least one.
    pub(super) fn affordable(self, wanted: usize, period: Nanos) -> usize {
        let cores = self.quota.map_or(CORES_SHARE * self.cores as f64, |quota| QUOTA_SHARE * quota);
        (((cores * period as f64) as Nanos / WAKE_COST) as usize).clamp(1, wanted)
    }

    /// How many threads race to send each ping, or to answer it.
    pub(crate) fn for_heartbeats(self, interval: Nanos) -> usize {
        self.affordable(if self.is_realtime { REALTIME_RACERS } else { HEARTBEAT_RACERS }, interval)
    }
}

/// How long after a slot's start one of `count` pingers wakes. They wake in pairs, and the pairs take
/// turns at being first: the scheduler favours a thread that has done little.
pub(crate) fn ping_delay(index: usize, count: usize, slot: u64, interval: Nanos) -> Nanos {
    let pairs = count.div_ceil(2) as u64;
    (index as u64 / 2 + slot) % pairs * PING_STAGGER.min(interval / (2 * pairs))
}

/// The cores that racers are pinned to in turn, so that they do not all wait in one queue.
#[derive(Clone)]
pub(crate) struct Cores(Vec<usize>);

impl Cores {
    pub(crate) fn allowed() -> Self {
        let mut cpus = sched::allowed_cpus();
        // So that the detectors of a large machine do not all crowd its first cores.
        let first = Rng::from_entropy().index(cpus.len());
        cpus.rotate_left(first);
        Self(cpus)
    }

    /// Makes the calling thread the pinger or the responder with this index.
    pub(crate) fn join_heartbeat_race(&self, index: usize) {
        self.pin(index);
        sched::keep_short_turns();
        pipe::block_sigpipe();
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }

    /// Pins the calling thread. That fails only if the core has just been taken away, and the racer
    /// works on any other.
    pub(crate) fn pin(&self, index: usize) {
        let _ = self.0.iter().cycle().nth(index).map(|&cpu| sched::pin_to(&[cpu]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_support::os::clock::MS;

    #[test]
    fn there_are_as_many_racers_as_a_tenth_of_a_quota_or_a_fifth_of_the_cores_pays_for() {
        let racers =
            |quota, interval| Crew { is_realtime: false, quota, cores: 2 }.for_heartbeats(interval);
        assert_eq!([None, Some(0.5), Some(0.01)].map(|quota| racers(quota, MS)), [6, 2, 1]);
        assert_eq!([racers(Some(0.05), 100 * MS), racers(None, 100 * US)], [6, 2]);
    }

    #[test]
    fn pairs_of_pingers_take_turns_and_all_wake_in_the_first_half_of_a_slot() {
        let delays_us =
            |slot, interval| (0..6).map(move |it| ping_delay(it, 6, slot, interval) / US);
        assert!(delays_us(0, MS).eq([0, 0, 30, 30, 60, 60]));
        assert!(delays_us(1, MS).eq([30, 30, 60, 60, 0, 0]));
        assert!(delays_us(0, 100 * US).eq([0, 0, 16, 16, 33, 33]));
        assert_eq!(ping_delay(0, 1, 7, MS), 0);
    }
}
