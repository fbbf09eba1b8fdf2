//! Whether other members can call this node.

use kvnode_values::time::Nanos;

/// Every member probes one that is accused, so a node that gets no call then can get none.
#[derive(Default)]
pub(super) struct Reachability {
    /// When it heard of an accusation that it has not been called to refute.
    accused_since: Option<Nanos>,
    is_lost: bool,
}

impl Reachability {
    pub(super) fn is_lost(&self) -> bool {
        self.is_lost
    }

    pub(super) fn note_accusation(&mut self, now: Nanos) {
        self.accused_since.get_or_insert(now);
    }

    /// Leaves out a stall of this node: it could take no call meanwhile.
    pub(super) fn exclude_stall(&mut self, stall: Nanos) {
        self.accused_since.iter_mut().for_each(|since| *since += stall);
    }

    /// True the first time that an accusation has stood for `limit` with no call.
    pub(super) fn review(&mut self, now: Nanos, limit: Nanos) -> bool {
        let is_news = !self.is_lost && self.accused_since.is_some_and(|at| now >= at + limit);
        self.is_lost |= is_news;
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_lost_once_after_the_first_accusation_has_waited_while_the_node_ran() {
        let mut reachability = Reachability::default();
        assert!(!reachability.review(500, 100));
        reachability.note_accusation(500);
        reachability.note_accusation(550);
        reachability.exclude_stall(30);
        assert_eq!([629, 630, 631].map(|now| reachability.review(now, 100)), [false, true, false]);
        assert!(reachability.is_lost());
    }
}
