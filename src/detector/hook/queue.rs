//! What the timing threads, the runner and the outbox share. Nothing here waits.

use super::job::{Job, Process};
use crate::eventlog::{Event, Identity};
use kvnode_support::os::bell::Bell;
use kvnode_support::queue::backlog::Backlog;
use kvnode_support::queue::mailbox::Mailbox;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const QUEUED_COMMANDS: usize = 100_000;

/// A command as a timing thread queues it, which renders nothing.
#[derive(Clone)]
pub(super) struct Queued {
    /// Counts from 0 in each run.
    number: u64,
    event: Event,
}

/// What the outbox is told. A command is named by its key.
pub(super) enum Posting {
    Owed(Queued),
    Started(Arc<str>, Process),
    Ended(Arc<str>),
}

/// The commands on their way to the runner and to the outbox.
pub(super) struct CommandQueue {
    identity: Identity,
    queued: AtomicU64,
    dropped: AtomicU64,
    /// What the outbox adds to a number, to come after the commands of earlier runs.
    pub first_key: AtomicU64,
    pub to_run: Mailbox<Queued>,
    pub to_keep: Mailbox<Posting>,
    /// Counts the `Owed` among those. `None` for a node with no folder.
    pub unsaved: Option<Arc<Backlog>>,
    unflushed: AtomicBool,
    pub runner_bell: Bell,
    pub outbox_bell: Bell,
    pub is_stopping: AtomicBool,
    pub is_outbox_closing: AtomicBool,
}

impl CommandQueue {
    pub(super) fn new(identity: Identity, unsaved: Option<Arc<Backlog>>) -> Self {
        let [queued, dropped, first_key] = Default::default();
        let [unflushed, is_stopping, is_outbox_closing] = Default::default();
        Self {
            identity,
            queued,
            dropped,
            first_key,
            to_run: Mailbox::new(QUEUED_COMMANDS),
            to_keep: Mailbox::new(3 * QUEUED_COMMANDS),
            unsaved,
            unflushed,
            runner_bell: Bell::new(),
            outbox_bell: Bell::new(),
            is_stopping,
            is_outbox_closing,
        }
    }

    /// `flush` gets it run.
    pub(super) fn push(&self, event: Event) {
        let queued = Queued { number: self.queued.fetch_add(1, SeqCst), event };
        let kept = self.unsaved.as_ref().map(|unsaved| (unsaved, Posting::Owed(queued.clone())));
        // The outbox hears of a command before it can hear of its end.
        let keep = || {
            if let Some((unsaved, posting)) = kept {
                self.to_keep.put_after(posting, 0, || unsaved.enter());
            }
        };
        if !self.to_run.put_after(queued, 0, keep) {
            self.dropped.fetch_add(1, SeqCst);
        }
        self.unflushed.store(true, SeqCst);
    }

    pub(super) fn flush(&self) {
        if self.unflushed.swap(false, SeqCst) {
            self.runner_bell.ring();
            self.outbox_bell.ring();
        }
    }

    pub(super) fn job(&self, Queued { number, event }: &Queued) -> Job {
        Job::new(self.first_key.load(SeqCst) + number, event, &self.identity)
    }

    pub(super) fn tell_outbox(&self, posting: Posting) {
        if self.unsaved.is_some() {
            self.to_keep.post(posting, &self.outbox_bell);
        }
    }

    pub(super) fn dropped(&self) -> u64 {
        self.dropped.load(SeqCst)
    }

    pub(super) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.runner_bell.ring();
    }

    /// For the runner.
    pub(super) fn await_stop(&self) {
        while !self.is_stopping.load(SeqCst) {
            self.runner_bell.wait();
        }
    }

    pub(super) fn close_outbox(&self) {
        self.is_outbox_closing.store(true, SeqCst);
        self.outbox_bell.ring();
    }
}
