//! A member's data folder, and the database in it.

mod database;
pub(crate) mod disk;
pub(crate) mod folder;
mod guard;
mod journal;
mod migration;
pub(crate) mod overlay;
pub(crate) mod reader;
mod reserve;
mod rewrite;
pub(crate) mod space;
#[cfg(test)]
pub(crate) mod tests;
mod tree;
pub(crate) mod upkeep;
pub(crate) mod volume;

use kvnode_support::os::clock::{Nanos, SECOND};

/// A disk that has not answered for this long counts as hung.
pub(crate) const HUNG_AFTER: Nanos = 5 * SECOND;

pub(crate) fn hung_disk(waited: Nanos) -> String {
    format!("the store has been waiting for its disk for {} s", waited / SECOND)
}
