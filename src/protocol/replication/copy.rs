//! This node's rows, and the one way in which updates get into them.

use super::handover::SharedWrites;
use super::numbering::Numbering;
use super::rows::{self, Row};
use super::rumour::RumourSpreader;
use super::version::{Content, Update, Version};
use super::vote::Polls;
use super::{
    ReplicaContext, ReplicaCounters, ReplicaOutput, ReplicaState, Skipped, graves, message,
};
use kvnode_values::rng::Rng;
use std::io;

/// What is stored here, with the rumours and votes that each change starts. Consensus and anti-entropy
/// both work on it, and know nothing of each other.
pub(crate) struct LocalCopy {
    /// What is committed with the data.
    pub(super) state: ReplicaState,
    pub(super) numbering: Numbering,
    pub(super) rumours: RumourSpreader,
    pub(super) polls: Polls,
    pub(super) shared: SharedWrites,
    /// It is giving its writes away, and takes no others.
    pub(super) is_handing_over: bool,
    pub(super) counters: ReplicaCounters,
    pub(super) rng: Rng,
    pub(super) out: Vec<ReplicaOutput>,
}

impl LocalCopy {
    /// The merge: the same wherever, however often and in whatever order updates arrive. True if
    /// the update is now its row's current version.
    pub(super) fn merge(
        &mut self,
        context: &mut ReplicaContext,
        update: &Update,
    ) -> io::Result<bool> {
        let row = Row::of(update);
        let version = &update.version;
        let mut versions = rows::versions(context.disk, row.lease, &row.key)?;
        let before = versions.first().cloned();
        if versions.iter().any(|held| held.uuid == version.uuid && held.order() >= version.order())
        {
            return Ok(false);
        }
        versions.retain(|held| held.uuid != version.uuid);
        let place = versions.partition_point(|held| held.order() > version.order());
        versions.insert(place, version.clone());
        let frees_space = versions[0].value().is_none() && context.disk.is_short_of_space();
        versions.truncate(if row.lease || frees_space { 1 } else { rows::REVISIONS });
        self.state.vector.introduce(version.dot.origin);
        self.replace(context, &row, before.as_ref(), &versions)?;
        if let Some(candidate) = before.as_ref().filter(|held| held.collides_with(version)) {
            self.open_poll(context, &row.key, [candidate.clone(), version.clone()]);
        }
        if place == 0 && !row.lease && before.is_none_or(|held| held.uuid != version.uuid) {
            self.out.push(ReplicaOutput::Changed(update.clone()));
        }
        Ok(place == 0)
    }

    /// Merges a peer's update unless the version vector covers it: then it is either held, or was outranked
    /// by a tombstone that is gone. True if it won and is in the vector, and so may be passed on.
    pub(super) fn accept(
        &mut self,
        context: &mut ReplicaContext,
        update: &Update,
    ) -> io::Result<bool> {
        let dot = update.version.dot;
        if !update.is_sound(context.now.wall_ms) || self.state.vector.contains(dot) {
            return Ok(false);
        }
        let won = self.fate_of(context, update)? != graves::Fate::DeletedSince
            && !self.skip(context, update)?
            && self.merge(context, update)?;
        Ok(won & self.state.vector.insert(dot))
    }

    /// A node that skipped old values skips those that come late too: one might have lost to a
    /// value that it never saw. True if it did.
    pub(super) fn skip(
        &mut self,
        context: &mut ReplicaContext,
        Update { key, version }: &Update,
    ) -> io::Result<bool> {
        let too_old = |skipped: &&mut Skipped| {
            version.value().is_some() && version.time.ms < skipped.before_ms
        };
        let Some(skipped) = self.state.skipped.as_mut().filter(too_old) else { return Ok(false) };
        if rows::current(context.disk, false, key)?
            .is_some_and(|held| held.time.ms >= skipped.before_ms)
        {
            return Ok(false);
        }
        skipped.vector.add(version.dot.origin, (version.dot.seq, version.dot.seq));
        Ok(true)
    }

    pub(super) fn replace(
        &mut self,
        context: &mut ReplicaContext,
        row: &Row,
        before: Option<&Version>,
        versions: &[Version],
    ) -> io::Result<()> {
        for (version, change) in [(before, -1), (versions.first(), 1)] {
            let count = match version.map(|version| &version.content) {
                Some(Content::Put(_)) => &mut self.state.keys,
                Some(Content::Delete) => &mut self.state.tombstones,
                _ => continue,
            };
            *count = count.saturating_add_signed(change);
        }
        rows::store(context.disk, row, before, versions)
    }

    pub(super) fn report(&self, context: &ReplicaContext) -> message::VectorReport {
        let ReplicaState { vector, roster, .. } = &self.state;
        message::VectorReport {
            vector: vector.clone(),
            roster: roster.clone(),
            council: self.state.council().clone(),
            wall_ms: context.now.wall_ms,
        }
    }
}
