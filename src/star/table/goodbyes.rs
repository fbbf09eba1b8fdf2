//! The latest goodbyes. A ping on a worker's spare connection can be read after its goodbye.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

const REMEMBERED: usize = 16_384;

/// One run of one worker.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct WorkerRun {
    pub id: Arc<str>,
    pub generation: u64,
}

/// The runs that have lately left.
#[derive(Default)]
pub(super) struct Goodbyes {
    runs: HashSet<WorkerRun>,
    oldest_first: VecDeque<WorkerRun>,
}

impl Goodbyes {
    pub(super) fn add(&mut self, run: WorkerRun) {
        if self.runs.insert(run.clone()) {
            self.oldest_first.push_back(run);
        }
        if self.oldest_first.len() > REMEMBERED
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.runs.remove(&oldest);
        }
    }

    pub(super) fn contains(&self, id: &str, generation: u64) -> bool {
        self.runs.contains(&WorkerRun { id: id.into(), generation })
    }
}
