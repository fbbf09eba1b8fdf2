//! The fast path: whom this node watches, and when it accuses.

use super::MembershipOutput;
use super::table::MemberTable;
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::Nanos;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

const WATCHERS: usize = 3;

/// The state of one member that this node watches.
struct RingWatch {
    generation: u64,
    /// The detector has declared it dead and has had no ack since.
    silent: bool,
    /// This silence has already led to an accusation.
    accused: bool,
    /// Since when the ring no longer asks for this watch.
    displaced: Option<Nanos>,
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
    /// Watches this node's three live predecessors, in order of uid.
    pub(crate) fn arrange(
        &mut self,
        now: Nanos,
        table: &MemberTable,
        out: &mut Vec<MembershipOutput>,
    ) {
        let before = table
            .entries
            .range(..table.me)
            .rev()
            .chain(table.entries.range((Excluded(table.me), Unbounded)).rev());
        let wanted: Vec<_> = before
            .map(|(_, entry)| entry)
            .filter(|entry| entry.status.is_live())
            .take(WATCHERS)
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
                    silent: false,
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
            watch.accused &= watch.silent || last_ack(uid).is_none();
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

    pub(crate) fn observe(&mut self, uid: Uid, generation: u64, silent: bool) {
        if let Some(watch) =
            self.watches.get_mut(&uid).filter(|watch| watch.generation == generation)
        {
            watch.silent = silent;
            watch.accused &= silent;
        }
    }

    /// Records this node's accusations, and returns the accused. Once refuted, it only confirms
    /// others' until it has had an ack: a broken link must not raise an alarm for ever.
    pub(crate) fn accuse(&mut self, table: &mut MemberTable) -> Vec<Uid> {
        let me = table.me;
        let mut accused = Vec::new();
        for (&uid, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.silent) {
            let entry = &table.entries[&uid];
            let accusers = &entry.record.accusers;
            let version = entry.version;
            let may_accuse = !watch.accused || !accusers.is_empty();
            if may_accuse
                && !accusers.contains_key(&me)
                && entry.record.generation == watch.generation
            {
                table.edit(uid, |record| record.accuse(me, version));
                watch.accused = true;
                accused.push(uid);
            }
        }
        accused
    }
}
