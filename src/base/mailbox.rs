//! A bounded queue that a timing thread can post to without ever waiting.

use crate::os::bell::Bell;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

/// A sender to a nearly full crossbeam channel can spin on a slot that a pre-empted receiver
/// holds. These slots stay empty so that it never comes to that.
const GAP: usize = 64;
/// A larger mailbox takes its memory as it fills; `put` still holds it to its capacity.
const PREALLOCATED: usize = 2048;
/// One finished send in `Mailbox::sends`. Sends under way are counted in the bits below.
const FINISHED: u64 = 1 << 20;

/// A queue that drops and counts what does not fit.
///
/// The receiver never blocks on the channel, whose wake-up path takes a lock; it waits on a
/// [`Bell`], which senders ring. Nor does it ask the channel for an item that is still being sent. The
/// channel would spin for it, and a real-time receiver would keep the sender from ever finishing.
pub(crate) struct Mailbox<T> {
    sender: Sender<T>,
    receiver: Receiver<T>,
    capacity: usize,
    dropped: AtomicU64,
    sends: AtomicU64,
    /// How many items had been sent when last no send was under way.
    ready: AtomicU64,
    taken: AtomicU64,
}

impl<T> Mailbox<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        let small = capacity <= PREALLOCATED;
        let (sender, receiver) = if small { bounded(capacity + GAP) } else { unbounded() };
        let [dropped, sends, ready, taken] = Default::default();
        Self { sender, receiver, capacity, dropped, sends, ready, taken }
    }

    /// Queues the item unless that would leave fewer than `reserve` free places.
    pub(crate) fn put(&self, item: T, reserve: usize) {
        if self.sender.len() + reserve >= self.capacity
            || !self.send(|| self.sender.try_send(item).is_ok())
        {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Keeps count around one attempt to send.
    fn send(&self, attempt: impl FnOnce() -> bool) -> bool {
        self.sends.fetch_add(1, SeqCst);
        let sent = attempt();
        let sends = if sent {
            self.sends.fetch_add(FINISHED - 1, SeqCst) + (FINISHED - 1)
        } else {
            self.sends.fetch_sub(1, SeqCst) - 1
        };
        if sends.is_multiple_of(FINISHED) {
            self.ready.fetch_max(sends / FINISHED, SeqCst);
        }
        sent
    }

    pub(crate) fn post(&self, item: T, bell: &Bell) {
        self.put(item, 0);
        bell.ring();
    }

    /// For the one receiver. Items that are held back now are ready when the last sender rings.
    pub(crate) fn take(&self) -> Option<T> {
        if self.taken.load(Relaxed) == self.ready.load(SeqCst) {
            return None;
        }
        self.taken.fetch_add(1, Relaxed);
        self.receiver.try_recv().ok()
    }

    /// How many items were turned away since the last call.
    pub(crate) fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_receiver_gets_what_came_before_a_stalled_send_and_the_rest_after_it() {
        let mailbox = Mailbox::new(8);
        mailbox.put("before", 0);
        mailbox.send(|| {
            mailbox.sender.try_send("stalled").unwrap();
            mailbox.put("behind", 0);
            assert_eq!([mailbox.take(), mailbox.take()], [Some("before"), None]);
            true
        });
        let rest: Vec<_> = std::iter::from_fn(|| mailbox.take()).collect();
        assert_eq!(rest, ["stalled", "behind"]);
    }
}
