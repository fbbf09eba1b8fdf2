//! Runs slow or untrusted reactions on a thread of their own, in order.

use super::mailbox::Mailbox;
use crate::os::bell::Bell;
use crate::terminal::warn;
use crate::thread::{self, Delivery};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// What a notifier and its thread share.
struct NotifierState<T> {
    queue: Mailbox<T>,
    wake: Bell,
    pending: AtomicBool,
    closed: AtomicBool,
}

/// A queue with a thread that handles each item. Pushing never waits.
///
/// When it is dropped, the thread finishes what is queued and ends. Nobody waits for it, so a
/// reaction that hangs, or that drops its own owner, holds nothing up.
pub struct Notifier<T>(Arc<NotifierState<T>>);

impl<T: Send + 'static> Notifier<T> {
    pub fn start(
        capacity: usize,
        delivery: Delivery,
        mut react: impl FnMut(T) + Send + 'static,
    ) -> io::Result<Self> {
        let queue = Mailbox::new(capacity);
        let shared = Arc::new(NotifierState {
            queue,
            wake: Bell::new(),
            pending: false.into(),
            closed: false.into(),
        });
        let notifier = Self(shared.clone());
        thread::consumer("notifier", delivery, move || {
            loop {
                let closed = shared.closed.load(SeqCst);
                while let Some(item) = shared.queue.take() {
                    // The panic hook has already told the user.
                    let _ = catch_unwind(AssertUnwindSafe(|| react(item)));
                    match shared.queue.take_dropped() {
                        0 => {}
                        lost => warn(format!(
                            "{lost} notifications were dropped: the handler is too slow"
                        )),
                    }
                }
                if closed {
                    return;
                }
                shared.wake.wait();
            }
        })?;
        Ok(notifier)
    }

    /// Queues an item; `flush` gets it handled. False if there was no room.
    pub fn push(&self, item: T) -> bool {
        let queued = self.0.queue.put(item, 0);
        self.0.pending.store(true, SeqCst);
        queued
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.0.queue.is_empty()
    }

    /// Cheap when nothing was queued.
    pub fn flush(&self) {
        if self.0.pending.swap(false, SeqCst) {
            self.0.wake.ring();
        }
    }
}

impl<T> Drop for Notifier<T> {
    fn drop(&mut self) {
        self.0.closed.store(true, SeqCst);
        self.0.wake.ring();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crossbeam_channel::{bounded, unbounded};

    #[test]
    fn behind_a_hung_reaction_the_queue_refuses_what_is_past_its_capacity_and_keeps_the_rest() {
        let (reacting, reactions) = unbounded();
        let (release, released) = bounded::<()>(0);
        let react = move |item: usize| {
            reacting.send(item).unwrap();
            let _ = released.recv();
        };
        let notifier = Notifier::start(4096, Delivery::Background, react).unwrap();
        notifier.push(0);
        notifier.flush();
        assert_eq!(reactions.recv(), Ok(0));
        let queued: Vec<_> = (1..10_000).filter(|&item| notifier.push(item)).collect();
        assert_eq!(queued, Vec::from_iter(1..=4096));
        drop((release, notifier));
        assert_eq!(Vec::from_iter(reactions), queued);
    }
}
