//! On a disk that is nearly full, drops the older versions that deleted keys still hold.
//!
//! They would go with their tombstones. But collection waits for this node to catch up, and it may
//! need that very space to do so.

use super::rows::{self, Row};
use super::version::Dot;
use super::{Replica, ReplicaContext};
use std::io;

/// Tombstones looked at in one transaction.
const BATCH: usize = 16;

/// How far the pass over the tombstones has come. One is enough, since a delete that is made while
/// space is short keeps no older versions.
#[derive(Default)]
pub(super) enum Shedding {
    #[default]
    NotStarted,
    Through(Dot),
    Done,
}

impl Replica {
    /// Goes on with the pass while `short_of_space`. True if there is more to do.
    pub fn shed(&mut self, context: &mut ReplicaContext, short_of_space: bool) -> io::Result<bool> {
        let after = match self.shedding {
            _ if !short_of_space => {
                self.shedding = Shedding::NotStarted;
                return Ok(false);
            }
            Shedding::Done => return Ok(false),
            Shedding::NotStarted => None,
            Shedding::Through(dot) => Some(dot),
        };
        let tombstones = rows::tombstones_after(context.disk, after, BATCH)?;
        self.shedding = Shedding::Done;
        for update in &tombstones {
            if rows::versions(context.disk, false, &update.key)?.len() > 1 {
                let only = std::slice::from_ref(&update.version);
                rows::store(context.disk, &Row::of(update), only.first(), only)?;
            }
            self.shedding = Shedding::Through(update.version.dot);
        }
        Ok(!tombstones.is_empty())
    }
}
