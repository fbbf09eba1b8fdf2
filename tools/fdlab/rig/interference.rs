//! What else had the machine's cores while samples were taken.

use crate::launch::procfs::CpuTimes;
use serde::{Deserialize, Serialize};

/// CPU time over some span, in the kernel's clock ticks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Interference {
    /// The length of the span.
    elapsed: f64,
    /// Used by programs that are neither fdlab nor its nodes.
    others: f64,
    /// Kept from this virtual machine by its host.
    stolen: f64,
}

impl Interference {
    pub(crate) fn between(before: CpuTimes, after: CpuTimes) -> Self {
        Self {
            elapsed: after.per_core - before.per_core,
            others: (after.busy - before.busy) - (after.own - before.own),
            stolen: after.stolen - before.stolen,
        }
    }

    pub fn plus(self, more: Self) -> Self {
        Self {
            elapsed: self.elapsed + more.elapsed,
            others: self.others + more.others,
            stolen: self.stolen + more.stolen,
        }
    }

    /// As a share of one core.
    pub fn others_percent(self) -> f64 {
        100.0 * self.others.max(0.0) / self.elapsed
    }

    /// As a share of one core.
    pub fn stolen_percent(self) -> f64 {
        100.0 * self.stolen / self.elapsed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_time_is_not_interference() {
        let before = CpuTimes { per_core: 1000.0, busy: 500.0, own: 100.0, stolen: 7.0 };
        let after = CpuTimes { per_core: 1200.0, busy: 850.0, own: 400.0, stolen: 11.0 };
        let found = Interference::between(before, after);
        assert_eq!([found.others_percent(), found.stolen_percent()], [25.0, 2.0]);
    }
}
