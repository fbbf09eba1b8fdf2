//! redb, as replication's ordered map.
//!
//! Putting a batch straight into the tree rewrites about five scattered pages for each value. So a
//! commit appends the batch to a journal table, and now and then moves older changes into the tree,
//! sweeping through them in key order so that neighbours share their pages. Until then the changes
//! are read from memory. It is all one redb transaction.

use super::overlay::{Overlay, PendingChanges, PendingValue, SmallBytes, weight};
use crate::cluster::protocol::replication::ReplicaState;
use crate::cluster::protocol::replication::storage::{KeyRange, StorageRead, StorageWrite, Visit};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

/// The type of keys and values in redb's tables.
type Bytes = &'static [u8];

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
const JOURNAL: TableDefinition<u64, Bytes> = TableDefinition::new("journal");
/// The kernel's page cache holds the rest, and gives it back under pressure.
const CACHE_BYTES: usize = 48 * 1024 * 1024;
/// The changes in memory settle at this size under steady writes.
const PENDING_BYTES: usize = 20 * 1024 * 1024;
/// The tree is touched once for this much journal: its upper pages are rewritten each time, and a
/// much larger slice would show in the latency of the commit that moves it.
const SLICE_BYTES: usize = 128 * 1024;
/// Spent journal entries removed in one commit, which adds one.
const TRIMMED: u64 = 4;

fn failure(error: impl Into<redb::Error>) -> io::Error {
    match error.into() {
        redb::Error::Io(error) => error,
        other => io::Error::other(other.to_string()),
    }
}

fn apply(rows: &mut Table<Bytes, Bytes>, key: &[u8], change: &PendingValue) -> redb::Result<()> {
    match change {
        Some(value) => rows.insert(key, &**value).map(drop),
        None => rows.remove(key).map(drop),
    }
}

/// A snapshot of the rows table, without the changes that are only in the journal.
struct Tree(ReadOnlyTable<Bytes, Bytes>);

impl Tree {
    fn of(database: &Database) -> io::Result<Self> {
        database.begin_read().map_err(failure)?.open_table(ROWS).map(Self).map_err(failure)
    }
}

impl StorageRead for Tree {
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.0.get(key).map_err(failure)?.iter().for_each(|value| take(value.value()));
        Ok(())
    }

    fn scan(&self, span: KeyRange, backwards: bool, visit: Visit) -> io::Result<()> {
        let mut range = self.0.range::<&[u8]>(span).map_err(failure)?;
        while let Some((key, value)) =
            if backwards { range.next_back() } else { range.next() }.transpose().map_err(failure)?
        {
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }
}

/// Where the sweep is. A journal entry is spent once a whole sweep has begun after it and ended.
#[derive(Clone)]
struct JournalSweep {
    after: SmallBytes,
    /// Bytes journalled since the last slice.
    unswept_bytes: usize,
    /// The oldest journal entry that is kept.
    oldest: u64,
    /// The first entry that is not spent.
    needed: u64,
    /// The first entry written during this sweep.
    began: u64,
    /// The number for the next entry.
    next: u64,
}

/// The open file. Its contents are `pending` laid over `tree`, and all of `pending` is also in the
/// journal.
struct OpenDatabase {
    tree: Tree,
    pending: PendingChanges,
    sweep: JournalSweep,
    /// The size of the journal when it was opened.
    replayed: usize,
    database: Database,
}

impl OpenDatabase {
    fn new(database: Database) -> io::Result<Self> {
        let mut pending = PendingChanges::default();
        let mut kept = None;
        let mut replayed = 0;
        for entry in database
            .begin_read()
            .map_err(failure)?
            .open_table(JOURNAL)
            .map_err(failure)?
            .iter()
            .map_err(failure)?
        {
            let (number, changes) = entry.map_err(failure)?;
            pending
                .replay(changes.value())
                .ok_or_else(|| io::Error::other("its journal cannot be read"))?;
            replayed += changes.value().len();
            kept = Some((kept.map_or(number.value(), |(oldest, _)| oldest), number.value() + 1));
        }
        let (oldest, next) = kept.unwrap_or_default();
        let sweep = JournalSweep {
            after: [][..].into(),
            unswept_bytes: 0,
            oldest,
            needed: oldest,
            began: next,
            next,
        };
        Ok(Self { tree: Tree::of(&database)?, pending, sweep, replayed, database })
    }

    fn view(&self) -> impl StorageRead {
        Overlay { changes: &self.pending, below: &self.tree }
    }

    fn show_to_readers(&mut self, update: AfterCommit) {
        if let Some(last) = &update.last_moved {
            self.pending.forget(&self.sweep.after, last);
        }
        for (key, change) in update.batch.map {
            self.pending.set(key, change);
        }
        self.sweep = update.sweep;
        self.tree = update.tree;
    }

