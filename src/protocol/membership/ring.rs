//! The fast path: whom this node watches, and when it accuses.

use super::MembershipOutput;
use super::record::Sighting;
use super::table::{MemberTable, TableEntry, WATCHERS};
use super::tethers::{TetherOwner, Tethers};
use crate::uid::Uid;
use kvnode_values::cause::Cause;
use kvnode_values::time::{Nanos, US};
use std::collections::BTreeMap;

/// The most members that the ring asks one node to watch, when many have crashed together.
const MAX_WATCHED: usize = 64;

/// What a watcher's detector has found, or has taken back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Observation {
    /// Whether the member is past its deadline.
    Silent(bool),
    /// What suggests that it has crashed; `None` once it answers again.
    Crash(Option<Cause>),
}

/// A detector's word on the member that it watches.
#[derive(Clone, Copy, Debug)]
pub struct WatchReport {
    /// The member.
    pub uid: Uid,
    /// Its generation when the watch began.
    pub generation: u64,
    /// What has changed.
    pub observation: Observation,
    /// When it last answered, if it ever has.
    pub last_ack: Option<Nanos>,
}

/// The state of one member that this node watches.
struct RingWatch {
    generation: u64,
    /// Its last ack as of the latest report or tick, or else when the watch began.
    last_heard: Nanos,
    /// The detector has declared it dead and has had no ack since.
    silent: bool,
    /// The detector's evidence of a crash, which is not enough alone.
    evidence: Option<Cause>,
    tether_broke: Option<Nanos>,
    /// The incarnation that this node believes to have crashed.
    crashed: Option<u64>,
    /// This silence has already led to an accusation.
    accused: bool,
    /// Since when the ring no longer asks for this watch.
    displaced: Option<Nanos>,
}

impl RingWatch {
    fn is_unanswered(&self) -> bool {
        self.silent || self.evidence.is_some()
    }

    /// The grounds for an accusation, if there are any.
    fn cause(&self) -> Option<Cause> {
        self.crashed.and(self.evidence).or(self.silent.then_some(Cause::Timeout))
    }
}

/// The members that this node watches: its live predecessors in order of uid, and any former ones
/// that have not answered since they were displaced.
#[derive(Default)]
pub(crate) struct Ring {
    watches: BTreeMap<Uid, RingWatch>,
    /// The generations that were accused and have not answered since their watch ended.
    unanswered: BTreeMap<Uid, u64>,
}

impl Ring {
    /// Watches this node's three live predecessors, in order of uid. One that it believes to have
    /// crashed does not count towards the three: it may have taken the next one's watchers along.
    pub(crate) fn arrange(
        &mut self,
        now: Nanos,
        table: &MemberTable,
        out: &mut Vec<MembershipOutput>,
    ) {
        let mut running = 0;
        let wanted: Vec<_> = table
            .successors(table.me)
            .rev()
            .filter(|entry| entry.status.is_live())
            .take_while(|entry| {
                let has_room = running < WATCHERS;
                running += usize::from(!self.has_crashed(entry));
                has_room
            })
            .take(MAX_WATCHED)
            .collect();
        self.watches.retain(|uid, watch| {
            let entry = &table.entries[uid];
            let keep = entry.status.is_live() && entry.record.generation == watch.generation;
            let displaced = wanted.iter().all(|entry| entry.record.uid != *uid);
            watch.displaced = displaced.then(|| watch.displaced.unwrap_or(now));
            if !keep {
                out.push(MembershipOutput::Unwatch(*uid));
                if watch.accused {
                    self.unanswered.insert(*uid, watch.generation);
                }
            }
            keep
        });
        for entry in wanted {
            self.watches.entry(entry.record.uid).or_insert_with(|| {
                out.push(MembershipOutput::Watch(entry.record.clone()));
                RingWatch {
                    generation: entry.record.generation,
                    last_heard: now,
                    silent: false,
                    evidence: None,
                    tether_broke: None,
                    crashed: None,
                    accused: self.unanswered.remove(&entry.record.uid)
                        == Some(entry.record.generation),
                    displaced: None,
                }
            });
        }
    }

    /// Lets go of a displaced member only once it has answered. Otherwise steady joining would hand
    /// a dead member from one fresh timeout to the next. An answer also ends an old accusation.
    pub(crate) fn release(
        &mut self,
        last_ack: &dyn Fn(Uid) -> Option<Nanos>,
        out: &mut Vec<MembershipOutput>,
    ) {
        self.watches.retain(|&uid, watch| {
            watch.last_heard = last_ack(uid).unwrap_or(watch.last_heard);
            watch.accused &= watch.is_unanswered() || last_ack(uid).is_none();
            let done = watch.displaced.is_some_and(|since| last_ack(uid) > Some(since));
            if done {
                out.push(MembershipOutput::Unwatch(uid));
            }
            !done
        });
    }

    pub(crate) fn clear(&mut self, out: &mut Vec<MembershipOutput>) {
        out.extend(std::mem::take(&mut self.watches).into_keys().map(MembershipOutput::Unwatch));
    }

    fn watch_of(&mut self, uid: Uid, generation: u64) -> Option<&mut RingWatch> {
        self.watches.get_mut(&uid).filter(|watch| watch.generation == generation)
    }

    pub(crate) fn observe(&mut self, report: WatchReport) {
        let Some(watch) = self.watch_of(report.uid, report.generation) else { return };
        watch.last_heard = report.last_ack.unwrap_or(watch.last_heard);
        match report.observation {
            Observation::Silent(silent) => watch.silent = silent,
            Observation::Crash(evidence) => watch.evidence = evidence,
        }
        watch.crashed = watch.evidence.and(watch.crashed);
        watch.accused &= watch.is_unanswered();
    }

