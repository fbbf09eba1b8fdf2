//! Connection slots, and who gives one up when all are taken.

use kvnode_support::os::clock::{Nanos, SECOND};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long a request keeps its connection's slot safe.
const KEPT_AFTER_REQUEST: Nanos = 60 * SECOND;
/// In `Slot::kept_until`, once the listener has closed the connection.
const REVOKED: Nanos = 0;

/// One connection's slot.
pub struct Slot<S> {
    pub stream: S,
    /// From when a newcomer may take it.
    kept_until: AtomicU64,
}

impl<S> Slot<S> {
    /// Notes a request. False if the slot is lost already, and the request must not be served.
    pub(crate) fn renew(&self, now: Nanos) -> bool {
        let later = |until| (until != REVOKED).then_some(now + KEPT_AFTER_REQUEST);
        self.kept_until.fetch_update(SeqCst, SeqCst, later).is_ok()
    }

    /// Whether the listener itself has closed the connection.
    pub(super) fn is_revoked(&self) -> bool {
        self.kept_until.load(SeqCst) == REVOKED
    }
}

/// Where a slot stands in the order of eviction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct EvictionRank {
    /// As last seen. A request moves the slot's own time without a lock, and only ever later.
    kept_until: Nanos,
    number: u64,
}

/// The slots that are taken, each under its connection's number.
pub struct Slots<S> {
    ranks: HashMap<u64, EvictionRank>,
    by_rank: BTreeMap<EvictionRank, Arc<Slot<S>>>,
}

impl<S> Default for Slots<S> {
    fn default() -> Self {
        Self { ranks: HashMap::new(), by_rank: BTreeMap::new() }
    }
}

impl<S> Slots<S> {
    pub fn count(&self) -> usize {
        self.ranks.len()
    }

    pub fn add(&mut self, number: u64, stream: S, kept_until: Nanos) -> Arc<Slot<S>> {
        let slot = Arc::new(Slot { stream, kept_until: kept_until.into() });
        self.line_up(EvictionRank { kept_until, number }, slot.clone());
        slot
    }

    fn line_up(&mut self, rank: EvictionRank, slot: Arc<Slot<S>>) {
        self.ranks.insert(rank.number, rank);
        self.by_rank.insert(rank, slot);
    }

    pub fn remove(&mut self, number: u64) {
        if let Some(rank) = self.ranks.remove(&number) {
            self.by_rank.remove(&rank);
        }
    }

    /// Takes away the slot that has been free to take for longest, if there is one.
    pub fn revoke_idlest(&mut self, now: Nanos) -> Option<Arc<Slot<S>>> {
        loop {
            let first = self.by_rank.first_entry().filter(|first| first.key().kept_until <= now)?;
            let (rank, slot) = first.remove_entry();
            match slot.kept_until.compare_exchange(rank.kept_until, REVOKED, SeqCst, SeqCst) {
                Ok(_) => {
                    self.ranks.remove(&rank.number);
                    return Some(slot);
                }
                Err(kept_until) => self.line_up(EvictionRank { kept_until, ..rank }, slot),
            }
        }
    }

    pub(super) fn revoke_all(&mut self) -> Vec<Arc<Slot<S>>> {
        let all: Vec<_> = std::mem::take(self).by_rank.into_values().collect();
        all.iter().for_each(|slot| slot.kept_until.store(REVOKED, SeqCst));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_silent_give_way_oldest_first_and_the_others_a_minute_after_their_last_request() {
        let mut slots = Slots::default();
        let all = [1, 2, 3, 4].map(|number| slots.add(number, number, number * SECOND));
        assert!(all[0].renew(5 * SECOND));
        slots.remove(3);
        let mut revoke = |now| slots.revoke_idlest(now).map(|slot| slot.stream);
        assert_eq!([6, 6, 6].map(|second| revoke(second * SECOND)), [Some(2), Some(4), None]);
        assert!(all[1].is_revoked() && !all[1].renew(7 * SECOND));
        assert_eq!([revoke(65 * SECOND - 1), revoke(65 * SECOND)], [None, Some(1)]);
        assert_eq!(slots.count(), 0);
    }
}