    fn empty_journal(&self) -> Result<(), redb::Error> {
        let transaction = self.database.begin_write()?;
        let mut rows = transaction.open_table(ROWS)?;
        self.pending.map.iter().try_for_each(|(key, change)| apply(&mut rows, key, change))?;
        transaction.delete_table(JOURNAL)?;
        drop((rows, transaction.open_table(JOURNAL)?));
        Ok(transaction.commit()?)
    }

    /// Returns the last key that has gone into the tree, and the sweep after it.
    fn commit(
        &self,
        batch: &PendingChanges,
    ) -> Result<(Option<SmallBytes>, JournalSweep), redb::Error> {
        let transaction = self.database.begin_write()?;
        let mut sweep = self.sweep.clone();
        let mut moved = None;
        let mut rows = transaction.open_table(ROWS)?;
        let mut journal = transaction.open_table(JOURNAL)?;
        sweep.unswept_bytes += batch.bytes;
        let mut share = match sweep.unswept_bytes {
            ..SLICE_BYTES => 0,
            _ => (std::mem::take(&mut sweep.unswept_bytes).saturating_mul(self.pending.bytes)
                / PENDING_BYTES)
                .max(SLICE_BYTES / 8),
        };
        let mut ahead =
            self.pending.map.range::<[u8], _>((Excluded(&*self.sweep.after), Unbounded));
        while share > 0 {
            let Some((key, change)) = ahead.next() else {
                sweep = JournalSweep {
                    after: [][..].into(),
                    needed: sweep.began,
                    began: sweep.next,
                    ..sweep
                };
                break;
            };
            apply(&mut rows, key, change)?;
            share = share.saturating_sub(weight(key, change));
            sweep.after = key.clone();
            moved = Some(key);
        }
        let spent = sweep.oldest..sweep.needed.min(sweep.oldest + TRIMMED);
        sweep.oldest = spent.end;
        spent.into_iter().try_for_each(|number| journal.remove(number).map(drop))?;
        journal.insert(sweep.next, &*batch.encode())?;
        sweep.next += 1;
        drop((rows, journal));
        transaction.commit()?;
        Ok((moved.cloned(), sweep))
    }
}

/// What must change in memory once a batch is on disk.
struct AfterCommit {
    batch: PendingChanges,
    /// The last key that this commit moved into the tree.
    last_moved: Option<SmallBytes>,
    sweep: JournalSweep,
    tree: Tree,
}

/// A transaction that has succeeded.
pub(crate) struct Committed<T> {
    pub result: T,
    /// False if it changed nothing, and so never touched the disk.
    pub wrote: bool,
}

/// The store's database file. Any thread may read; one thread writes.
pub(crate) struct Disk {
    path: PathBuf,
    /// `None` once closed, or while it cannot be opened again.
    open: RwLock<Option<OpenDatabase>>,
}

fn open(path: &Path, check: bool) -> io::Result<OpenDatabase> {
    let attempt = || {
        let mut database =
            Database::builder().set_cache_size(CACHE_BYTES).open(path).map_err(failure)?;
        // redb trusts a file that was closed cleanly, and would serve a damaged page.
        if check && !database.check_integrity().map_err(failure)? {
            return Err(io::Error::other("its checksums do not match"));
        }
        OpenDatabase::new(database)
    };
    catch_unwind(attempt).unwrap_or_else(|_| Err(io::Error::other("it is not a whole redb file")))
}

