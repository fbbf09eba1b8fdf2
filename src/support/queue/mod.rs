//! Queues that a real-time thread can fill without waiting for a slower one.

pub mod backlog;
pub mod cursor;
pub mod event_feed;
pub mod mailbox;
pub mod notifier;

/// What a mailbox is made of. `tests/models` compiles it again, on loom's.
mod parts {
    pub(super) use crate::{os::bell::Bell, thread::lock};
    pub(super) use crossbeam_channel::{Receiver, Sender, bounded};
    pub(super) use std::sync::Mutex;
    pub(super) use std::sync::atomic::{AtomicU64, AtomicUsize};
    pub(super) use std::thread::sleep;

    /// A larger mailbox takes the rest of its memory as it fills.
    pub(super) const MAX_SLOTS: usize = 2048;
}

#[cfg(test)]
mod tests {
    use super::mailbox::Mailbox;
    use super::parts::MAX_SLOTS;

    #[test]
    fn a_mailbox_of_any_size_holds_exactly_its_capacity_in_order() {
        for capacity in [1, MAX_SLOTS, MAX_SLOTS + 1, 10 * MAX_SLOTS] {
            let mailbox = Mailbox::new(capacity);
            for _ in 0..2 {
                (0..capacity + 3)
                    .for_each(|item| assert_eq!(mailbox.put(item, 0), item < capacity));
                assert!(std::iter::from_fn(|| mailbox.take()).eq(0..capacity));
                assert_eq!(mailbox.take_dropped(), 3);
            }
        }
    }

    #[test]
    fn the_items_of_each_of_many_senders_arrive_once_and_in_order() {
        const EACH: usize = 20_000;
        let mailbox = &Mailbox::new(4 * EACH);
        let mut next = [0; 4];
        std::thread::scope(|scope| {
            for sender in 0..4 {
                scope.spawn(move || (0..EACH).all(|item| mailbox.put([sender, item], 0)));
            }
            while next != [EACH; 4] {
                let Some([sender, item]) = mailbox.take() else { continue };
                assert_eq!(item, next[sender]);
                next[sender] += 1;
            }
        });
    }
}
