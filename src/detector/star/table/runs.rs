//! Runs of workers that have ended, as far as the leader is concerned.

use kvnode_support::disk::map_file::Entries;
use std::collections::VecDeque;
use std::sync::Arc;

/// As many as the usual limit on workers, who can all die in one instant.
const REMEMBERED: usize = 100_000;

/// Names one run of one worker.
pub(crate) fn run_name(id: &str, generation: Option<u64>) -> Arc<str> {
    generation.map_or_else(|| format!("{id}/"), |generation| format!("{id}/{generation}")).into()
}

/// The latest runs that have ended in one way, each with its time on the wall clock.
#[derive(Clone, Default)]
pub(crate) struct EndedRuns {
    pub at_ms: Entries<u64>,
    oldest_first: VecDeque<Arc<str>>,
}

impl EndedRuns {
    pub(crate) fn new(at_ms: Entries<u64>) -> Self {
        let mut runs: Vec<_> = at_ms.keys().cloned().collect();
        runs.sort_by_key(|run| at_ms[run]);
        Self { at_ms, oldest_first: runs.into() }
    }

    /// Returns the run that is forgotten to make room.
    pub(crate) fn add(&mut self, run: Arc<str>, at_ms: u64) -> Option<Arc<str>> {
        if self.at_ms.insert(run.clone(), at_ms).is_none() {
            self.oldest_first.push_back(run);
        }
        let is_full = self.oldest_first.len() > REMEMBERED;
        is_full.then(|| self.oldest_first.pop_front())?.inspect(|run| _ = self.at_ms.remove(run))
    }

    pub(super) fn find(&self, id: &str, generation: Option<u64>) -> Option<u64> {
        self.at_ms.get(&run_name(id, generation)).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_is_forgotten_first_across_a_restart_too() {
        let all = (0..REMEMBERED as u64).map(|n| (run_name("w", Some(n)), n)).collect();
        let mut runs = EndedRuns::new(all);
        assert_eq!(runs.add(run_name("w", None), 7), Some(run_name("w", Some(0))));
        assert_eq!([Some(0), Some(1), None].map(|it| runs.find("w", it)), [None, Some(1), Some(7)]);
    }
}
