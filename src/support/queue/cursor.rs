//! Cursors: a reader's place in a feed that lives in memory, as text.

use kvnode_values::rng::Rng;

/// Why a feed cannot resume from a cursor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BadCursor {
    Malformed,
    /// What came after it is forgotten, or it is from another run or another node.
    TooOld,
}

/// Writes and reads the cursors of one feed, and tells them from any other's.
#[derive(Clone, Copy)]
pub struct Cursors {
    epoch: u64,
}

impl Default for Cursors {
    fn default() -> Self {
        Self::new()
    }
}

impl Cursors {
    pub fn new() -> Self {
        Self { epoch: Rng::from_entropy().bits() }
    }

    pub fn write(self, position: u64) -> String {
        format!("{:016x}-{position}", self.epoch)
    }

    pub fn read(self, cursor: &str) -> Result<u64, BadCursor> {
        let (epoch, position) = cursor.split_once('-').ok_or(BadCursor::Malformed)?;
        match (u64::from_str_radix(epoch, 16), position.parse()) {
            (Ok(epoch), Ok(position)) if epoch == self.epoch => Ok(position),
            (Ok(_), Ok(_)) => Err(BadCursor::TooOld),
            _ => Err(BadCursor::Malformed),
        }
    }
}
