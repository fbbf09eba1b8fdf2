//! The store's file, as replication's ordered map. One thread writes it.

use super::database::{StoreFile, Transaction};
use super::guard::GuardedFile;
use super::journal::{self, FlushedRange};
use super::overlay::{Batch, PendingChanges};
use super::reader::{Access, Contents, DiskReader};
use super::reserve::Reserve;
use super::rewrite::Rewrite;
use super::space::{Room, Usage};
use super::volume::{FileSize, Volume};
use kvnode_protocol::replication::ReplicaState;
use std::io;
use std::ops::Range;
use std::sync::Arc;

pub(super) const STORE: &str = "store.redb";
/// A store file that is not complete yet.
const DRAFT: &str = "store.new";

/// A transaction that has succeeded.
pub(crate) struct Committed<T> {
    pub result: T,
    /// False if it changed nothing, and so never touched the disk.
    pub wrote: bool,
}

/// A transaction that has failed.
#[derive(Debug)]
pub(crate) struct WriteFailure {
    pub cause: io::Error,
    /// It could not be undone, so it may appear after a restart. Otherwise it never will.
    pub in_doubt: bool,
}

/// What compacting the file in place would do to the disk's free space, in bytes.
pub(super) struct CompactionForecast {
    pub frees: u64,
    /// Meanwhile, because pages are moved forward into the file's holes.
    pub needs: u64,
}

/// What a commit did with the pending changes and the batch.
enum Placement {
    /// The batch is in the journal, and these pending changes have gone into the tree.
    Journal(Option<FlushedRange>),
    /// Everything is in the tree.
    Tree,
}

/// The writer of the store. After a failure it refuses writes until `recover` succeeds, while its
/// readers go on seeing the last good commit.
pub(crate) struct Disk {
    volume: Arc<dyn Volume>,
    reader: DiskReader,
    /// That of `file`, or of the last attempt to open it.
    guard: GuardedFile,
    /// `None` while it cannot be opened again.
    file: Option<StoreFile>,
    rewrite: Option<Rewrite>,
    pub(super) reserve: Reserve,
}

impl Disk {
    /// Makes a store that appears whole or not at all.
    pub(super) fn create(volume: &dyn Volume, state: &ReplicaState) -> io::Result<()> {
        let mut draft = StoreFile::create(volume.create(DRAFT)?)?;
        let empty = draft.snapshot()?;
        let mut batch = Batch::over(&empty, false);
        state.store(&mut batch)?;
        let changes = batch.into_changes();
        drop(empty);
        draft.commit(&mut |_, _| {}, |transaction| transaction.tree.apply_all(&changes))?;
        drop(draft);
        volume.rename(DRAFT, STORE)?;
        volume.sync()
    }

    /// Damage gives an error of the kind `InvalidData`.
    pub(super) fn open(volume: Arc<dyn Volume>) -> io::Result<Self> {
        let file = volume.open(STORE)?;
        let reserve = Reserve::new(volume.clone());
        let _ = volume.remove(DRAFT);
        // The last process may have ended after a failed sync, and left pages in the cache that
        // the disk does not have.
        volume.sync()?;
        file.sync()?;
        file.reload()?;
        let guard = GuardedFile::new(file)?;
        let (file, contents) = StoreFile::open(&guard, true)?;
        let reader = DiskReader::new(contents);
        let disk = Self { volume, reader, guard, file: Some(file), rewrite: None, reserve };
        disk.failure().map_or(Ok(disk), Err)
    }

    pub(crate) fn reader(&self) -> DiskReader {
        self.reader.clone()
    }

    /// Why it takes no writes.
    pub(crate) fn failure(&self) -> Option<io::Error> {
        self.guard.failure()
    }

