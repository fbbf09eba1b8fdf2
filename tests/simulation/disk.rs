//! An ordered map whose uncommitted writes can be lost.
#![cfg(feature = "default")]

use kvnode_protocol::replication::storage::{KeyRange, StorageRead, StorageWrite, Visit};
use std::collections::BTreeMap;
use std::io;

/// A simulated disk, with an undo log of the writes since the last commit.
#[derive(Clone, Default)]
pub struct Memory {
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    undo: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Memory {
    pub fn is_dirty(&self) -> bool {
        !self.undo.is_empty()
    }

    pub fn commit(&mut self) {
        self.undo.clear();
    }

    pub fn roll_back(&mut self) {
        while let Some((key, before)) = self.undo.pop() {
            match before {
                Some(value) => self.rows.insert(key, value),
                None => self.rows.remove(&key),
            };
        }
    }
}

impl StorageRead for Memory {
    fn get(&self, key: &[u8], take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.rows.get(key).into_iter().for_each(|value| take(value));
        Ok(())
    }

    fn scan(&self, span: KeyRange, backwards: bool, visit: Visit) -> io::Result<()> {
        let mut range = self.rows.range::<[u8], _>(span);
        while let Some((key, value)) = if backwards { range.next_back() } else { range.next() } {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }
}

impl StorageWrite for Memory {
    fn put(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.undo.push((key.into(), self.rows.insert(key.into(), value.into())));
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> io::Result<()> {
        self.undo.push((key.into(), self.rows.remove(key)));
        Ok(())
    }
}
