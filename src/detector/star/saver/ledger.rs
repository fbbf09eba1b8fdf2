//! What the file should say. Pure.
//!
//! A worker that died or restarted stays as it was until the verdict has been delivered. A leader
//! that is killed sooner finds it there again, and repeats the verdict.

use crate::star::table::{KnownWorkers, Listing};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// Whether a worker is in the table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Presence {
    Here { generation: Option<u64> },
    Gone,
}

/// One change to the table.
pub(super) struct Change {
    pub id: Arc<str>,
    pub to: Presence,
    /// Whether a death or a restart was declared for it.
    pub has_verdict: bool,
}

/// A count for each consumer of verdicts.
pub(super) type Counts = Arc<[u64]>;

/// A worker's latest state, which waits for the consumers to get this far.
struct Withheld {
    to: Presence,
    until: Counts,
}

/// The workers to save, and the changes that must wait.
pub(super) struct Ledger {
    pub workers: KnownWorkers,
    /// Since the last save.
    pub changed: HashSet<Arc<str>>,
    withheld: HashMap<Arc<str>, Withheld>,
    max_withheld: usize,
}

impl Ledger {
    pub(super) fn new(workers: KnownWorkers, max_withheld: usize) -> Self {
        Self { workers, changed: HashSet::new(), withheld: HashMap::new(), max_withheld }
    }

    /// `queued` is how many verdicts each consumer had been given, at some time after the change.
    pub(super) fn take(&mut self, Change { id, to, has_verdict }: Change, queued: &Counts) {
        if let Some(withheld) = self.withheld.get_mut(&id) {
            withheld.to = to;
            if has_verdict {
                withheld.until = queued.clone();
            }
        } else if has_verdict && self.withheld.len() < self.max_withheld {
            self.withheld.insert(id, Withheld { to, until: queued.clone() });
        } else {
            self.apply(id, to);
        }
    }

    /// Makes up for changes that were lost, any of which may have had a verdict.
    pub(super) fn catch_up(&mut self, listing: &Listing, queued: &Counts) {
        let known = self.workers.keys().chain(self.withheld.keys());
        let mut states: HashMap<_, _> = known.map(|id| (id.clone(), Presence::Gone)).collect();
        for worker in &listing.workers {
            states.insert(worker.id.clone(), Presence::Here { generation: worker.generation });
        }
        for (id, to) in states {
            let saved = self.saved(&id);
            if saved != to || self.withheld.contains_key(&id) {
                self.take(Change { id, to, has_verdict: saved != Presence::Gone }, queued);
            }
        }
    }

    /// `finished` is how many verdicts each consumer has dealt with.
    pub(super) fn release(&mut self, finished: &Counts) {
        let is_delivered = |_: &Arc<str>, withheld: &mut Withheld| {
            finished.iter().zip(&*withheld.until).all(|(finished, needed)| finished >= needed)
        };
        for (id, withheld) in self.withheld.extract_if(is_delivered).collect::<Vec<_>>() {
            self.apply(id, withheld.to);
        }
    }

    pub(super) fn is_withholding(&self) -> bool {
        !self.withheld.is_empty()
    }

    fn saved(&self, id: &str) -> Presence {
        self.workers.get(id).map_or(Presence::Gone, |&generation| Presence::Here { generation })
    }

    fn apply(&mut self, id: Arc<str>, to: Presence) {
        match to {
            _ if to == self.saved(&id) => return,
            Presence::Here { generation } => self.workers.insert(id.clone(), generation),
            Presence::Gone => self.workers.remove(&id),
        };
        self.changed.insert(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::star::table::ListedWorker;

    fn known(workers: &[(&str, u64)]) -> KnownWorkers {
        workers.iter().map(|&(id, generation)| (id.into(), Some(generation))).collect()
    }

    fn change(id: &str, generation: Option<u64>, has_verdict: bool) -> Change {
        let to = generation.map_or(Presence::Gone, |_| Presence::Here { generation });
        Change { id: id.into(), to, has_verdict }
    }

    #[test]
    fn a_death_and_what_follows_it_wait_for_every_consumer_and_hold_up_no_other_worker() {
        let mut ledger = Ledger::new(known(&[("a", 1), ("leaves", 1)]), 9);
        let queued = [7, 1].into();
        ledger.take(change("a", None, true), &queued);
        ledger.take(change("a", Some(2), false), &queued);
        ledger.take(change("b", Some(5), false), &queued);
        ledger.take(change("leaves", None, false), &queued);
        ledger.release(&[9, 0].into());
        assert_eq!(ledger.workers, known(&[("a", 1), ("b", 5)]));
        ledger.release(&queued);
        assert_eq!(ledger.workers, known(&[("a", 2), ("b", 5)]));
    }

    #[test]
    fn a_second_verdict_is_waited_for_too_and_one_past_the_limit_is_not() {
        let mut ledger = Ledger::new(known(&[("a", 1), ("b", 1)]), 1);
        ledger.take(change("a", Some(2), true), &[1].into());
        ledger.take(change("a", None, true), &[2].into());
        ledger.take(change("b", None, true), &[3].into());
        ledger.release(&[1].into());
        assert_eq!(ledger.workers, known(&[("a", 1)]));
    }

    #[test]
    fn catching_up_adds_newcomers_at_once_and_waits_for_the_verdicts_that_it_missed() {
        let mut ledger = Ledger::new(known(&[("same", 1), ("dead", 1), ("restarted", 1)]), 9);
        let table = known(&[("same", 1), ("restarted", 2), ("new", 1)]);
        let row = |(id, generation)| ListedWorker {
            id,
            generation,
            at: 0,
            remembered: false,
            tags: Default::default(),
        };
        let listing = Listing {
            workers: table.clone().into_iter().map(row).collect(),
            filling: false,
            position: 0,
        };
        ledger.catch_up(&listing, &[2].into());
        assert_eq!(
            ledger.workers,
            known(&[("same", 1), ("dead", 1), ("restarted", 1), ("new", 1)])
        );
        ledger.release(&[2].into());
        assert_eq!(ledger.workers, table);
    }
}