    /// Returns the file to its last good commit, and opens it again.
    pub(crate) fn recover(&mut self) -> io::Result<()> {
        self.abandon_rewrite();
        self.guard.roll_back()?;
        // The failure may have been in replacing the file. Either one holds every commit.
        self.volume.sync()?;
        self.guard = GuardedFile::new(self.volume.open(STORE)?)?;
        self.reader.replace(Access::Paused);
        self.file = None;
        let (file, contents) = StoreFile::open(&self.guard, false).inspect_err(|error| {
            self.reader.replace(Access::Closed(format!("cannot reopen the store: {error}")));
        })?;
        self.file = Some(file);
        self.reader.replace(Access::Open(contents));
        self.failure().map_or(Ok(()), Err)
    }

    /// One transaction, on disk when this returns.
    pub(crate) fn write<T>(
        &mut self,
        room: Room,
        work: impl FnOnce(&mut Batch) -> io::Result<T>,
    ) -> Result<Committed<T>, WriteFailure> {
        let (result, batch) = self
            .reader
            .with(|contents| {
                let view = contents.view();
                let mut batch = Batch::over(&view, room.short);
                Ok((work(&mut batch)?, batch.into_changes()))
            })
            .map_err(|cause| WriteFailure { cause, in_doubt: false })?;
        let wrote = !batch.map.is_empty();
        if wrote {
            self.commit(batch, |transaction, pending, batch| {
                place(transaction, pending, batch, room)
            })
            .map_err(|cause| {
                let in_doubt = self.guard.is_in_doubt() && self.guard.roll_back().is_err();
                WriteFailure { cause, in_doubt }
            })?;
        }
        Ok(Committed { result, wrote })
    }

    /// Moves about `bytes` of the journal into the tree, with no batch to pay for it.
    pub(super) fn advance_checkpoint(&mut self, bytes: usize) -> io::Result<()> {
        self.commit(PendingChanges::default(), |transaction, pending, _| {
            let Transaction { redb, tree, journal } = transaction;
            let flushed = journal.advance_checkpoint(bytes, pending, tree)?;
            journal.trim(redb, 4 * bytes)?;
            Ok(Placement::Journal(flushed))
        })
    }

    /// `work` is given the pending changes and the batch. Readers see the result once it is safe.
    fn commit(
        &mut self,
        batch: PendingChanges,
        work: impl FnOnce(&mut Transaction, &PendingChanges, &PendingChanges) -> io::Result<Placement>,
    ) -> io::Result<()> {
        let file = self.file.as_mut().ok_or_else(closed)?;
        let observer = &mut |key: &_, change: &_| {
            self.rewrite.iter_mut().for_each(|rewrite| rewrite.observe(key, change));
        };
        let placement = self.reader.with(|contents| {
            file.commit(observer, |transaction| work(transaction, &contents.pending, &batch))
        })?;
        match file.snapshot() {
            Ok(tree) => self.reader.change(|contents| {
                contents.tree = tree;
                match placement {
                    Placement::Tree => contents.pending = PendingChanges::default(),
                    Placement::Journal(flushed) => {
                        if let Some(FlushedRange { after, through }) = flushed {
                            contents.pending.forget(&after, &through);
                        }
                        contents.pending.extend(batch);
                    }
                }
            }),
            // The commit stands. Until recovery, it is read over the older snapshot.
            Err(_) => self.reader.change(|contents| contents.pending.extend(batch)),
        }
        Ok(())
    }

    /// Starts to copy the store into a new file; `advance_rewrite` does the work.
    pub(super) fn start_rewrite(&mut self) -> io::Result<()> {
        let draft = self.volume.create(DRAFT).and_then(StoreFile::create);
        self.rewrite = Some(Rewrite::new(draft.inspect_err(|_| drop(self.volume.remove(DRAFT)))?));
        Ok(())
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.rewrite.is_some()
    }

    /// Copies about `bytes` more, and switches to the new file if that completes it. After an
    /// error the copy is gone.
    pub(super) fn advance_rewrite(&mut self, bytes: usize) -> io::Result<()> {
        let next_entry = self.journal_entries().end;
        let Some(rewrite) = &mut self.rewrite else { return Ok(()) };
        let complete = self.reader.with(|store| rewrite.advance(store, bytes, next_entry));
        complete
            .and_then(|complete| if complete { self.switch_to_draft() } else { Ok(()) })
            .inspect_err(|_| self.abandon_rewrite())
    }

