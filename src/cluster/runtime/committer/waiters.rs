//! The threads that wait for something that takes the replica several transactions.

use crossbeam_channel::{Receiver, Sender, bounded};
use kvnode_protocol::replication::Ticket;
use kvnode_support::thread::lock;
use std::collections::HashMap;
use std::sync::Mutex;

/// Who waits for each ticket's outcome, a `T`.
pub(super) struct Waiters<T>(Mutex<HashMap<Ticket, Vec<Sender<T>>>>);

impl<T: Clone> Waiters<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    /// Call it in the transaction that gave the ticket, so that the outcome cannot come first.
    pub(super) fn add(&self, ticket: Ticket) -> Receiver<T> {
        let (sender, receiver) = bounded(1);
        lock(&self.0).entry(ticket).or_default().push(sender);
        receiver
    }

    pub(super) fn wake(&self, ticket: Ticket, outcome: &T) {
        for waiter in lock(&self.0).remove(&ticket).into_iter().flatten() {
            let _ = waiter.send(outcome.clone());
        }
    }

    /// Ends every wait with no outcome.
    pub(super) fn dismiss(&self) {
        lock(&self.0).clear();
    }
}
