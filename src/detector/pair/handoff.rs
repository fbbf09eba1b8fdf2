//! The atomics through which the reader and the checker tell each other things.

use super::{AtomicBool, AtomicU64};
use crate::detect::LastHeartbeat;
use kvnode_support::os::clock::Nanos;
use std::sync::atomic::Ordering::SeqCst;

/// The last ack, the dead flag, and how far the reader has got. One thread at a time plays each side.
pub(super) struct Handoff {
    last_ack: AtomicU64,
    deadline: AtomicU64,
    dead: AtomicBool,
    /// Bytes that the reader has dealt with, over all connections.
    handled: AtomicU64,
    /// Whether a verdict waits for the reader.
    awaited: AtomicBool,
}

impl Handoff {
    pub(super) fn new(start: LastHeartbeat) -> Self {
        let [last_ack, deadline, handled] = [start.at, start.deadline, 0].map(AtomicU64::new);
        let [dead, awaited] = [false; 2].map(AtomicBool::new);
        Self { last_ack, deadline, dead, handled, awaited }
    }

    /// Read in the opposite order to `store_ack`, so the deadline is never older than the ack.
    pub(super) fn last_ack(&self) -> LastHeartbeat {
        LastHeartbeat { at: self.last_ack.load(SeqCst), deadline: self.deadline.load(SeqCst) }
    }

    pub(super) fn is_dead(&self) -> bool {
        self.dead.load(SeqCst)
    }

    /// For the reader. True if it must wake the checker.
    #[must_use]
    pub(super) fn store_ack(&self, ack: LastHeartbeat) -> bool {
        let replaced = self.deadline.swap(ack.deadline, SeqCst);
        self.last_ack.store(ack.at, SeqCst);
        ack.deadline < replaced || self.is_dead()
    }

    /// For the reader, once the acks in so many bytes are stored. `remove` makes them no longer count as
    /// unread. True if it must wake the checker.
    #[must_use]
    pub(super) fn release(&self, bytes: u64, remove: impl FnOnce()) -> bool {
        // Raised first, so that a checker's goal is never too low.
        self.handled.fetch_add(bytes, SeqCst);
        remove();
        self.awaited.swap(false, SeqCst)
    }

    /// For the checker, which has judged by the ack at `judged_by`. True if it must check again: the
    /// reader wakes it for a newer ack only after it has seen the flag.
    #[must_use]
    pub(super) fn set_dead(&self, dead: bool, judged_by: Nanos) -> bool {
        self.dead.store(dead, SeqCst);
        self.last_ack().at != judged_by
    }

    /// For the checker. It hands the last ack to `is_overdue`, and returns false if a verdict must wait
    /// for bytes that are `unread`. The reader then wakes the checker as it goes on.
    ///
    /// `wait` remembers how many had arrived when the peer was first found overdue, so that a peer which
    /// never stops sending garbage is still declared.
    pub(super) fn take_acks(
        &self,
        wait: &mut Option<ReadGoal>,
        unread: impl Fn() -> u64,
        mut is_overdue: impl FnMut(LastHeartbeat) -> bool,
    ) -> bool {
        loop {
            let ack = self.last_ack();
            // A reader that was held up may have found an old ack, with newer ones behind it.
            *wait = wait.filter(|goal| goal.ack_at == ack.at);
            let overdue = is_overdue(ack);
            if overdue && !self.has_caught_up(wait, ack.at, &unread) {
                return false;
            }
            // The reader may have stored an ack just before it caught up.
            if !overdue || self.last_ack() == ack {
                *wait = None;
                return true;
            }
        }
    }

    fn has_caught_up(
        &self,
        wait: &mut Option<ReadGoal>,
        ack_at: Nanos,
        unread: impl Fn() -> u64,
    ) -> bool {
        // Set first, or the reader could finish unnoticed between the look and the flag.
        self.awaited.store(true, SeqCst);
        let unread = unread();
        let handled = self.handled.load(SeqCst);
        let goal = ReadGoal { ack_at, handled: handled + unread };
        let caught_up = unread == 0 || handled >= wait.get_or_insert(goal).handled;
        if caught_up {
            self.awaited.store(false, SeqCst);
        }
        caught_up
    }
}

/// How far the reader must get before the silence after one ack is a death.
#[derive(Clone, Copy)]
pub(super) struct ReadGoal {
    ack_at: Nanos,
    handled: u64,
}
