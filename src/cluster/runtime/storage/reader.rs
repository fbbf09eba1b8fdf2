//! What was last committed, for any thread to read.

use super::overlay::{Overlay, PendingChanges};
use super::tree::Tree;
use kvnode_protocol::replication::storage::StorageRead;
use std::io;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

/// How long a read waits for a file that is being reopened or compacted.
const PATIENCE: Duration = Duration::from_secs(8);
const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// Long enough for the writer to notice that a read has failed, and to start reopening the file.
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// The store's contents: `pending` laid over `tree`. All of `pending` is also in the journal.
pub(super) struct Contents {
    pub tree: Tree,
    pub pending: PendingChanges,
}

impl Contents {
    pub(super) fn view(&self) -> impl StorageRead {
        Overlay { changes: &self.pending, below: &self.tree }
    }
}

/// Whether the store can be read.
pub(super) enum Access {
    Open(Contents),
    /// The writer needs the file to itself for a while.
    Paused,
    /// It will not open soon, for this reason.
    Closed(String),
}

impl Access {
    fn contents(&self) -> io::Result<&Contents> {
        match self {
            Self::Open(contents) => Ok(contents),
            Self::Paused => Err(io::Error::other("the store is being reopened or compacted")),
            Self::Closed(why) => Err(io::Error::other(why.clone())),
        }
    }
}

/// Reads the store without waiting for a commit that is under way.
#[derive(Clone)]
pub(crate) struct DiskReader(Arc<RwLock<Access>>);

impl DiskReader {
    pub(super) fn new(contents: Contents) -> Self {
        Self(Arc::new(RwLock::new(Access::Open(contents))))
    }

    pub(crate) fn read<T>(
        &self,
        work: impl Fn(&dyn StorageRead) -> io::Result<T>,
    ) -> io::Result<T> {
        self.read_when_open(&work).or_else(|error| {
            if error.kind() == io::ErrorKind::TimedOut {
                return Err(error);
            }
            std::thread::sleep(RETRY_AFTER);
            self.read_when_open(&work)
        })
    }

    fn read_when_open<T>(&self, work: impl Fn(&dyn StorageRead) -> io::Result<T>) -> io::Result<T> {
        let mut paused_since = None;
        loop {
            let access = self.0.read().unwrap_or_else(PoisonError::into_inner);
            match access.contents() {
                Ok(contents) => return work(&contents.view()),
                Err(error) if !matches!(*access, Access::Paused) => return Err(error),
                Err(error)
                    if paused_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE =>
                {
                    return Err(io::Error::new(io::ErrorKind::TimedOut, error));
                }
                Err(_) => drop(access),
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// For the writer, which never waits for itself.
    pub(super) fn with<T>(&self, work: impl FnOnce(&Contents) -> io::Result<T>) -> io::Result<T> {
        work(self.0.read().unwrap_or_else(PoisonError::into_inner).contents()?)
    }

    pub(super) fn change(&self, work: impl FnOnce(&mut Contents)) {
        if let Access::Open(contents) = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner)
        {
            work(contents);
        }
    }

    /// Returns the contents, if it was open.
    pub(super) fn replace(&self, access: Access) -> Option<Contents> {
        let mut place = self.0.write().unwrap_or_else(PoisonError::into_inner);
        match std::mem::replace(&mut *place, access) {
            Access::Open(contents) => Some(contents),
            Access::Paused | Access::Closed(_) => None,
        }
    }
}
