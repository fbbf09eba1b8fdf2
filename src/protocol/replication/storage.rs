//! What replication needs of a disk: an ordered map of bytes. It is redb in a node, and memory in
//! the simulation.

use std::io;
use std::ops::Bound;

/// The lower and upper bound of a scan.
pub type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);
/// Sees a key and its value; false stops the scan.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> io::Result<bool>;

/// A consistent snapshot of the map.
pub trait StorageRead {
    /// Calls `take` if the key is there.
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()>;

    /// Visits the keys in `span`, in order of their bytes or in reverse.
    fn scan(&self, span: KeyRange, backwards: bool, visit: Visit) -> io::Result<()>;
}

/// One transaction: it reads its own writes, and all of them last or none does.
pub trait StorageWrite: StorageRead {
    /// Adds the key, or replaces its value.
    fn put(&mut self, key: &[u8], value: &[u8]) -> io::Result<()>;

    /// A key that is not there is no error.
    fn remove(&mut self, key: &[u8]) -> io::Result<()>;

    /// Whether a delete should give its space back at once, and keep no older revisions.
    fn is_short_of_space(&self) -> bool {
        false
    }
}
