//! Changes held in memory, read as if they were already in the map below them.

use kvnode_protocol::replication::storage::{KeyRange, StorageRead, StorageWrite, Visit};
use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Included};

/// Roughly what the map and the allocator add to an entry.
const ENTRY_OVERHEAD: usize = 80;
const REMOVED: u32 = u32::MAX;
/// The two lengths before each change in a journal entry.
const LENGTHS_BYTES: usize = 8;
/// A batch that has grown to this size counts as short of space.
const LARGE_BATCH_BYTES: usize = 32 * 1024 * 1024;
const INLINE: usize = 30;

/// Bytes that sit in the map's own nodes when short, as index entries are: following a pointer
/// for each comparison would be most of the cost of a write.
#[derive(Clone)]
pub(crate) enum SmallBytes {
    Inline(u8, [u8; INLINE]),
    Boxed(Box<[u8]>),
}

impl From<&[u8]> for SmallBytes {
    fn from(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE];
        let Some(head) = inline.get_mut(..bytes.len()) else { return Self::Boxed(bytes.into()) };
        head.copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }
}

impl std::ops::Deref for SmallBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Boxed(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for SmallBytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Ord for SmallBytes {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl PartialOrd for SmallBytes {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for SmallBytes {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for SmallBytes {}

/// A key's new value; `None` is a removal.
pub(crate) type PendingValue = Option<SmallBytes>;

/// Puts and removals by key, and about how much memory they take.
#[derive(Default)]
pub(crate) struct PendingChanges {
    pub map: BTreeMap<SmallBytes, PendingValue>,
    pub bytes: usize,
}

pub(crate) fn weight(key: &[u8], change: &PendingValue) -> usize {
    ENTRY_OVERHEAD + key.len() + change.as_ref().map_or(0, |value| value.len())
}

impl PendingChanges {
    pub(crate) fn set(&mut self, key: SmallBytes, change: PendingValue) {
        let length = key.len();
        self.bytes += weight(&key, &change);
        self.bytes -= self.map.insert(key, change).map_or(0, |old| length + weight(&[], &old));
    }

    pub(crate) fn extend(&mut self, later: Self) {
        later.map.into_iter().for_each(|(key, change)| self.set(key, change));
    }

    pub(crate) fn encoded_bytes(&self) -> usize {
        self.bytes - self.map.len() * (ENTRY_OVERHEAD - LENGTHS_BYTES)
    }

    /// Drops the changes after `after`, through `last`.
    pub(crate) fn forget(&mut self, after: &SmallBytes, last: &SmallBytes) {
        let dropped = self.map.extract_if((Excluded(after), Included(last)), |_, _| true);
        self.bytes -= dropped.map(|(key, change)| weight(&key, &change)).sum::<usize>();
    }

    /// For each change: the lengths of its key and its value, then the two.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.encoded_bytes());
        for (key, change) in &self.map {
            out.extend(
                [key.len() as u32, change.as_ref().map_or(REMOVED, |value| value.len() as u32)]
                    .map(u32::to_be_bytes)
                    .as_flattened(),
            );
            out.extend_from_slice(key);
            out.extend_from_slice(change.as_deref().unwrap_or_default());
        }
        out
    }

    /// `None` if the bytes are not what `encode` makes.
    pub(crate) fn replay(&mut self, mut bytes: &[u8]) -> Option<()> {
        while !bytes.is_empty() {
            let mut length = || Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?));
            let key = length()?;
            let value = length()?;
            let key = bytes.split_off(..key as usize)?.into();
            self.set(
                key,
                if value == REMOVED {
                    None
                } else {
                    Some(bytes.split_off(..value as usize)?.into())
                },
            );
        }
        Some(())
    }
}

/// A map with changes laid over it. `C` is the changes, owned or borrowed.
pub(crate) struct Overlay<'a, C> {
    pub changes: C,
    pub below: &'a dyn StorageRead,
}

impl<C: Borrow<PendingChanges>> StorageRead for Overlay<'_, C> {
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let Some(change) = self.changes.borrow().map.get(key) else {
            return self.below.get(key, take);
        };
        if let Some(value) = change {
            take(value);
        }
        Ok(())
    }

    fn scan(&self, span: KeyRange, backwards: bool, visit: Visit) -> io::Result<()> {
        let mut range = self.changes.borrow().map.range::<[u8], _>(span);
        let mut changes =
            std::iter::from_fn(|| if backwards { range.next_back() } else { range.next() })
                .peekable();
        let mut wanted = true;
        // Visits the changes up to a stored entry, then that entry unless it is changed itself.
        let mut up_to = |stored: Option<(&[u8], &[u8])>| {
            let due = |key: &[u8]| {
                stored.is_none_or(|(limit, _)| if backwards { key >= limit } else { key <= limit })
            };
            let mut stored_stands = true;
            while let Some((key, change)) = changes.next_if(|(key, _)| wanted && due(key)) {
                stored_stands = stored.is_none_or(|(limit, _)| **key != *limit);
                wanted = change.as_ref().map_or(Ok(true), |value| visit(key, value))?;
            }
            if let Some((key, value)) = stored.filter(|_| wanted && stored_stands) {
                wanted = visit(key, value)?;
            }
            Ok(wanted)
        };
        self.below.scan(span, backwards, &mut |key, value| up_to(Some((key, value))))?;
        up_to(None).map(drop)
    }
}

/// The changes of one transaction, before they are committed.
pub(crate) struct Batch<'a> {
    overlay: Overlay<'a, PendingChanges>,
    short_of_space: bool,
}

impl<'a> Batch<'a> {
    pub(super) fn over(below: &'a dyn StorageRead, short_of_space: bool) -> Self {
        Self { overlay: Overlay { changes: PendingChanges::default(), below }, short_of_space }
    }

    /// About how much memory the changes take.
    pub(crate) fn bytes(&self) -> usize {
        self.overlay.changes.bytes
    }

    pub(super) fn into_changes(self) -> PendingChanges {
        self.overlay.changes
    }
}

impl StorageRead for Batch<'_> {
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.overlay.get(key, take)
    }

    fn scan(&self, span: KeyRange, backwards: bool, visit: Visit) -> io::Result<()> {
        self.overlay.scan(span, backwards, visit)
    }
}

impl StorageWrite for Batch<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.overlay.changes.set(key.into(), Some(value.into()));
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> io::Result<()> {
        self.overlay.changes.set(key.into(), None);
        Ok(())
    }

    fn is_short_of_space(&self) -> bool {
        self.short_of_space || self.bytes() > LARGE_BATCH_BYTES
    }
}
