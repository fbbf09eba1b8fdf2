//! How other threads reach the store.

use super::feed::{Feed, KeyChange};
use super::job::{CommitJob, Receipt};
use super::waiters::Waiters;
use crate::runtime::storage::reader::DiskReader;
use crate::runtime::storage::volume::FileSize;
use crate::runtime::storage::{HUNG_AFTER, hung_disk};
use crossbeam_channel::{Receiver, Sender, bounded};
use kvnode_protocol::error::StoreError;
use kvnode_protocol::replication::storage::StorageRead;
use kvnode_protocol::replication::{
    CATCH_UP_TIMEOUT, HandoverOutcome, ROUND_TIMEOUT, Replica, ReplicaContext, ReplicaCounters,
    ReplicaMessage, Ticket, Version, WriteOutcome, WriteRequest, rows,
};
use kvnode_protocol::uid::Uid;
use kvnode_support::disk::wait::DiskWait;
use kvnode_support::os::clock::{Nanos, SECOND};
use kvnode_support::thread::lock;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const QUEUED_JOBS: usize = 4096;
const INTERRUPTED: &str = "the disk has failed or hangs, or the node is busy or stopping";

/// How long the disk is waited for. Tests shorten it.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    /// After this the member is not ready, and refuses new writes at once.
    pub hung_after: Nanos,
    /// After this a write that is waiting gets an error.
    pub write_timeout: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self { hung_after: HUNG_AFTER, write_timeout: Duration::from_secs(8) }
    }
}

/// The disk, as the committer last saw it.
#[derive(Clone, Default)]
pub(crate) struct DiskStatus {
    pub size: FileSize,
    pub free_bytes: u64,
    /// Space is running out, or a write has lately found none.
    pub is_short: bool,
    /// Why it takes no writes, unless that is only for lack of space.
    pub failure: Option<String>,
    /// How often a write to it has failed.
    pub failures: u64,
}

/// The replica's figures, as of its last commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gauges {
    pub ready: bool,
    pub whole: bool,
    pub keys: u64,
    pub tombstones: u64,
    pub counters: ReplicaCounters,
    pub handover: Option<HandoverOutcome>,
}

/// What the committer and its handles share.
struct StoreShared {
    reader: DiskReader,
    feed: Feed,
    patience: Patience,
    gauges: Mutex<Gauges>,
    disk_status: Mutex<DiskStatus>,
    disk_wait: DiskWait,
    writes: Waiters<WriteOutcome>,
    catch_ups: Waiters<Result<(), StoreError>>,
    commits: AtomicU64,
    stopping: AtomicBool,
}

/// A handle on the committer. Reads run on the caller's thread and see the last commit; every
/// change goes through `commit`.
#[derive(Clone)]
pub(crate) struct StoreHandle {
    jobs: Sender<CommitJob>,
    shared: Arc<StoreShared>,
}

impl StoreHandle {
    /// A handle, and the queue that it feeds.
    pub(super) fn new(
        reader: DiskReader,
        feed: Feed,
        patience: Patience,
    ) -> (Self, Receiver<CommitJob>) {
        let (jobs, queue) = bounded(QUEUED_JOBS);
        let shared = StoreShared {
            reader,
            feed,
            patience,
            gauges: Mutex::default(),
            disk_status: Mutex::default(),
            disk_wait: DiskWait::default(),
            writes: Waiters::new(),
            catch_ups: Waiters::new(),
            commits: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
        };
        (Self { jobs, shared: Arc::new(shared) }, queue)
    }

