//! redb's table of rows, to read and to change.

use super::overlay::{PendingChanges, PendingValue, SmallBytes};
use kvnode_protocol::replication::storage::{KeyRange, StorageRead, Visit};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTableMetadata};
use redb::{Table, TableDefinition, WriteTransaction};
use std::io;

/// The type of keys and values in redb's tables.
pub(super) type Bytes = &'static [u8];
/// Is told of each change that goes into the tree.
pub(super) type TreeObserver<'a> = &'a mut dyn FnMut(&SmallBytes, &PendingValue);

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
/// A row that shrinks by less than this is not worth moving.
const SLACK_BYTES: usize = 256;

/// Damage, and nothing else, gets the kind `InvalidData`.
pub(super) fn io_error(error: impl Into<redb::Error>) -> io::Error {
    use redb::Error::*;
    match error.into() {
        Io(error) => error,
        error @ (Corrupted(_)
        | UpgradeRequired(_)
        | TableDoesNotExist(_)
        | TableIsMultimap(_)
        | TableTypeMismatch { .. }
        | TypeDefinitionChanged { .. }) => damage(&error.to_string()),
        error => io::Error::other(error.to_string()),
    }
}

pub(super) fn damage(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// A snapshot of the rows table, without the changes that are only in the journal.
pub(super) struct Tree(ReadOnlyTable<Bytes, Bytes>);

impl Tree {
    pub(super) fn of(database: &Database) -> io::Result<Self> {
        database.begin_read().map_err(io_error)?.open_table(ROWS).map(Self).map_err(io_error)
    }

    /// The bytes of all keys and values. It reads the whole table.
    pub(super) fn count_bytes(&self) -> io::Result<u64> {
        Ok(self.0.stats().map_err(io_error)?.stored_bytes())
    }

    /// The bytes of the pages that hold them. It reads the whole table too.
    pub(super) fn count_page_bytes(&self) -> io::Result<u64> {
        let stats = self.0.stats().map_err(io_error)?;
        Ok(stats.stored_bytes() + stats.metadata_bytes() + stats.fragmented_bytes())
    }
}

impl StorageRead for Tree {
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.0.get(key).map_err(io_error)?.iter().for_each(|value| take(value.value()));
        Ok(())
    }

    fn scan(&self, span: KeyRange, backwards: bool, visit: Visit) -> io::Result<()> {
        let mut range = self.0.range::<&[u8]>(span).map_err(io_error)?;
        let mut next = || if backwards { range.next_back() } else { range.next() };
        while let Some((key, value)) = next().transpose().map_err(io_error)? {
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }
}

/// The rows table in an open transaction.
pub(super) struct TreeWriter<'a> {
    rows: Table<'a, Bytes, Bytes>,
    observer: TreeObserver<'a>,
    /// The change in the bytes of keys and values.
    pub growth: i64,
}

impl<'a> TreeWriter<'a> {
    pub(super) fn open(
        transaction: &'a WriteTransaction,
        observer: TreeObserver<'a>,
    ) -> io::Result<Self> {
        Ok(Self { rows: transaction.open_table(ROWS).map_err(io_error)?, observer, growth: 0 })
    }

    pub(super) fn apply(&mut self, key: &SmallBytes, change: &PendingValue) -> io::Result<()> {
        (self.observer)(key, change);
        self.set(key, change.as_deref())
    }

    pub(super) fn apply_all(&mut self, changes: &PendingChanges) -> io::Result<()> {
        changes.map.iter().try_for_each(|(key, change)| self.apply(key, change))
    }

    /// `None` removes the key. The observer is not told.
    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        let old = match value {
            Some(value) => self.rows.insert(key, value),
            None => self.rows.remove(key),
        };
        let old_length = old.map_err(io_error)?.map(|old| old.value().len());
        let size = |length: usize| (key.len() + length) as i64;
        self.growth += value.map_or(0, |value| size(value.len())) - old_length.map_or(0, size);
        // redb merges pages only at a removal. Otherwise a tombstone would keep its value's whole page.
        if let Some(value) = value.filter(|value| old_length > Some(2 * value.len() + SLACK_BYTES))
        {
            self.rows.remove(key).map_err(io_error)?;
            self.rows.insert(key, value).map_err(io_error)?;
        }
        Ok(())
    }
}
