//! This node's table of members.
//!
//! No entry is ever removed: one that was forgotten could be gossiped back as alive.

use super::MembershipConfig;
use super::backstop::{CounterClock, CounterTimeouts, LastAdvance};
use super::message::Digest;
use super::record::{MemberRecord, News, Status};
use crate::checksum::Checksum;
use crate::uid::Uid;
use kvnode_values::cause::Finding;
use kvnode_values::tags::Tags;
use kvnode_values::time::Nanos;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

pub(crate) const MAX_MEMBERS: usize = 4096;
/// How many members watch each.
pub(super) const WATCHERS: usize = 3;

/// A member's record and heartbeat, and the status that this node gives it.
#[derive(Clone, Debug)]
pub(crate) struct TableEntry {
    pub record: Arc<MemberRecord>,
    pub version: u64,
    /// When its counter last moved, on the counter clock.
    pub advanced: LastAdvance,
    /// The same, in real time.
    pub moved: LastAdvance,
    pub status: Status,
    /// Why it is suspected or dead, while it is.
    pub finding: Option<Arc<Finding>>,
    /// When it last died or left, or came back.
    pub went_or_returned: Option<Nanos>,
    /// The status last reported; `None` for an entry that is new.
    pub reported: Option<Status>,
    pub reported_generation: u64,
    pub reported_tags: Tags,
    fingerprint: u32,
    /// What this node's probes have found of this incarnation, unless that is nothing bad.
    pub unanswered: Option<Unanswered>,
    /// When it last answered a probe.
    pub answered_at: Option<Nanos>,
}

/// The verdict on a member that has left this node's probes unanswered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Unanswered {
    /// Suspected or dead.
    pub status: Status,
    /// Since the first of those probes.
    pub silence: Nanos,
}

/// Every member that this node has heard of, itself included, up to `MAX_MEMBERS`.
pub(crate) struct MemberTable {
    pub me: Uid,
    pub entries: BTreeMap<Uid, TableEntry>,
    pub clock: CounterClock,
    pub timeouts: CounterTimeouts,
    pub guest_timeouts: CounterTimeouts,
    /// A record has changed since the last `update_statuses`.
    pub changed: bool,
}

impl MemberTable {
    pub(crate) fn new(config: &MembershipConfig, me: MemberRecord, now: Nanos) -> Self {
        let mut table = Self {
            me: me.uid,
            entries: BTreeMap::new(),
            clock: CounterClock::new(now),
            timeouts: CounterTimeouts::new(config, 1, 0),
            guest_timeouts: CounterTimeouts::new(config, 1, 0),
            changed: true,
        };
        table.learn(now, &News::first(me));
        table
    }

    pub(crate) fn own(&self) -> &TableEntry {
        &self.entries[&self.me]
    }

