//! A leader's first timeout, in which its table is still filling.

use super::{KnownWorkers, ListedWorker};
use crate::detect::{Liveness, PeerMonitor, Settings, StallTotal, Transition};
use kvnode_support::os::clock::Nanos;

/// The wait for the workers that were running before the leader was.
#[derive(Default)]
pub(super) struct Filling {
    /// Known from an earlier run, and not heard from yet.
    pub remembered: KnownWorkers,
    /// Their one deadline, from when the leader starts.
    wait: Option<Liveness>,
    is_over: bool,
}

impl Filling {
    /// Only the first call counts.
    pub(super) fn begin(&mut self, settings: &Settings, now: Nanos, stalls: &StallTotal) {
        self.wait.get_or_insert_with(|| PeerMonitor::new(settings, false, now, stalls).liveness);
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_over
    }

    /// When the remembered workers are dead, if there are any.
    pub(super) fn deadline(&self, stalls: &StallTotal) -> Option<Nanos> {
        self.wait.as_ref().filter(|_| !self.remembered.is_empty())?.deadline(stalls)
    }

    /// Once, when the time is up: the death of all who are still only remembered.
    pub(super) fn check(&mut self, now: Nanos, stalls: &StallTotal) -> Option<Transition> {
        self.wait.as_mut()?.check(now, stalls).inspect(|_| self.is_over = true)
    }

    pub(super) fn list(&self) -> impl Iterator<Item = ListedWorker> {
        let at = self.wait.as_ref().map_or(0, |wait| wait.last_heartbeat().at);
        self.remembered.iter().map(move |(id, &generation)| ListedWorker {
            id: id.clone(),
            generation,
            at,
            remembered: true,
            tags: Default::default(),
        })
    }
}
