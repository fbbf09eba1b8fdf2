//! A listener's places for connections, and who gives one up when all are taken.

use kvnode_support::os::clock::{Nanos, SECOND};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long a request keeps its connection's place safe.
const KEPT_AFTER_REQUEST: Nanos = 60 * SECOND;
/// In `Place::kept_until`, once the listener has closed the connection.
const REVOKED: Nanos = 0;

/// One connection's place.
pub struct Place<S> {
    pub stream: S,
    /// From when a newcomer may take it.
    kept_until: AtomicU64,
}

impl<S> Place<S> {
    /// Notes a request. False if the place is lost already, and the request must not be served.
    pub(crate) fn renew(&self, now: Nanos) -> bool {
        let later = |until| (until != REVOKED).then_some(now + KEPT_AFTER_REQUEST);
        self.kept_until.fetch_update(SeqCst, SeqCst, later).is_ok()
    }

    /// Whether the listener itself has closed the connection.
    pub(super) fn is_revoked(&self) -> bool {
        self.kept_until.load(SeqCst) == REVOKED
    }
}

/// A place's turn to be given up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    /// As last seen. A request moves the place's own time without a lock, and only ever later.
    kept_until: Nanos,
    number: u64,
}

/// The places that are taken, each under its connection's number.
pub(super) struct Places<S> {
    turns: HashMap<u64, Turn>,
    in_turn: BTreeMap<Turn, Arc<Place<S>>>,
}

impl<S> Places<S> {
    pub(super) fn new() -> Self {
        Self { turns: HashMap::new(), in_turn: BTreeMap::new() }
    }

    pub(super) fn count(&self) -> usize {
        self.turns.len()
    }

    pub(super) fn add(&mut self, number: u64, stream: S, kept_until: Nanos) -> Arc<Place<S>> {
        let place = Arc::new(Place { stream, kept_until: kept_until.into() });
        self.line_up(Turn { kept_until, number }, place.clone());
        place
    }

    fn line_up(&mut self, turn: Turn, place: Arc<Place<S>>) {
        self.turns.insert(turn.number, turn);
        self.in_turn.insert(turn, place);
    }

    pub(super) fn remove(&mut self, number: u64) {
        if let Some(turn) = self.turns.remove(&number) {
            self.in_turn.remove(&turn);
        }
    }

    /// Takes away the place that has been free to take for longest, if there is one.
    pub(super) fn revoke_idlest(&mut self, now: Nanos) -> Option<Arc<Place<S>>> {
        loop {
            let first = self.in_turn.first_entry().filter(|first| first.key().kept_until <= now)?;
            let (turn, place) = first.remove_entry();
            match place.kept_until.compare_exchange(turn.kept_until, REVOKED, SeqCst, SeqCst) {
                Ok(_) => {
                    self.turns.remove(&turn.number);
                    return Some(place);
                }
                Err(kept_until) => self.line_up(Turn { kept_until, ..turn }, place),
            }
        }
    }

    pub(super) fn revoke_all(&mut self) -> Vec<Arc<Place<S>>> {
        let all: Vec<_> = std::mem::replace(self, Self::new()).in_turn.into_values().collect();
        all.iter().for_each(|place| place.kept_until.store(REVOKED, SeqCst));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_silent_give_way_oldest_first_and_the_others_a_minute_after_their_last_request() {
        let mut places = Places::new();
        let all = [1, 2, 3, 4].map(|number| places.add(number, number, number * SECOND));
        assert!(all[0].renew(5 * SECOND));
        places.remove(3);
        let mut revoke = |now| places.revoke_idlest(now).map(|place| place.stream);
        assert_eq!([6, 6, 6].map(|second| revoke(second * SECOND)), [Some(2), Some(4), None]);
        assert!(all[1].is_revoked() && !all[1].renew(7 * SECOND));
        assert_eq!([revoke(65 * SECOND - 1), revoke(65 * SECOND)], [None, Some(1)]);
        assert_eq!(places.count(), 0);
    }
}