    pub(crate) fn others(&self) -> impl Iterator<Item = &TableEntry> {
        self.entries.values().filter(|entry| entry.record.uid != self.me)
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &TableEntry> {
        self.others().filter(|entry| entry.status.is_live())
    }

    pub(crate) fn unretired(&self) -> impl Iterator<Item = &TableEntry> {
        self.entries.values().filter(|entry| !entry.record.retired)
    }

    /// Once round the ring, from after `uid` to before it.
    pub(crate) fn successors(&self, uid: Uid) -> impl DoubleEndedIterator<Item = &TableEntry> {
        let after = self.entries.range((Excluded(uid), Unbounded));
        after.chain(self.entries.range(..uid)).map(|(_, entry)| entry)
    }

    pub(crate) fn watchers_of(&self, uid: Uid) -> impl Iterator<Item = &TableEntry> {
        self.successors(uid).filter(|entry| entry.status.is_live()).take(WATCHERS)
    }

    /// The same on two nodes if they hold the same records, whatever their counters.
    pub(crate) fn checksum(&self) -> Checksum {
        let bytes = |(uid, entry): (&Uid, &TableEntry)| {
            (uid.0 as u64 ^ u64::from(entry.fingerprint)).to_le_bytes()
        };
        Checksum::of(self.entries.iter().flat_map(bytes))
    }

    /// For how long its counter has stood still, on the counter clock.
    pub(crate) fn age(&self, now: Nanos, entry: &TableEntry) -> Nanos {
        entry.advanced.age(self.clock.read(now))
    }

    pub(crate) fn news(&self, now: Nanos, entry: &TableEntry) -> News {
        let stalled_ms = self.timeouts.stalled_ms(self.age(now, entry));
        News {
            record: entry.record.clone(),
            version: entry.version,
            stalled_ms,
            dead: entry.is_found_dead(),
        }
    }

    pub(crate) fn digest(&self, now: Nanos, entry: &TableEntry) -> Digest {
        let stalled_ms = self.timeouts.stalled_ms(self.age(now, entry));
        Digest {
            uid: entry.record.uid,
            generation: entry.record.generation,
            version: entry.version,
            fingerprint: entry.fingerprint,
            stalled_ms,
        }
    }

    pub(crate) fn beat(&mut self, now: Nanos) {
        if let Some(own) = self.entries.get_mut(&self.me) {
            own.version += 1;
            own.renew(now, self.clock, 0);
        }
    }

    /// Takes the counter from a digest. False if the digest stands for a record unlike ours.
    pub(crate) fn learn_beat(
        &mut self,
        now: Nanos,
        &Digest { uid, generation, version, fingerprint, stalled_ms }: &Digest,
    ) -> bool {
        let same = |entry: &&mut TableEntry| {
            (entry.record.generation, entry.fingerprint) == (generation, fingerprint)
        };
        let Some(entry) = self.entries.get_mut(&uid).filter(same) else { return false };
        if version > entry.version {
            // Only this node raises its own counter. Ask for the whole record, to answer the claim.
            if uid == self.me {
                return false;
            }
            entry.version = version;
            entry.renew(now, self.clock, stalled_ms);
        }
        true
    }

    pub(crate) fn learn(&mut self, now: Nanos, news: &News) {
        let full = self.entries.len() >= MAX_MEMBERS;
        match self.entries.get_mut(&news.record.uid) {
            Some(entry) => {
                if (news.record.generation, news.version) > (entry.record.generation, entry.version)
                {
                    entry.renew(now, self.clock, news.stalled_ms);
                }
                let (record, version) =
                    MemberRecord::merge(&entry.record, entry.version, &news.record, news.version);
                entry.version = version;
                // A run that began and died unseen is no return.
                let is_still_dead = entry.is_found_dead() && news.dead && record.is_accused();
                let verdict = entry.unanswered;
                self.changed |= entry.set(if record == *news.record {
                    news.record.clone()
                } else {
                    record.into()
                });
                if is_still_dead {
                    entry.unanswered = verdict;
                }
            }
            None if full => {}
            None => {
                let News { record, version, stalled_ms, dead } = news.clone();
                // Provisional, until `update_statuses` runs.
                let status =
                    if record.left || record.retired { Status::Left } else { Status::Alive };
                let fingerprint = record.fingerprint();
                let entry = TableEntry {
                    reported_generation: record.generation,
                    reported_tags: record.tags.clone(),
                    record,
                    version,
                    advanced: LastAdvance::new(self.clock.read(now), stalled_ms),
                    moved: LastAdvance::new(now, stalled_ms),
                    status,
                    finding: None,
                    went_or_returned: None,
                    reported: None,
                    fingerprint,
                    unanswered: dead.then_some(Unanswered { status: Status::Dead, silence: 0 }),
                    answered_at: None,
                };
                self.entries.insert(entry.record.uid, entry);
                self.changed = true;
            }
        }
    }

    pub(crate) fn edit(&mut self, uid: Uid, change: impl FnOnce(&mut MemberRecord)) {
        if let Some(entry) = self.entries.get_mut(&uid) {
            let mut record = MemberRecord::clone(&entry.record);
            change(&mut record);
            self.changed |= entry.set(record.into());
        }
    }
}

impl TableEntry {
    /// Whether this node's probes have found this incarnation dead.
    pub(super) fn is_found_dead(&self) -> bool {
        self.unanswered.is_some_and(|verdict| verdict.status == Status::Dead)
    }

    /// Whether it is dead for all that this node knows, and yet may only be out of reach.
    pub(super) fn is_dead_by_silence(&self) -> bool {
        let record = &self.record;
        self.status == Status::Dead && !record.replaced && record.crash_witnesses().next().is_none()
    }

    fn renew(&mut self, now: Nanos, clock: CounterClock, stalled_ms: u64) {
        self.advanced.renew(clock.read(now), stalled_ms);
        self.moved.renew(now, stalled_ms);
    }

    /// True if the record is different.
    fn set(&mut self, record: Arc<MemberRecord>) -> bool {
        if record == self.record {
            return false;
        }
        if record.run() != self.record.run() {
            self.unanswered = None;
        }
        self.fingerprint = record.fingerprint();
        self.record = record;
        true
    }
}
