//! One redb file, with its two tables.

use super::guard::GuardedFile;
use super::journal::Journal;
use super::overlay::PendingChanges;
use super::reader::Contents;
use super::tree::{Tree, TreeObserver, TreeWriter, damage, io_error};
use super::volume::VolumeFile;
use redb::{Database, StorageBackend, WriteTransaction};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// The kernel's page cache holds the rest, and gives it back under pressure.
const CACHE_BYTES: usize = 48 * 1024 * 1024;

/// An open transaction, with the journal as it will be if that commits.
pub(super) struct Transaction<'a> {
    pub redb: &'a WriteTransaction,
    pub tree: TreeWriter<'a>,
    pub journal: Journal,
}

/// An open store file. Every snapshot of its tree must be dropped before it is.
pub(super) struct StoreFile {
    database: Database,
    pub guard: GuardedFile,
    pub journal: Journal,
    /// The bytes of the tree's keys and values.
    pub tree_bytes: u64,
}

fn open_redb(guard: &GuardedFile) -> io::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).create_with_backend(guard.clone()).map_err(io_error)
}

impl StoreFile {
    /// Makes the tables in an empty file.
    pub(super) fn create(file: Arc<dyn VolumeFile>) -> io::Result<Self> {
        let guard = GuardedFile::new(file)?;
        let database = open_redb(&guard)?;
        let mut file = Self { database, guard, journal: Journal::empty(0), tree_bytes: 0 };
        file.commit(&mut |_, _| {}, |transaction| transaction.journal.clear(transaction.redb))?;
        Ok(file)
    }

    /// `verify` checks a file that was closed cleanly too, which redb would trust. The file may
    /// open for reading though its guard has failed.
    pub(super) fn open(guard: &GuardedFile, verify: bool) -> io::Result<(Self, Contents)> {
        let attempt = || {
            // redb would make a new database in it.
            if guard.len()? == 0 {
                return Err(damage("it is empty"));
            }
            let mut database = open_redb(guard)?;
            if verify && !database.check_integrity().map_err(io_error)? {
                return Err(damage("its checksums do not match"));
            }
            let mut pending = PendingChanges::default();
            let journal = Journal::replay(&database, &mut pending)?;
            let tree = Tree::of(&database)?;
            let tree_bytes = tree.count_bytes()?;
            let file = Self { database, guard: guard.clone(), journal, tree_bytes };
            Ok((file, Contents { tree, pending }))
        };
        catch_unwind(AssertUnwindSafe(attempt))
            .unwrap_or_else(|_| Err(damage("it is not a whole redb file")))
            .map_err(|error| stop(guard, error))
    }

    pub(super) fn snapshot(&self) -> io::Result<Tree> {
        Tree::of(&self.database).map_err(|error| stop(&self.guard, error))
    }

    /// One transaction, which is on the disk if this succeeds. If not, the guard has stopped.
    pub(super) fn commit<T>(
        &mut self,
        observer: TreeObserver,
        work: impl FnOnce(&mut Transaction) -> io::Result<T>,
    ) -> io::Result<T> {
        self.guard.failure().map_or(Ok(()), Err)?;
        let commits_before = self.guard.commits();
        let attempt = || {
            let redb = self.database.begin_write().map_err(io_error)?;
            let tree = TreeWriter::open(&redb, observer)?;
            let mut transaction = Transaction { redb: &redb, tree, journal: self.journal.clone() };
            let result = work(&mut transaction)?;
            let journal = transaction.journal.clone();
            let tree_bytes = self.tree_bytes.saturating_add_signed(transaction.tree.growth);
            drop(transaction);
            let failure = redb.commit().err().map(|error| stop(&self.guard, io_error(error)));
            // Only the guard knows: redb is not told of failures, and one may follow the sync.
            if self.guard.commits() == commits_before {
                return Err(failure.unwrap_or(io::Error::other("the commit was not synced")));
            }
            self.journal = journal;
            self.tree_bytes = tree_bytes;
            Ok(result)
        };
        attempt().map_err(|error| stop(&self.guard, error))
    }

    /// Moves pages to the front of the file and cuts off the rest. There must be no snapshot.
    pub(super) fn compact(&mut self) -> io::Result<()> {
        self.database.compact().map_err(|error| stop(&self.guard, io_error(error)))?;
        self.guard.failure().map_or(Ok(()), Err)
    }
}

/// Stops the guard, and returns the first cause, of which `error` may be only a consequence.
fn stop(guard: &GuardedFile, error: io::Error) -> io::Error {
    guard.stop(&error);
    guard.failure().unwrap_or(error)
}
