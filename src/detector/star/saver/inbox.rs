//! What the timing threads share with the saver. None of it waits.

use super::ledger::{Change, Presence};
use crate::eventlog::{Event, name};
use crate::star::table::{Subject, WorkerEvent, run_name};
use kvnode_support::disk::wait::DiskWait;
use kvnode_support::os::bell::Bell;
use kvnode_support::os::clock::{Nanos, SECOND, Stamp};
use kvnode_support::queue::mailbox::Mailbox;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

/// Past these, the saver catches up from a listing.
pub(super) const QUEUED_CHANGES: usize = 100_000;
pub(super) const HUNG_AFTER: Nanos = 2 * SECOND;
/// A change, and the run that it has given up if it has.
pub(super) struct Posting {
    pub change: Change,
    pub dismissed_run: Option<Arc<str>>,
    pub at_ms: u64,
}

/// The table's changes on their way to the saver, and a watch on its disk.
pub(crate) struct SaverInbox {
    pub(super) folder: PathBuf,
    pub(super) changes: Mailbox<Posting>,
    pub(super) wake: Bell,
    pub(super) stopping: AtomicBool,
    unflushed: AtomicBool,
    disk_wait: DiskWait,
    /// Whether the saver's present wait has been warned of.
    is_warned_of: AtomicBool,
}

impl SaverInbox {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            changes: Mailbox::new(QUEUED_CHANGES),
            wake: Bell::new(),
            stopping: false.into(),
            unflushed: false.into(),
            disk_wait: DiskWait::default(),
            is_warned_of: false.into(),
        }
    }

    /// Queues the change that the event stands for, if any; `flush` gets it saved.
    pub(crate) fn record(&self, at: Stamp, worker: Subject, happened: &WorkerEvent) {
        use WorkerEvent::*;
        let to = match *happened {
            Heartbeat | TagsChanged | SlowInterval { .. } => return,
            Registered { generation } => Presence::Here { generation },
            StatedGeneration { generation } | Restarted { to: generation, .. } => {
                Presence::Here { generation: Some(generation) }
            }
            Left | Expired(_) | Crashed { .. } => Presence::Gone,
        };
        let dismissed_run = match *happened {
            Restarted { from, .. } => Some(run_name(worker.id, Some(from))),
            Expired(_) | Crashed { .. } => Some(run_name(worker.id, worker.generation)),
            _ => None,
        };
        let change = Change { id: worker.id.clone(), to, has_verdict: dismissed_run.is_some() };
        self.changes.put(Posting { change, dismissed_run, at_ms: at.wall_ms }, 0);
        self.unflushed.store(true, SeqCst);
    }

    pub(crate) fn flush(&self) {
        if self.unflushed.swap(false, SeqCst) {
            self.wake.ring();
        }
    }

    /// Runs work that may hang. The flag says whether it was warned of meanwhile.
    pub(super) fn on_disk<T>(&self, work: impl FnOnce() -> T, warned: &mut bool) -> T {
        let result = self.disk_wait.during(work);
        *warned |= self.is_warned_of.swap(false, SeqCst);
        result
    }

    pub(super) fn is_on_disk(&self) -> bool {
        self.disk_wait.so_far() > 0
    }

    /// The warning that a hung saver cannot give itself, once for each wait.
    pub(crate) fn newly_hung(&self, at: Stamp) -> Option<Event> {
        let is_news =
            self.disk_wait.so_far() >= HUNG_AFTER && !self.is_warned_of.swap(true, SeqCst);
        is_news.then(|| self.failure(at, "the disk does not answer"))
    }

    pub(super) fn failure(&self, at: Stamp, why: impl std::fmt::Display) -> Event {
        Event::new(name::STORAGE_FAILED, at).notice(format!(
            "cannot save the workers in {}: {why}. Detection goes on, but a restart now could lose \
             or repeat a death",
            self.folder.display()
        ))
    }
}
