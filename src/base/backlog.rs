//! How far a queue's consumer has got, for a thread that must act only after it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Counts what has entered a queue, and what has been dealt with. An item is done once `finished`
/// reaches what `queued` was at any time after the item entered.
#[derive(Debug, Default)]
pub(crate) struct Backlog {
    queued: AtomicU64,
    finished: AtomicU64,
    turned_away: AtomicU64,
}

impl Backlog {
    /// Counts one item, unless `put` says that it was turned away. Returns what `put` said.
    pub(crate) fn enter(&self, put: impl FnOnce() -> bool) -> bool {
        // Counted first, so that no item is ever ahead of the count.
        self.queued.fetch_add(1, SeqCst);
        let entered = put();
        if !entered {
            self.queued.fetch_sub(1, SeqCst);
            self.turned_away.fetch_add(1, SeqCst);
        }
        entered
    }

    pub(crate) fn turned_away(&self) -> u64 {
        self.turned_away.load(SeqCst)
    }

    pub(crate) fn finish(&self, items: u64) {
        self.finished.fetch_add(items, SeqCst);
    }

    pub(crate) fn queued(&self) -> u64 {
        self.queued.load(SeqCst)
    }

    pub(crate) fn finished(&self) -> u64 {
        self.finished.load(SeqCst)
    }
}
