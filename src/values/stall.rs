//! A stall: time in which an observer did not run, and so could hear no heartbeat.

use crate::time::Nanos;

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
    pub fn length_after(self, at: Nanos) -> Nanos {
        self.until.saturating_sub(self.from.max(at))
    }
}
