//! Stalls: time in which the observer itself did not run, and so could hear no heartbeat.

use crate::os::clock::Nanos;

/// A span on the monotonic clock during which the observer did not run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stall {
    /// When it should have run.
    pub from: Nanos,
    /// When it did.
    pub until: Nanos,
}

impl Stall {
    /// The stall, if work that was due at `due` runs at least `threshold` late.
    pub fn detect(due: Nanos, now: Nanos, threshold: Nanos) -> Option<Self> {
        let stall = Self { from: due, until: now };
        (stall.length() >= threshold).then_some(stall)
    }

    /// How long it lasted.
    pub fn length(self) -> Nanos {
        self.until.saturating_sub(self.from)
    }

    /// How much of the stall came after `at`.
    fn length_after(self, at: Nanos) -> Nanos {
        self.until.saturating_sub(self.from.max(at))
    }
}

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
