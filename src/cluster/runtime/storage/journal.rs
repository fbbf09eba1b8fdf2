//! The journal table, and the checkpoint that moves its changes into the tree.
//!
//! Putting a batch straight into the tree rewrites about five scattered pages for each value. So a
//! commit appends the batch to the journal, and now and then moves older changes into the tree,
//! going through them in key order so that neighbours share their pages. Until then the changes
//! are read from memory. An entry is obsolete once a whole checkpoint has begun after it and ended.

use super::overlay::{PendingChanges, SmallBytes, weight};
use super::tree::{Bytes, TreeWriter, damage, io_error};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};

const JOURNAL: TableDefinition<u64, Bytes> = TableDefinition::new("journal");
/// The tree is touched once for this much journal: its upper pages are rewritten each time, and a
/// much larger slice would show in the latency of the commit that moves it.
const SLICE_BYTES: usize = 128 * 1024;
/// A small budget is still spent in this many slices.
const MIN_SLICES: usize = 32;
/// A commit adds one entry, and removes at least this many if they are obsolete.
const TRIMMED_ENTRIES: usize = 4;

/// Which entries the journal has, and where the checkpoint is.
#[derive(Clone)]
pub(super) struct Journal {
    /// The size of all entries.
    pub bytes: usize,
    /// The oldest entry that is kept.
    pub oldest: u64,
    /// The first entry that a checkpoint has not made obsolete.
    first_live: u64,
    /// The first entry written during this checkpoint.
    checkpoint_start: u64,
    /// The number for the next entry.
    pub next: u64,
    /// The checkpoint has moved the changes through this key.
    flushed_through: SmallBytes,
    /// The cost of the entries for which this checkpoint has flushed a slice.
    flushed_cost: usize,
    /// The cost of the entries since.
    unflushed_cost: usize,
}

/// Changes that have gone into the tree: those after one key, through another.
pub(super) struct FlushedRange {
    pub after: SmallBytes,
    pub through: SmallBytes,
}

/// What a batch counts against the journal's budget: its size on disk, or half of its size in
/// memory if that is more.
pub(super) fn cost(batch: &PendingChanges) -> usize {
    batch.encoded_bytes().max(batch.bytes / 2)
}

impl Journal {
    pub(super) fn empty(next: u64) -> Self {
        let flushed_through = [][..].into();
        Self {
            bytes: 0,
            oldest: next,
            first_live: next,
            checkpoint_start: next,
            next,
            flushed_through,
            flushed_cost: 0,
            unflushed_cost: 0,
        }
    }

    /// Reads the journal, and adds its changes to `pending`.
    pub(super) fn replay(database: &Database, pending: &mut PendingChanges) -> io::Result<Self> {
        let reading = database.begin_read().map_err(io_error)?;
        let mut journal = None;
        for entry in reading.open_table(JOURNAL).map_err(io_error)?.iter().map_err(io_error)? {
            let (number, changes) = entry.map_err(io_error)?;
            pending.replay(changes.value()).ok_or_else(|| damage("its journal cannot be read"))?;
            let journal = journal.get_or_insert_with(|| Self::empty(number.value()));
            journal.bytes += changes.value().len();
            journal.next = number.value() + 1;
            journal.checkpoint_start = journal.next;
        }
        Ok(journal.unwrap_or(Self::empty(0)))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.oldest == self.next
    }

    /// Counts a batch, and says how many bytes of `pending` to flush with it. The pace is such that
    /// a checkpoint ends before `budget` has been journalled.
    pub(super) fn charge(&mut self, cost: usize, pending: usize, budget: usize) -> usize {
        self.unflushed_cost += cost;
        if self.unflushed_cost < SLICE_BYTES.min(budget / MIN_SLICES) {
            return 0;
        }
        let left = budget.saturating_sub(self.flushed_cost);
        let unflushed_cost = std::mem::take(&mut self.unflushed_cost);
        self.flushed_cost += unflushed_cost;
        if unflushed_cost >= left {
            return usize::MAX;
        }
        ((pending as u64 * unflushed_cost as u64 / left as u64) as usize).max(unflushed_cost / 8)
    }

    /// Moves about `share` bytes of `pending` into the tree, or less if the checkpoint ends.
    pub(super) fn advance_checkpoint(
        &mut self,
        mut share: usize,
        pending: &PendingChanges,
        tree: &mut TreeWriter,
    ) -> io::Result<Option<FlushedRange>> {
        if share == 0 {
            return Ok(None);
        }
        let after = self.flushed_through.clone();
        let mut ahead = pending.map.range::<[u8], _>((Excluded(&*after), Unbounded)).peekable();
        let mut last = None;
        while let Some((key, change)) = ahead.next_if(|_| share > 0) {
            tree.apply(key, change)?;
            share = share.saturating_sub(weight(key, change));
            last = Some(key);
        }
        match last.filter(|_| ahead.peek().is_some()) {
            Some(last) => self.flushed_through = last.clone(),
            None => {
                self.first_live = self.checkpoint_start;
                self.checkpoint_start = self.next;
                self.flushed_through = [][..].into();
                self.flushed_cost = 0;
            }
        }
        Ok(last.map(|last| FlushedRange { after, through: last.clone() }))
    }

    /// Removes about `bytes` of obsolete entries. Going by their number alone would let large new
    /// entries pile up behind small old ones.
    pub(super) fn trim(&mut self, transaction: &WriteTransaction, bytes: usize) -> io::Result<()> {
        if self.oldest == self.first_live {
            return Ok(());
        }
        let mut table = transaction.open_table(JOURNAL).map_err(io_error)?;
        let target = self.bytes.saturating_sub(bytes);
        let mut removed = 0;
        while self.oldest < self.first_live && (removed < TRIMMED_ENTRIES || self.bytes > target) {
            let entry = table.remove(self.oldest).map_err(io_error)?;
            self.bytes -= entry.map_or(0, |entry| entry.value().len());
            self.oldest += 1;
            removed += 1;
        }
        Ok(())
    }

    pub(super) fn append(
        &mut self,
        transaction: &WriteTransaction,
        batch: &PendingChanges,
    ) -> io::Result<()> {
        let entry = batch.encode();
        let mut table = transaction.open_table(JOURNAL).map_err(io_error)?;
        table.insert(self.next, &*entry).map_err(io_error)?;
        self.next += 1;
        self.bytes += entry.len();
        Ok(())
    }

    /// Leaves an empty table. All changes must be in the tree.
    pub(super) fn clear(&mut self, transaction: &WriteTransaction) -> io::Result<()> {
        if !self.is_empty() {
            transaction.delete_table(JOURNAL).map_err(io_error)?;
        }
        *self = Self::empty(self.next);
        transaction.open_table(JOURNAL).map(drop).map_err(io_error)
    }
}
