//! How other threads reach the store.

use super::feed::Feed;
use crate::base::thread::lock;
use crate::cluster::protocol::error::StoreError;
use crate::cluster::protocol::replication::storage::StorageRead;
use crate::cluster::protocol::replication::{
    Replica, ReplicaContext, ReplicaCounters, ReplicaMessage, Version, rows,
};
use crate::cluster::protocol::uid::Uid;
use crate::cluster::runtime::storage::disk::Disk;
use crossbeam_channel::{Receiver, Sender, bounded};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

const QUEUED_JOBS: usize = 4096;

/// Wakes a caller once the transaction is on disk. If the transaction fails, it is dropped unrun.
pub(super) type CommitReply = Box<dyn FnOnce()>;
/// A caller's work on the replica.
type CommitWork =
    Box<dyn FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<CommitReply> + Send>;

/// One item in the committer's queue.
pub(super) struct CommitJob {
    /// About how much it may add to the store.
    pub bytes: usize,
    pub work: CommitWork,
}

/// The replica's figures, as of its last commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gauges {
    pub ready: bool,
    pub whole: bool,
    pub keys: u64,
    pub tombstones: u64,
    pub counters: ReplicaCounters,
}

/// What the committer and its handles share.
struct StoreShared {
    disk: Arc<Disk>,
    feed: Feed,
    gauges: Mutex<Gauges>,
    /// Why writes are failing, for the callers whose jobs are dropped.
    error: Mutex<Option<StoreError>>,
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
    pub(super) fn new(disk: Arc<Disk>, feed: Feed) -> (Self, Receiver<CommitJob>) {
        let (jobs, queue) = bounded(QUEUED_JOBS);
        let shared = StoreShared {
            disk,
            feed,
            gauges: Mutex::default(),
            error: Mutex::default(),
            commits: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
        };
        (Self { jobs, shared: Arc::new(shared) }, queue)
    }

    /// Runs `work` in the next transaction, and returns its result once that is on disk. `bytes` is
    /// about how much it may add to the store.
    pub(crate) fn commit<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> io::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (sender, result) = bounded(1);
        let work: CommitWork = Box::new(move |replica, context| {
            let result = work(replica, context)?;
            Ok(Box::new(move || drop(sender.send(result))))
        });
        self.jobs.try_send(CommitJob { bytes, work }).map_err(|_| {
            StoreError::Unavailable("too many writes are waiting, or the node is stopping".into())
        })?;
        result.recv().map_err(|_| {
            let error = lock(&self.shared.error).clone();
            error.unwrap_or(StoreError::Unavailable("the node is stopping".into()))
        })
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
        self.shared.disk.read(work)
    }

    /// The current version of a key, unless that is a delete.
    pub(crate) fn get(&self, key: &str) -> Result<Option<Version>, StoreError> {
        let current = self.read(|disk| rows::current(disk, false, key)).map_err(StoreError::of)?;
        Ok(current.filter(|version| version.value().is_some()))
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

    pub(crate) fn file_bytes(&self) -> u64 {
        self.shared.disk.file_bytes()
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.shared.disk.free_bytes()
    }

    /// Ends every wait on the feed, and then the committer's thread.
    pub(crate) fn stop(&self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.feed.close();
        let wake_up = CommitJob { bytes: 0, work: Box::new(|_, _| Ok(Box::new(|| ()))) };
        let _ = self.jobs.try_send(wake_up);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.shared.stopping.load(SeqCst)
    }

    pub(super) fn count_commit(&self) {
        self.shared.commits.fetch_add(1, Relaxed);
    }

    pub(super) fn publish_gauges(&self, Replica { state, counters, .. }: &Replica) {
        *lock(&self.shared.gauges) = Gauges {
            ready: state.ready,
            whole: state.is_whole(),
            keys: state.keys,
            tombstones: state.tombstones,
            counters: *counters,
        };
    }

    /// Returns the error that was on record before.
    pub(super) fn set_error(&self, error: Option<StoreError>) -> Option<StoreError> {
        std::mem::replace(&mut lock(&self.shared.error), error)
    }
}
