//! A bounded queue that a timing thread can post to without ever waiting.

use crate::os::bell::Bell;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A sender to a nearly full crossbeam channel can spin on a slot that a pre-empted receiver
/// holds. These slots stay empty so that it never comes to that.
const GAP: usize = 64;
/// A larger mailbox takes its memory as it fills; `put` still holds it to its capacity.
const PREALLOCATED: usize = 2048;

/// A queue that drops and counts what does not fit.
///
/// The receiver never blocks on the channel, whose wake-up path takes a lock; it waits on a
/// [`Bell`], which senders ring.
pub(crate) struct Mailbox<T> {
    sender: Sender<T>,
    receiver: Receiver<T>,
    capacity: usize,
    dropped: AtomicU64,
}

impl<T> Mailbox<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        let small = capacity <= PREALLOCATED;
        let (sender, receiver) = if small { bounded(capacity + GAP) } else { unbounded() };
        Self { sender, receiver, capacity, dropped: AtomicU64::new(0) }
    }

    /// Queues the item unless that would leave fewer than `reserve` free places.
    pub(crate) fn put(&self, item: T, reserve: usize) {
        if self.sender.len() + reserve >= self.capacity || self.sender.try_send(item).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn post(&self, item: T, bell: &Bell) {
        self.put(item, 0);
        bell.ring();
    }

    pub(crate) fn take(&self) -> Option<T> {
        self.receiver.try_recv().ok()
    }

    /// How many items were turned away since the last call.
    pub(crate) fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Relaxed)
    }
}
