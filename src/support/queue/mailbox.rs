//! A bounded queue on which no thread ever spins.
//!
//! A crossbeam channel spins for a thread that is halfway through an operation. If that thread has
//! been pre-empted by the real-time thread that spins, it never finishes. So a mailbox keeps clear
//! of each such place:
//!
//! - A receiver spins for an item that is still being sent. It asks only for finished ones.
//! - A sender spins for a slot that is still being read. It reserves a free one first.
//! - On an unbounded channel, a sender spins for another that is adding a block. The channel is
//!   always bounded, and a large mailbox keeps the rest beside it.
//! - A blocked receiver is woken under a lock. It waits on a [`Bell`], which senders ring.

use super::parts::{AtomicU64, AtomicUsize, Bell, MAX_SLOTS, Mutex, Receiver, Sender};
use super::parts::{bounded, lock, sleep};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// One finished send in `Mailbox::sends`. Sends under way are counted in the bits below.
const FINISHED: u64 = 1 << 20;

/// A queue with one receiver, that drops and counts what does not fit.
pub struct Mailbox<T> {
    sender: Sender<T>,
    receiver: Receiver<T>,
    capacity: usize,
    /// Items in the channel and in the overflow.
    length: AtomicUsize,
    /// Slots of the channel that are reserved, full or still being read.
    slots_in_use: AtomicUsize,
    /// Items older than those in the channel. Only its holder reads the channel, and senders only
    /// try it.
    overflow: Mutex<Overflow<T>>,
    dropped: AtomicU64,
    sends: AtomicU64,
    /// How many items had been sent when last no send was under way.
    ready: AtomicU64,
}

/// What has been read from the channel.
struct Overflow<T> {
    /// Not yet taken, oldest first. No batch is empty.
    batches: VecDeque<VecDeque<T>>,
    read: u64,
}

/// Adds one to a count that is under `limit`.
fn count_in(count: &AtomicUsize, limit: usize) -> bool {
    count.fetch_update(SeqCst, SeqCst, |count| (count < limit).then_some(count + 1)).is_ok()
}

impl<T> Mailbox<T> {
    pub fn new(capacity: usize) -> Self {
        let (sender, receiver) = bounded(capacity.min(MAX_SLOTS));
        let [length, slots_in_use] = Default::default();
        let [dropped, sends, ready] = Default::default();
        let overflow = Mutex::new(Overflow { batches: VecDeque::new(), read: 0 });
        Self { sender, receiver, capacity, length, slots_in_use, overflow, dropped, sends, ready }
    }

    /// Queues the item unless that would leave fewer than `reserve` free slots. False if it was
    /// dropped.
    pub fn put(&self, item: T, reserve: usize) -> bool {
        self.put_after(item, reserve, || ())
    }

    /// The same. It runs `first` once the item has a slot, and before the receiver can take it.
    pub fn put_after(&self, item: T, reserve: usize, first: impl FnOnce()) -> bool {
        if !count_in(&self.length, self.capacity.saturating_sub(reserve)) {
            self.dropped.fetch_add(1, Relaxed);
            return false;
        }
        first();
        self.reserve_slot();
        // It has a slot, and the receiver lives as long as the sender.
        self.count_send(|| drop(self.sender.try_send(item)));
        true
    }

    fn reserve_slot(&self) {
        loop {
            if self.capacity > MAX_SLOTS && self.slots_in_use.load(SeqCst) >= MAX_SLOTS / 2 {
                self.empty_channel();
            }
            if count_in(&self.slots_in_use, MAX_SLOTS) {
                return;
            }
            // Over a thousand items have piled up behind a pre-empted thread. This lets it run.
            sleep(Duration::from_micros(100));
        }
    }

    /// Moves what is ready to the overflow, unless another thread has that.
    fn empty_channel(&self) {
        let Ok(mut overflow) = self.overflow.try_lock() else { return };
        let ready = std::iter::from_fn(|| self.read_channel(&mut overflow));
        let batch: VecDeque<_> = ready.take(MAX_SLOTS).collect();
        if !batch.is_empty() {
            overflow.batches.push_back(batch);
        }
    }

    fn count_send(&self, send: impl FnOnce()) {
        self.sends.fetch_add(1, SeqCst);
        send();
        let sends = self.sends.fetch_add(FINISHED - 1, SeqCst) + (FINISHED - 1);
        if sends.is_multiple_of(FINISHED) {
            self.ready.fetch_max(sends / FINISHED, SeqCst);
        }
    }

    fn read_channel(&self, overflow: &mut Overflow<T>) -> Option<T> {
        if overflow.read == self.ready.load(SeqCst) {
            return None;
        }
        let item = self.receiver.try_recv().ok()?;
        overflow.read += 1;
        self.slots_in_use.fetch_sub(1, SeqCst);
        Some(item)
    }

    pub fn post(&self, item: T, bell: &Bell) {
        self.put(item, 0);
        bell.ring();
    }

    /// For the one receiver. Items that are held back now are ready when the last sender rings.
    pub fn take(&self) -> Option<T> {
        let mut overflow = lock(&self.overflow);
        let item = match overflow.batches.front_mut() {
            Some(oldest) if oldest.len() > 1 => oldest.pop_front(),
            Some(_) => overflow.batches.pop_front()?.pop_front(),
            None => self.read_channel(&mut overflow),
        }?;
        self.length.fetch_sub(1, SeqCst);
        Some(item)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.length.load(SeqCst) == 0
    }

    /// How many items were turned away since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.dropped.swap(0, Relaxed)
    }
}
