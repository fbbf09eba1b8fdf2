//! Stalls: time in which the observer itself did not run, and so could hear no heartbeat.

use super::settings::Settings;
use kvnode_support::os::clock::Nanos;
use kvnode_values::stall::Stall;

/// The sum of one observer's stalls. All of the observer's peers share it, so a stall costs a
/// leader the same however many workers it has.
#[derive(Clone, Copy, Debug, Default)]
pub struct StallTotal {
    total: Nanos,
    latest: Stall,
}

impl StallTotal {
    /// Stalls must be added in order, and must not overlap.
    pub fn add(&mut self, stall: Stall) {
        self.total += stall.length();
        self.latest = stall;
    }

    /// The total so far.
    pub fn get(&self) -> Nanos {
        self.total
    }

    /// The total as it stood at `at`, which may lie inside the latest stall: a reader can take a
    /// heartbeat while its checker is still held up.
    pub fn before(&self, at: Nanos) -> Nanos {
        self.total - self.latest.length_after(at)
    }
}

/// Finds an observer's stalls for the pause guard, by how late its checker is.
///
/// Whichever thread runs first after a stall calls `notice`. Otherwise a racer could declare, or a
/// heartbeat be taken, before the checker has woken and counted the stall.
#[derive(Debug)]
pub(crate) struct StallMeter {
    /// `None` without the pause guard, and then the total stays at zero.
    threshold: Option<Nanos>,
    check_due: Option<Nanos>,
    total: StallTotal,
}

impl StallMeter {
    pub(crate) fn new(settings: &Settings) -> Self {
        let threshold = settings.pause_guard.then(|| settings.stall_threshold());
        Self { threshold, check_due: None, total: StallTotal::default() }
    }

    /// Says when the checker should next run; `None` while it is stopped.
    pub(crate) fn expect_check(&mut self, at: Option<Nanos>) {
        self.check_due = at;
    }

    pub(crate) fn notice(&mut self, now: Nanos) {
        if let Some(threshold) = self.threshold
            && let Some(due) = self.check_due
            && let Some(stall) = Stall::detect(due, now, threshold)
        {
            self.total.add(stall);
            self.check_due = Some(now);
        }
    }

    pub(crate) fn total(&self) -> &StallTotal {
        &self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lateness_is_a_stall_from_the_threshold_on() {
        assert_eq!(Stall::detect(100, 90, 25), None);
        assert_eq!(Stall::detect(100, 124, 25), None);
        assert_eq!(Stall::detect(100, 125, 25), Some(Stall { from: 100, until: 125 }));
    }

    #[test]
    fn the_total_before_a_moment_leaves_out_what_came_after_it() {
        let mut stalls = StallTotal::default();
        stalls.add(Stall { from: 0, until: 30 });
        stalls.add(Stall { from: 100, until: 200 });
        assert_eq!([50, 100, 160, 200, 900].map(|at| stalls.before(at)), [30, 30, 90, 130, 130]);
    }
}