    /// Runs `work` in the next transaction, and returns its result once that is on disk. `bytes` is
    /// about how much it may add to the store. Every error but `OutcomeUnknown` means that it
    /// changed nothing.
    pub(crate) fn commit<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.enqueue(bytes, work)?.wait(self.shared.patience.write_timeout)
    }

    pub(super) fn enqueue<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T> + Send + 'static,
    ) -> Result<Receipt<T>, StoreError> {
        if let Some(why) = self.hang() {
            return Err(StoreError::Unavailable(format!("not written: {why}")));
        }
        let (job, receipt) = CommitJob::new(bytes, work);
        self.jobs.try_send(job).map_err(|_| {
            StoreError::Unavailable("too many writes are waiting, or the node is stopping".into())
        })?;
        Ok(receipt)
    }

    /// Commits a client's write. If it has a condition, this waits for the council too.
    pub(crate) fn write(&self, request: WriteRequest) -> Result<WriteOutcome, StoreError> {
        let bytes = request.value.as_ref().map_or(0, |value| 256 + request.key.len() + value.len());
        let shared = self.shared.clone();
        let (outcome, later) = self.commit(bytes, move |replica, context| {
            Ok(match replica.write(context, request)? {
                WriteOutcome::Pending(ticket) => (None, Some(shared.writes.add(ticket))),
                outcome => (Some(outcome), None),
            })
        })?;
        let patience = Duration::from_nanos(ROUND_TIMEOUT + SECOND / 2);
        match outcome.or_else(|| later?.recv_timeout(patience).ok()) {
            Some(WriteOutcome::Failed(error)) => Err(error),
            Some(outcome) => Ok(outcome),
            None => Err(StoreError::OutcomeUnknown(format!("outcome unknown: {INTERRUPTED}"))),
        }
    }

    /// Returns once this node has every write that any member had acknowledged before the call.
    pub(crate) fn catch_up(&self) -> Result<(), StoreError> {
        let shared = self.shared.clone();
        let later = self.commit(0, move |replica, _| Ok(shared.catch_ups.add(replica.catch_up())));
        // It may first have to wait for one that is under way.
        let patience = Duration::from_nanos(2 * CATCH_UP_TIMEOUT + SECOND);
        let outcome = later.ok().and_then(|later| later.recv_timeout(patience).ok());
        outcome.unwrap_or(Err(StoreError::Unavailable(format!("cannot catch up: {INTERRUPTED}"))))
    }

    pub(super) fn end_write(&self, ticket: Ticket, outcome: &WriteOutcome) {
        self.shared.writes.wake(ticket, outcome);
    }

    pub(super) fn end_catch_up(&self, ticket: Ticket, outcome: &Result<(), StoreError>) {
        self.shared.catch_ups.wake(ticket, outcome);
    }

    /// Tickets end with the replica that gave them.
    pub(super) fn dismiss_waiters(&self) {
        self.shared.writes.dismiss();
        self.shared.catch_ups.dismiss();
    }

    /// Gives the replica a peer's message, and returns its reply. `None` also if the commit failed.
    pub(crate) fn receive(&self, from: Uid, message: ReplicaMessage) -> Option<ReplicaMessage> {
        let bytes = message.bytes();
        self.commit(bytes, move |replica, context| replica.receive(context, from, message)).ok()?
    }

    pub(crate) fn read<T>(
        &self,
        work: impl Fn(&dyn StorageRead) -> io::Result<T>,
    ) -> io::Result<T> {
        self.shared.reader.read(work)
    }

    /// The current version of a key, unless that is a delete.
    pub(crate) fn get(&self, key: &str) -> Result<Option<Version>, StoreError> {
        let current = self.read(|disk| rows::current(disk, false, key)).map_err(StoreError::of)?;
        Ok(current.filter(|version| version.value().is_some()))
    }

    /// What a change stored. `None` for a delete, and for a put that is no longer kept anywhere.
    pub(crate) fn value_of(&self, change: &KeyChange) -> io::Result<Option<Arc<str>>> {
        if change.deleted || change.value.is_some() {
            return Ok(change.value.clone());
        }
        let versions = self.read(|disk| rows::versions(disk, false, &change.key))?;
        let same = versions.iter().find(|version| version.uuid == change.uuid);
        Ok(same.and_then(|version| version.value().cloned()))
    }

    pub(crate) fn feed(&self) -> &Feed {
        &self.shared.feed
    }

    pub(crate) fn gauges(&self) -> Gauges {
        *lock(&self.shared.gauges)
    }

    /// How many transactions have written to the disk.
    pub(crate) fn commits(&self) -> u64 {
        self.shared.commits.load(Relaxed)
    }

    pub(crate) fn disk_status(&self) -> DiskStatus {
        lock(&self.shared.disk_status).clone()
    }

    pub(crate) fn disk_wait(&self) -> &DiskWait {
        &self.shared.disk_wait
    }

    /// Why the disk takes no writes, unless that is only for lack of space.
    pub(crate) fn disk_trouble(&self) -> Option<String> {
        self.hang().or_else(|| self.disk_status().failure)
    }

    fn hang(&self) -> Option<String> {
        let waited = self.shared.disk_wait.so_far();
        (waited >= self.shared.patience.hung_after).then(|| hung_disk(waited))
    }

    /// Ends every wait on the feed, and then the committer's thread.
    pub(crate) fn stop(&self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.feed.close();
        self.wake();
    }

    /// Starts a transaction, and does not wait for it.
    pub(crate) fn wake(&self) {
        let (wake_up, _) = CommitJob::new(0, |_, _| Ok(()));
        let _ = self.jobs.try_send(wake_up);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.shared.stopping.load(SeqCst)
    }

    pub(super) fn count_commit(&self) {
        self.shared.commits.fetch_add(1, Relaxed);
    }

    pub(super) fn publish_gauges(&self, replica: &Replica) {
        let (state, counters) = (replica.state(), &replica.counters());
        *lock(&self.shared.gauges) = Gauges {
            ready: state.ready,
            whole: state.is_whole(),
            keys: state.keys,
            tombstones: state.tombstones,
            counters: *counters,
            handover: replica.handover_outcome(),
        };
    }

    pub(super) fn publish_disk_status(&self, status: DiskStatus) {
        *lock(&self.shared.disk_status) = status;
    }
}
