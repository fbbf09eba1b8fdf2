//! Copies the store into a new file with no waste in it, a slice at a time between commits.

use super::database::StoreFile;
use super::journal::Journal;
use super::overlay::{PendingChanges, PendingValue, SmallBytes, weight};
use super::reader::Contents;
use kvnode_protocol::replication::storage::StorageRead;
use std::io;
use std::ops::Bound::{Excluded, Unbounded};

/// A copy that is under way. Through `copied_through`, the draft's tree with `missed` laid over it
/// equals the store's tree.
pub(super) struct Rewrite {
    pub draft: StoreFile,
    copied_through: SmallBytes,
    /// Changes to rows that had been copied already.
    missed: PendingChanges,
    /// All changes since the last slice. The copy must outrun them.
    changed_bytes: usize,
}

impl Rewrite {
    pub(super) fn new(draft: StoreFile) -> Self {
        Self { draft, copied_through: [][..].into(), missed: Default::default(), changed_bytes: 0 }
    }

    /// Must be told of every change to the store's tree.
    pub(super) fn observe(&mut self, key: &SmallBytes, change: &PendingValue) {
        self.changed_bytes += weight(key, change);
        if *key <= self.copied_through {
            self.missed.set(key.clone(), change.clone());
        }
    }

    /// Copies at least `bytes`. True once the draft holds all of `store`, and may take its place.
    /// Its journal then goes on from the number `next_entry`.
    pub(super) fn advance(
        &mut self,
        store: &Contents,
        bytes: usize,
        next_entry: u64,
    ) -> io::Result<bool> {
        let missed = std::mem::take(&mut self.missed);
        let mut share = bytes.max(2 * std::mem::take(&mut self.changed_bytes));
        let after = self.copied_through.clone();
        self.draft.commit(&mut |_, _| {}, |transaction| {
            transaction.tree.apply_all(&missed)?;
            store.tree.scan((Excluded(&after), Unbounded), false, &mut |key, value| {
                transaction.tree.set(key, Some(value))?;
                share = share.saturating_sub(key.len() + value.len());
                if share == 0 {
                    self.copied_through = key.into();
                }
                Ok(share > 0)
            })?;
            let complete = share > 0;
            if complete {
                transaction.journal = Journal::empty(next_entry);
                if !store.pending.map.is_empty() {
                    transaction.journal.append(transaction.redb, &store.pending)?;
                }
            }
            Ok(complete)
        })
    }
}