    /// `broke` is when the member's tether did so; `None` for any other news of it.
    pub(crate) fn note_tether(&mut self, owner: TetherOwner, broke: Option<Nanos>) {
        if let Some(watch) = self.watch_of(owner.uid, owner.generation) {
            watch.tether_broke = broke;
            watch.crashed = broke.and(watch.crashed);
        }
    }

    /// Whether this node believes that the member has crashed. A refutation ends that.
    pub(super) fn has_crashed(&self, TableEntry { record, .. }: &TableEntry) -> bool {
        self.watches.get(&record.uid).is_some_and(|watch| {
            (watch.generation, watch.crashed) == (record.generation, Some(record.incarnation))
        })
    }

    /// Whether this node's watcher has grounds to accuse the member.
    pub(super) fn misses(&self, TableEntry { record, .. }: &TableEntry) -> bool {
        let watch = self.watches.get(&record.uid);
        watch.is_some_and(|watch| watch.generation == record.generation && watch.cause().is_some())
    }

    /// The members that it still misses, although they have refuted its accusation.
    pub(super) fn refuted(&self, table: &MemberTable) -> Vec<Uid> {
        let watched = self.watches.keys().map(|uid| &table.entries[uid]);
        let refuted = watched.filter(|entry| self.misses(entry) && !entry.record.is_accused());
        refuted.map(|entry| entry.record.uid).collect()
    }

    pub(super) fn watched(&self) -> impl ExactSizeIterator<Item = Uid> {
        self.watches.keys().copied()
    }

    /// How many of the members that it watches have not answered since then, nor refuted this node.
    pub(super) fn unheard_since(&self, at: Nanos, table: &MemberTable) -> usize {
        let unheard = self.watches.values().filter(|watch| watch.last_heard < at).count();
        unheard.saturating_sub(self.refuted(table).len())
    }

    /// How many of the members that it watches this node believes to have crashed.
    pub(super) fn crashes(&self) -> usize {
        self.watches.values().filter(|watch| watch.crashed.is_some()).count()
    }

    /// Whether no member is left to confirm what this node has found.
    pub(super) fn is_lone_survivor(&self, table: &MemberTable) -> bool {
        table.live().all(|entry| self.has_crashed(entry))
    }

    /// Decides which evidence shows a crash. What happened within `recently` counts as one event.
    /// True if it has found a new one.
    pub(super) fn weigh_evidence(
        &mut self,
        now: Nanos,
        recently: Nanos,
        table: &MemberTable,
        tethers: &Tethers,
    ) -> bool {
        for (uid, watch) in &mut self.watches {
            let incarnation = table.entries[uid].record.incarnation;
            if watch.crashed.take_if(|crashed| *crashed != incarnation).is_some() {
                watch.tether_broke = None;
            }
        }
        let is_recent = |at: Option<Nanos>| at.is_some_and(|at| now.saturating_sub(at) < recently);
        let is_lost = |entry: &TableEntry| {
            self.has_crashed(entry)
                || (!entry.status.is_live() && is_recent(entry.went_or_returned))
        };
        // Nobody is left who could have seen its tether break, or could still hold it.
        let is_orphan = |uid| {
            let watchers = table.successors(uid).filter(|e| e.status.is_live() || is_lost(e));
            watchers.take(WATCHERS).all(is_lost)
        };
        let shows_crash = |uid, watch: &RingWatch| {
            let entry = &table.entries[&uid];
            entry.record.crash_evidence
                // A member lets go of a watcher that is displaced.
                && watch.displaced.is_none()
                && !tethers.is_open(TetherOwner { uid, generation: watch.generation })
                && (is_recent(watch.tether_broke)
                    || entry.record.crash_witnesses().next().is_some()
                    || is_orphan(uid))
        };
        let undecided = self.watches.iter().filter(|(_, watch)| watch.crashed.is_none());
        let found: Vec<_> = undecided
            .filter(|&(&uid, watch)| watch.evidence.is_some() && shows_crash(uid, watch))
            .map(|(&uid, _)| uid)
            .collect();
        for (uid, watch) in self.watches.iter_mut().filter(|(uid, _)| found.contains(uid)) {
            watch.crashed = Some(table.entries[uid].record.incarnation);
        }
        !found.is_empty()
    }

    /// Records this node's accusations, and returns the accused. Once refuted, it only confirms
    /// others' until it has had an ack: a broken link must not raise an alarm for ever.
    pub(crate) fn accuse(&mut self, now: Nanos, table: &mut MemberTable) -> Vec<Uid> {
        let me = table.me;
        let mut accused = Vec::new();
        for (&uid, watch) in &mut self.watches {
            let Some(cause) = watch.cause() else { continue };
            let entry = &table.entries[&uid];
            let accusers = &entry.record.accusers;
            let may_accuse = !watch.accused || !accusers.is_empty();
            if may_accuse
                && !accusers.contains_key(&me)
                && entry.record.has_room_for_accuser()
                && entry.record.generation == watch.generation
            {
                let silence_us = now.saturating_sub(watch.last_heard) / US;
                let sighting = Sighting { cause, silence_us };
                table.edit(uid, |record| record.accuse(me, sighting));
                watch.accused = true;
                accused.push(uid);
            }
        }
        accused
    }
}
