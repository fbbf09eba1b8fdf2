//! A short wait before a commit, for the writers that the last one answered. Pure.
//!
//! Without it, busy clients settle into two groups that take turns, and each pays for a sync.

use crate::os::clock::{MS, Nanos};

/// Fewer writers than this save too little to be waited for.
const MIN_WRITERS: usize = 4;
const MAX_WAIT: Nanos = MS;

/// How many jobs the next transaction hopes for, and until when.
#[derive(Clone, Copy, Default)]
pub(super) struct Gathering {
    jobs: usize,
    until: Nanos,
}

/// A commit that has just reached the disk.
pub(super) struct FinishedCommit {
    pub began: Nanos,
    pub ended: Nanos,
    pub answered: usize,
    /// The jobs that came meanwhile.
    pub queued: usize,
}

impl Gathering {
    /// If nobody comes back, it costs half of that commit's time at most.
    pub(super) fn after(commit: FinishedCommit) -> Self {
        let FinishedCommit { began, ended, answered, queued } = commit;
        if answered < MIN_WRITERS {
            return Self::default();
        }
        Self { jobs: answered + queued, until: ended + ((ended - began) / 2).min(MAX_WAIT) }
    }

    pub(super) fn is_over(self, now: Nanos, jobs: usize) -> bool {
        jobs >= self.jobs || now >= self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(took: Nanos, answered: usize) -> Gathering {
        Gathering::after(FinishedCommit { began: 0, ended: took, answered, queued: 10 })
    }

    #[test]
    fn it_ends_when_all_are_back_or_after_half_a_commit_and_a_millisecond_at_most() {
        assert!(!after(MS, 16).is_over(MS, 25) && after(MS, 16).is_over(MS, 26));
        assert!(
            !after(MS, 16).is_over(MS + MS / 2 - 1, 0) && after(MS, 16).is_over(MS + MS / 2, 0)
        );
        assert!(after(100 * MS, 16).is_over(101 * MS, 0));
    }

    #[test]
    fn nobody_waits_for_a_few_writers() {
        assert!(after(MS, 3).is_over(MS, 1));
    }
}