    fn switch_to_draft(&mut self) -> io::Result<()> {
        let Some(Rewrite { draft, .. }) = &self.rewrite else { return Ok(()) };
        let tree = draft.snapshot()?;
        draft.guard.failure().map_or(Ok(()), Err)?;
        // Until the new name is durable, neither file may take a write.
        let renamed = self.volume.rename(DRAFT, STORE).and_then(|()| self.volume.sync());
        renamed.inspect_err(|error| self.guard.stop(error))?;
        self.guard.stop(&closed());
        self.guard = draft.guard.clone();
        self.reader.change(|contents| contents.tree = tree);
        self.file = self.rewrite.take().map(|rewrite| rewrite.draft);
        Ok(())
    }

    fn abandon_rewrite(&mut self) {
        if let Some(rewrite) = self.rewrite.take() {
            rewrite.draft.guard.stop(&closed());
            let _ = self.volume.remove(DRAFT);
        }
    }

    /// What `compact` would do. It reads the whole tree.
    pub(super) fn forecast_compaction(&self) -> io::Result<CompactionForecast> {
        let tree = self.reader.with(|contents| contents.tree.count_page_bytes())?;
        let size = self.file_size();
        // A journal entry's page is up to twice its size.
        let live = (tree + 2 * self.usage().journal).min(size.length);
        Ok(CompactionForecast {
            frees: size.allocated.saturating_sub(live),
            needs: self.guard.holes_within(live),
        })
    }

    /// Shrinks the file without needing room for a copy. Reads wait meanwhile.
    pub(super) fn compact(&mut self) -> io::Result<()> {
        let file = self.file.as_mut().ok_or_else(closed)?;
        let Contents { pending, tree } = self.reader.replace(Access::Paused).ok_or_else(closed)?;
        drop(tree);
        let compacted = file.compact();
        self.reader.replace(match file.snapshot() {
            Ok(tree) => Access::Open(Contents { tree, pending }),
            Err(error) => Access::Closed(format!("cannot compact the store: {error}")),
        });
        compacted
    }

    /// The numbers of the entries that the journal holds.
    pub(super) fn journal_entries(&self) -> Range<u64> {
        self.file.as_ref().map_or(0..0, |file| file.journal.oldest..file.journal.next)
    }

    pub(super) fn usage(&self) -> Usage {
        let pending = self.reader.with(|contents| Ok(contents.pending.bytes as u64));
        Usage {
            tree: self.file.as_ref().map_or(0, |file| file.tree_bytes),
            journal: self.file.as_ref().map_or(0, |file| file.journal.bytes as u64),
            pending: pending.unwrap_or(0),
            free: self.volume.free_bytes(),
            reserve_spent: self.reserve.is_spent(),
        }
    }

    pub(crate) fn file_size(&self) -> FileSize {
        self.guard.size()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.abandon_rewrite();
        self.reader.replace(Access::Closed(closed().to_string()));
    }
}

fn closed() -> io::Error {
    io::Error::other("the store is closed")
}

/// Puts a batch into the journal, the tree or both.
fn place(
    transaction: &mut Transaction,
    pending: &PendingChanges,
    batch: &PendingChanges,
    room: Room,
) -> io::Result<Placement> {
    let Transaction { redb, tree, journal } = transaction;
    let cost = journal::cost(batch);
    let straight_to_tree =
        if room.short { journal.is_empty() } else { cost >= room.journal_budget };
    if straight_to_tree {
        tree.apply_all(pending)?;
        tree.apply_all(batch)?;
        journal.clear(redb)?;
        return Ok(Placement::Tree);
    }
    let flushed = if room.short {
        // A delete frees its row at once. The journal gets it too, to outrank older entries.
        tree.apply_all(batch)?;
        None
    } else {
        let share = journal.charge(cost, pending.bytes, room.journal_budget);
        journal.advance_checkpoint(share, pending, tree)?
    };
    journal.trim(redb, 2 * cost)?;
    journal.append(redb, batch)?;
    Ok(Placement::Journal(flushed))
}
