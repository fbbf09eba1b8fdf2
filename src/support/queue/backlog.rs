//! How far a queue's consumer has got, for a thread that must act only after it.

use crate::os::clock::{self, MS, Nanos};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

const PATIENCE: Nanos = 500 * MS;

/// Counts what has entered a queue, and what has been dealt with. An item is done once `finished`
/// reaches what `queued` was at any time after the item entered.
#[derive(Debug, Default)]
pub struct Backlog {
    queued: AtomicU64,
    finished: AtomicU64,
    /// The item that the consumer was stuck on when a wait was last given up.
    stuck_on: AtomicU64,
}

impl Backlog {
    /// Counts an item that is certain of its slot, before the consumer can see it. So no item is ahead
    /// of the count, and the count never promises one that does not come.
    pub fn enter(&self) {
        self.queued.fetch_add(1, SeqCst);
    }

    pub fn finish(&self, items: u64) {
        self.finished.fetch_add(items, SeqCst);
    }

    pub fn queued(&self) -> u64 {
        self.queued.load(SeqCst)
    }

    pub fn finished(&self) -> u64 {
        self.finished.load(SeqCst)
    }

    /// Waits a moment for the items so far. False if the consumer is stuck, which costs only one wait.
    pub fn wait(&self) -> bool {
        let (goal, until) = (self.queued(), clock::now() + PATIENCE);
        loop {
            let next = self.finished() + 1;
            if next > goal {
                return true;
            } else if next == self.stuck_on.load(SeqCst) || clock::now() >= until {
                self.stuck_on.store(next, SeqCst);
                return false;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::queue::mailbox::Mailbox;

    #[test]
    fn an_item_that_is_turned_away_is_never_counted() {
        let (mailbox, backlog) = (Mailbox::new(1), Backlog::default());
        assert!(mailbox.put_after(1, 0, || backlog.enter()));
        assert!(!mailbox.put_after(2, 0, || backlog.enter()));
        assert!(!backlog.wait());
        backlog.finish(1);
        assert!(backlog.wait());
    }
}
