//! The sequence numbers of a node's own updates.
//!
//! None may be used twice, or peers would take a new update for one that they have. But the folder
//! may be a backup that lacks the node's later writes. So each run starts from the clock, and if
//! that was set back too, it finds out from the first peer's version vector.

use super::copy::LocalCopy;
use super::version::{Dot, Update, Version};
use super::version_vector::VersionVector;
use super::{ReplicaContext, rows};
use crate::counter::COUNTS_PER_MS;
use std::io;
use std::sync::Arc;

/// A run whose clock is behind its numbers leaps ahead at random. If it simply went on, it might use
/// the very numbers that followed a backup, and no peer's version vector would be ahead of its own.
const MAX_LEAP: u64 = 1 << 24;

/// What this run knows of the numbers that are taken.
#[derive(Default)]
pub(super) struct Numbering {
    /// The first that it has given out.
    first: Option<u64>,
    /// The highest that a peer has recorded.
    highest_elsewhere: u64,
}

impl LocalCopy {
    /// Gives a version this node's next number, stores it, and starts its rumour.
    pub(super) fn append(
        &mut self,
        context: &mut ReplicaContext,
        key: &Arc<str>,
        version: Version,
    ) -> io::Result<Update> {
        let update = self.append_quietly(context, key, version)?;
        self.rumours.start(update.clone());
        Ok(update)
    }

    /// The same, with no rumour.
    pub(super) fn append_quietly(
        &mut self,
        context: &mut ReplicaContext,
        key: &Arc<str>,
        version: Version,
    ) -> io::Result<Update> {
        let me = context.view.me;
        let mut seq = self.state.vector.highest(me).max(self.numbering.highest_elsewhere) + 1;
        if self.numbering.first.is_none() {
            let by_clock = context.now.wall_ms * COUNTS_PER_MS;
            seq = if by_clock >= seq { by_clock } else { seq + self.rng.below(MAX_LEAP) };
            self.numbering.first = Some(seq);
        }
        let version = Version { dot: Dot { origin: me, seq }, ..version };
        let update = Update { key: key.clone(), version };
        self.merge(context, &update)?;
        self.state.vector.add(me, (seq, seq));
        Ok(update)
    }

    /// Gives this run's updates new numbers, if a peer's version vector shows that theirs may be taken.
    pub(super) fn renumber(
        &mut self,
        context: &mut ReplicaContext,
        theirs: &VersionVector,
    ) -> io::Result<()> {
        let me = context.view.me;
        let (ours, theirs) = (self.state.vector.highest(me), theirs.highest(me));
        if theirs <= ours {
            return Ok(());
        }
        self.numbering.highest_elsewhere = self.numbering.highest_elsewhere.max(theirs);
        let Some(first) = self.numbering.first.take() else { return Ok(()) };
        let mut updates = Vec::new();
        rows::from_origin(context.disk, me, (first, ours), |update| {
            updates.push(update);
            true
        })?;
        updates.into_iter().try_for_each(|it| self.append(context, &it.key, it.version).map(drop))
    }
}
