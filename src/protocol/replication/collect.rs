//! Collecting tombstones.
//!
//! A tombstone may go when every member that is not retired has reported having it, and this node
//! holds everything that each held when it reported. The second half matters: an older put that is
//! still on its way is then in this node's version vector, and is dropped when it comes.

use super::anti_entropy::AntiEntropy;
use super::copy::LocalCopy;
use super::message::VectorReport;
use super::rows::{self, Row};
use super::version::Version;
use super::version_vector::VersionVector;
use super::{ReplicaContext, ReplicaOutput, graves};
use crate::membership::Status;
use crate::note::Note;
use crate::uid::Uid;
use kvnode_values::time::Nanos;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

/// Tombstones collected in one transaction.
const BATCH: usize = 2000;
/// The gaps in its own sequence numbers that a node with no peers leaves open. Each run that writes
/// makes one.
const GAPS_KEPT_ALONE: usize = 16;

/// The version vector and the clock that one peer has reported.
#[derive(Default)]
struct PeerReports {
    /// The latest that this node's version vector covers.
    matched: Option<VersionVector>,
    /// One that they do not cover yet. Newer ones do not replace it, or under steady writes none
    /// would ever be matched.
    awaited: Option<VersionVector>,
    awaited_since: Nanos,
    /// Its clock, in the latest.
    wall_ms: u64,
}

/// What collection remembers between rounds. It is not saved: losing it only delays collection.
#[derive(Default)]
pub(crate) struct TombstoneCollector {
    reports: BTreeMap<Uid, PeerReports>,
    /// What was safe to collect one grace period before `next`.
    stable_before: Option<VersionVector>,
    next: Nanos,
    unlisted: BTreeSet<Uid>,
}

impl TombstoneCollector {
    /// Whether this node, since it started, has caught up with some report of that peer's.
    pub(crate) fn has_matched(&self, peer: Uid) -> bool {
        self.reports.get(&peer).is_some_and(|reports| reports.matched.is_some())
    }

    /// Since when that peer is known to have had something that this vector still lacks.
    pub(crate) fn behind_since(&self, peer: Uid, vector: &VersionVector) -> Option<Nanos> {
        let reports = self.reports.get(&peer)?;
        reports.awaited.as_ref().filter(|it| !vector.covers(it)).map(|_| reports.awaited_since)
    }
}

impl AntiEntropy {
    pub(super) fn take_report(
        &mut self,
        copy: &mut LocalCopy,
        context: &ReplicaContext,
        from: Uid,
        report: VectorReport,
    ) {
        copy.shared.note(context.view, from, &report.vector);
        copy.state.roster.extend(report.roster.into_iter().chain([from]));
        copy.rumours.forget_known(from, &report.vector);
        let vector = &copy.state.vector;
        let reports = self.collector.reports.entry(from).or_default();
        reports.wall_ms = report.wall_ms;
        if let Some(awaited) = reports.awaited.take_if(|awaited| vector.covers(awaited)) {
            reports.matched = Some(awaited);
        }
        if vector.covers(&report.vector) {
            reports.matched = Some(report.vector);
            reports.awaited = None;
        } else if reports.awaited.is_none() {
            reports.awaited = Some(report.vector);
            reports.awaited_since = context.now.mono;
        }
    }

    /// The dots that everyone has, in reports that this node has caught up with.
    fn stable(&self, copy: &LocalCopy, context: &ReplicaContext) -> Option<VersionVector> {
        let view = context.view;
        let everyone =
            view.peers.iter().map(|peer| peer.uid).chain(copy.state.roster.iter().copied());
        let mut required = everyone.filter(|&uid| uid != view.me && !view.is_retired(uid));
        required.try_fold(copy.state.vector.clone(), |stable, uid| {
            Some(stable.intersection(self.collector.reports.get(&uid)?.matched.as_ref()?))
        })
    }

    /// The time that most clocks have reached. Every later write is stamped above a collected
    /// tombstone, so one from a wrong clock would carry all keys into the future.
    fn present_ms(&self, context: &ReplicaContext) -> u64 {
        let reports =
            self.collector.reports.iter().filter(|(uid, _)| !context.view.is_retired(**uid));
        let mut clocks: Vec<_> =
            reports.map(|(_, reports)| reports.wall_ms).chain([context.now.wall_ms]).collect();
        clocks.sort_unstable();
        clocks[(clocks.len() - 1) / 2]
    }

    /// A node on the roster that no table lists would hold up collection unseen. A newcomer can be
    /// on the roster a moment before it is in the table, so it must be missed twice.
    fn warn_of_unlisted(&mut self, copy: &mut LocalCopy, context: &ReplicaContext) {
        let is_unlisted =
            |uid: &&Uid| **uid != context.view.me && context.view.peer(**uid).is_none();
        let unlisted: BTreeSet<_> = copy.state.roster.iter().filter(is_unlisted).copied().collect();
        for uid in
            unlisted.intersection(&self.collector.unlisted).filter(|_| copy.state.tombstones > 0)
        {
            let text = format!(
                "tombstones wait for node {uid}, which no member lists; if it is gone, retire it by that uid"
            );
            copy.out.push(ReplicaOutput::Note(Note::warning("tombstones_blocked", text)));
        }
        self.collector.unlisted = unlisted;
    }

    pub(super) fn collect(
        &mut self,
        copy: &mut LocalCopy,
        context: &mut ReplicaContext,
    ) -> io::Result<()> {
        // Not during a sync: a page in flight may hold an old value, which would come back to life
        // if its tombstone were gone.
        if context.now.mono < self.collector.next
            || !copy.state.ready
            || self.requester.is_busy()
            || copy.state.pass.is_some()
        {
            return Ok(());
        }
        self.warn_of_unlisted(copy, context);
        let stable = self.stable(copy, context);
        let collectable = stable.as_ref().zip(self.collector.stable_before.as_ref());
        let collectable = collectable.map(|(now, before)| now.intersection(before));
        if collectable.is_some() {
            // No peer holds an update of ours that we lack, so the numbers passed over are unused.
            // But a node with no peers may be an old copy that has forgotten them.
            let alone = context.view.peers.iter().all(|peer| context.view.is_retired(peer.uid));
            copy.state.vector.close_gaps(context.view.me, if alone { GAPS_KEPT_ALONE } else { 0 });
        }
        let collectable = collectable.unwrap_or_default();
        let present_ms = self.present_ms(context);
        let mut due = Vec::new();
        for origin in collectable.origins() {
            rows::tombstones(
                context.disk,
                origin,
                (0, collectable.highest(origin)),
                |tombstone| {
                    let Version { dot, time, .. } = tombstone.version;
                    if collectable.contains(dot) && time.ms <= present_ms {
                        due.push(tombstone);
                    }
                    due.len() < BATCH
                },
            )?;
        }
        let is_anyone_retired = context.view.peers.iter().any(|it| it.status == Status::Retired);
        for tombstone in &due {
            if is_anyone_retired {
                graves::dig(context.disk, tombstone)?;
            }
            copy.replace(context, &Row::of(tombstone), Some(&tombstone.version), &[])?;
            copy.state.floor = copy.state.floor.max(tombstone.version.time);
        }
        copy.counters.collected += due.len() as u64;
        if !due.is_empty() {
            copy.state.collected.unite(&collectable);
        }
        if due.len() < BATCH {
            self.collector.stable_before = stable;
            self.collector.next = context.now.mono + self.config.tombstone_grace;
        }
        Ok(())
    }
}