impl Disk {
    pub(crate) fn create(path: &Path, state: &ReplicaState) -> io::Result<()> {
        let empty = || -> Result<_, redb::Error> {
            let database = Database::create(path)?;
            let transaction = database.begin_write()?;
            drop((transaction.open_table(ROWS)?, transaction.open_table(JOURNAL)?));
            transaction.commit()?;
            Ok(database)
        };
        let open = Some(OpenDatabase::new(empty().map_err(failure)?)?).into();
        Self { path: path.into(), open }.write(|rows| state.store(rows)).map(drop)
    }

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into(), open: Some(open(path, true)?).into() })
    }

    /// Each opening starts the sweep over, so runs too short for a whole one would let the journal
    /// grow without end. On a full disk it stays as it is.
    pub(crate) fn shorten_journal(&self) -> io::Result<()> {
        let tried =
            self.with(|open| Ok((open.replayed > PENDING_BYTES).then(|| open.empty_journal())))?;
        tried.map_or(Ok(()), |_| self.reopen())
    }

    fn change<T>(&self, work: impl FnOnce(&mut Option<OpenDatabase>) -> T) -> T {
        work(&mut self.open.write().unwrap_or_else(PoisonError::into_inner))
    }

    /// After an I/O error redb does nothing more until it is opened again.
    pub(crate) fn reopen(&self) -> io::Result<()> {
        self.change(|place| {
            *place = None;
            open(&self.path, false).map(|open| *place = Some(open))
        })
    }

    pub(crate) fn close(&self) {
        self.change(|place| *place = None);
    }

    fn with<T>(&self, work: impl FnOnce(&OpenDatabase) -> io::Result<T>) -> io::Result<T> {
        let open = self.open.read().unwrap_or_else(PoisonError::into_inner);
        work(open.as_ref().ok_or_else(|| io::Error::other("the store is closed"))?)
    }

    /// Reads what was last committed.
    pub(crate) fn read<T>(
        &self,
        work: impl Fn(&dyn StorageRead) -> io::Result<T>,
    ) -> io::Result<T> {
        let attempt = || self.with(|open| work(&open.view()));
        // A read that met a failed commit succeeds once the committer has reopened the file.
        attempt().or_else(|_| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            attempt()
        })
    }

    /// One transaction, on disk when this returns.
    pub(crate) fn write<T>(
        &self,
        work: impl FnOnce(&mut dyn StorageWrite) -> io::Result<T>,
    ) -> io::Result<Committed<T>> {
        let (result, update) = self.with(|open| {
            let mut overlay = Overlay { changes: PendingChanges::default(), below: &open.view() };
            let result = work(&mut overlay)?;
            let batch = overlay.changes;
            if batch.map.is_empty() {
                return Ok((result, None));
            }
            let (last_moved, sweep) = open.commit(&batch).map_err(failure)?;
            let tree = Tree::of(&open.database)?;
            Ok((result, Some(AfterCommit { batch, last_moved, sweep, tree })))
        })?;
        let Some(update) = update else { return Ok(Committed { result, wrote: false }) };
        self.change(|place| {
            if let Some(open) = place {
                open.show_to_readers(update);
            }
        });
        Ok(Committed { result, wrote: true })
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.path.metadata().map_or(0, |meta| meta.len())
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        let free = nix::sys::statvfs::statvfs(&self.path)
            .map(|stats| u128::from(stats.blocks_available()) * u128::from(stats.fragment_size()));
        free.ok().and_then(|bytes| bytes.try_into().ok()).unwrap_or(u64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::rng::Rng;
    use std::collections::BTreeMap;

    fn first(
        disk: &dyn StorageRead,
        from: &[u8],
        backwards: bool,
        most: usize,
    ) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut found = Vec::new();
        let visit = &mut |key: &[u8], value: &[u8]| {
            found.push((key.into(), value.into()));
            Ok(found.len() < most)
        };
        disk.scan((Excluded(from), Excluded(b"m")), backwards, visit).unwrap();
        found
    }

    #[test]
    fn it_behaves_as_a_plain_map_across_sweeps_and_reopenings() {
        let path = std::env::temp_dir().join(format!("kvnode-disk-{}", std::process::id()));
        Disk::create(&path, &ReplicaState::default()).unwrap();
        let disk = Disk::open(&path).unwrap();
        let mut model = BTreeMap::new();
        let mut rng = Rng::new(1);
        for round in 0..900u32 {
            let step = |rows: &mut dyn StorageWrite| {
                for _ in 0..3 {
                    let key = vec![rng.below(40) as u8];
                    let value = round.to_be_bytes().repeat(1 << rng.below(15));
                    match rng.chance(0.3) {
                        true => drop((rows.remove(&key)?, model.remove(&key))),
                        false => drop((rows.put(&key, &value)?, model.insert(key, value))),
                    }
                }
                let from = vec![rng.below(40) as u8];
                let most = 1 + rng.index(40);
                let expected = || {
                    model
                        .range((Excluded(from.clone()), Unbounded))
                        .map(|(key, value)| (key.clone(), value.clone()))
                };
                assert!(first(rows, &from, false, most).into_iter().eq(expected().take(most)));
                assert!(first(rows, &from, true, most).into_iter().eq(expected().rev().take(most)));
                Ok(())
            };
            disk.write(step).unwrap();
            if round % 297 == 296 {
                disk.reopen().unwrap();
            }
        }
        let kept = disk.with(|open| Ok(open.sweep.next - open.sweep.oldest)).unwrap();
        disk.reopen().unwrap();
        assert!(disk.read(|rows| Ok(first(rows, &[], false, 99))).unwrap().into_iter().eq(model));
        std::fs::remove_file(path).unwrap();
        assert!(kept < 450, "the journal has {kept} entries");
    }

    #[test]
    fn short_runs_do_not_pile_up_in_the_journal() {
        let path = std::env::temp_dir().join(format!("kvnode-journal-{}", std::process::id()));
        Disk::create(&path, &ReplicaState::default()).unwrap();
        let disk = Disk::open(&path).unwrap();
        let mut most = 0;
        for run in 0..6 {
            disk.write(|rows| rows.put(&[run], &vec![run; PENDING_BYTES / 3])).unwrap();
            disk.reopen().and_then(|()| disk.shorten_journal()).unwrap();
            most = disk.with(|open| Ok(open.replayed)).unwrap().max(most);
        }
        let rows = disk.read(|rows| Ok(first(rows, &[], false, 99))).unwrap();
        std::fs::remove_file(path).unwrap();
        assert!(most <= PENDING_BYTES && rows.len() == 6, "{most} bytes, {} rows", rows.len());
    }
}
