//! Collecting tombstones.
//!
//! A tombstone may go when every member that is not retired has reported having it, and this node
//! holds everything that each held when it reported. The second half matters: an older put that is
//! still on its way is then in this node's marks, and is dropped when it comes.

use super::marks::Marks;
use super::message::Report;
use super::rows::{self, Row};
use super::version::Version;
use super::{Output, Replica, Step};
use crate::cluster::protocol::note::Note;
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::Nanos;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

/// Tombstones collected in one transaction.
const BATCH: usize = 2000;
/// Each run that writes leaves one gap in its numbers.
const GAPS_KEPT_ALONE: usize = 16;

#[derive(Default)]
struct Reports {
    /// The latest that this node's marks cover.
    matched: Option<Marks>,
    /// One that they do not cover yet. Newer ones do not replace it, or under steady writes none
    /// would ever be matched.
    awaited: Option<Marks>,
    /// Its clock, in the latest.
    wall_ms: u64,
}

#[derive(Default)]
pub struct Collector {
    reports: BTreeMap<Uid, Reports>,
    /// What was safe to collect one grace period before `next`.
    ripening: Option<Marks>,
    next: Nanos,
    strangers: BTreeSet<Uid>,
}

impl Replica {
    pub(super) fn take_report(&mut self, from: Uid, report: Report) {
        self.state.roster.extend(report.roster.into_iter().chain([from]));
        let (marks, reports) = (&self.state.marks, self.collector.reports.entry(from).or_default());
        reports.wall_ms = report.wall_ms;
        if let Some(awaited) = reports.awaited.take_if(|awaited| marks.covers(awaited)) {
            reports.matched = Some(awaited);
        }
        if marks.covers(&report.marks) {
            (reports.matched, reports.awaited) = (Some(report.marks), None);
        } else {
            reports.awaited.get_or_insert(report.marks);
        }
    }

    /// The dots that everyone has, in reports that this node has caught up with.
    fn stable(&self, step: &Step) -> Option<Marks> {
        let view = step.view;
        let everyone =
            view.peers.iter().map(|peer| peer.uid).chain(self.state.roster.iter().copied());
        let mut owed = everyone.filter(|&uid| uid != view.me && !view.is_retired(uid));
        owed.try_fold(self.state.marks.clone(), |stable, uid| {
            Some(stable.intersection(self.collector.reports.get(&uid)?.matched.as_ref()?))
        })
    }

    /// The time that most clocks have reached. Every later write is stamped above a collected
    /// tombstone, so one from a wrong clock would carry all keys into the future.
    fn present_ms(&self, step: &Step) -> u64 {
        let reports = self.collector.reports.iter().filter(|(uid, _)| !step.view.is_retired(**uid));
        let mut clocks: Vec<_> =
            reports.map(|(_, reports)| reports.wall_ms).chain([step.now.wall_ms]).collect();
        clocks.sort_unstable();
        clocks[(clocks.len() - 1) / 2]
    }

    /// A node on the roster that no table lists would hold up collection unseen. A newcomer can be
    /// on the roster a moment before it is in the table, so it must be missed twice.
    fn name_strangers(&mut self, step: &Step) {
        let unlisted = |uid: &&Uid| **uid != step.view.me && step.view.peer(**uid).is_none();
        let strangers: BTreeSet<_> = self.state.roster.iter().filter(unlisted).copied().collect();
        for uid in
            strangers.intersection(&self.collector.strangers).filter(|_| self.state.tombstones > 0)
        {
            let text = format!(
                "tombstones wait for node {uid}, which no member lists; if it is gone, retire it by that uid"
            );
            self.out.push(Output::Note(Note::warning("tombstones_blocked", text)));
        }
        self.collector.strangers = strangers;
    }

    pub(super) fn collect(&mut self, step: &mut Step) -> io::Result<()> {
        // A page on its way may hold a put that no report has counted.
        if step.now.mono < self.collector.next
            || !self.state.ready
            || self.patient.is_busy()
            || self.state.pass.is_some()
        {
            return Ok(());
        }
        self.name_strangers(step);
        let stable = self.stable(step);
        let ripe = stable.as_ref().zip(self.collector.ripening.as_ref());
        let ripe = ripe.map(|(now, before)| now.intersection(before));
        if ripe.is_some() {
            // No peer holds an update of ours that we lack, so the numbers passed over are unused.
            // But a node with no peers may be an old copy that has forgotten them.
            let alone = step.view.peers.iter().all(|peer| step.view.is_retired(peer.uid));
            self.state.marks.close_gaps(step.view.me, if alone { GAPS_KEPT_ALONE } else { 0 });
        }
        let (ripe, present_ms, mut due) =
            (ripe.unwrap_or_default(), self.present_ms(step), Vec::new());
        for origin in ripe.origins() {
            rows::tombstones(step.disk, origin, (0, ripe.highest(origin)), |tombstone| {
                let Version { dot, time, .. } = tombstone.version;
                due.extend((ripe.contains(dot) && time.0 <= present_ms).then_some(tombstone));
                due.len() < BATCH
            })?;
        }
        for tombstone in &due {
            self.replace(step, &Row::of(tombstone), Some(&tombstone.version), &[])?;
            self.state.floor = self.state.floor.max(tombstone.version.time);
        }
        self.counters.collected += due.len() as u64;
        if !due.is_empty() {
            self.state.collected.unite(&ripe);
        }
        if due.len() < BATCH {
            (self.collector.ripening, self.collector.next) =
                (stable, step.now.mono + self.config.tombstone_grace);
        }
        Ok(())
    }
}
