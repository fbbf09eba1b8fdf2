//! This node's table of members, and the status that it gives each.
//!
//! No entry is ever removed: one that was forgotten could be gossiped back as alive.

use super::MembershipConfig;
use super::message::Digest;
use super::record::{MemberRecord, News, Status};
use crate::cluster::protocol::uid::Uid;
use crate::os::clock::{MS, Nanos};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) const MAX_MEMBERS: usize = 4096;

/// When a counter last moved. It can lie before the clock's zero.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) struct LastAdvance(i64);

impl LastAdvance {
    pub(crate) fn new(now: Nanos, stalled_ms: u64) -> Self {
        Self(now as i64 - (stalled_ms.min(1 << 40) * MS) as i64)
    }

    pub(crate) fn age(self, now: Nanos) -> Nanos {
        (now as i64 - self.0).max(0) as Nanos
    }

    pub(crate) fn renew(&mut self, now: Nanos, stalled_ms: u64) {
        self.0 = self.0.max(Self::new(now, stalled_ms).0);
    }

    /// Leaves a stall of this node out of the age: it could hear no heartbeat meanwhile.
    pub(crate) fn exclude_stall(&mut self, stall: Nanos) {
        self.0 += stall as i64;
    }
}

/// The backstop: how long a counter may stand still before its member is suspected, and dead.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CounterTimeouts {
    suspect_beats: u64,
    suspect: Nanos,
    dead: Nanos,
}

impl CounterTimeouts {
    /// News takes log N rounds to reach everyone, so the limits grow with it past ten members.
    /// The backstop never declares a pause that `timeout` tolerates.
    fn new(config: &MembershipConfig, members: usize, timeout: Nanos) -> Self {
        let scaled = |beats: u64| beats as f64 * (members as f64).log10().max(1.0);
        let span =
            |beats| (scaled(beats) * (config.interval + config.interval_spread) as f64) as Nanos;
        Self {
            suspect_beats: scaled(config.suspect_beats) as u64,
            suspect: span(config.suspect_beats).max(timeout),
            dead: span(config.dead_beats).max(span(config.suspect_beats).saturating_add(timeout)),
        }
    }

    pub(crate) fn status(&self, age: Nanos) -> Status {
        match age {
            _ if age >= self.dead => Status::Dead,
            _ if age >= self.suspect => Status::Suspected,
            _ => Status::Alive,
        }
    }

    pub(crate) fn stalled_ms(&self, age: Nanos) -> u64 {
        if age >= self.suspect { age.div_ceil(MS) } else { 0 }
    }
}

/// A member's record and heartbeat, and the status that this node gives it.
#[derive(Clone, Debug)]
pub(crate) struct TableEntry {
    pub record: Arc<MemberRecord>,
    pub version: u64,
    pub advanced: LastAdvance,
    pub status: Status,
    /// The status last reported; `None` for an entry that is new.
    reported: Option<Status>,
    fingerprint: u32,
    /// This incarnation was declared dead by its watchers, and stays dead.
    confirmed_dead: bool,
}

/// A member whose status has changed.
pub(crate) struct StatusChange {
    pub uid: Uid,
    /// `None` if it was unknown.
    pub before: Option<Status>,
}

/// Every member that this node has heard of, itself included, up to `MAX_MEMBERS`.
pub(crate) struct MemberTable {
    pub me: Uid,
    pub entries: BTreeMap<Uid, TableEntry>,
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
            timeouts: CounterTimeouts::new(config, 1, 0),
            guest_timeouts: CounterTimeouts::new(config, 1, 0),
            changed: true,
        };
        table.learn(now, &News { record: me.into(), version: 0, stalled_ms: 0 });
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

    pub(crate) fn news(&self, now: Nanos, entry: &TableEntry) -> News {
        let stalled_ms = self.timeouts.stalled_ms(entry.advanced.age(now));
        News { record: entry.record.clone(), version: entry.version, stalled_ms }
    }

    pub(crate) fn digest(&self, now: Nanos, entry: &TableEntry) -> Digest {
        let stalled_ms = self.timeouts.stalled_ms(entry.advanced.age(now));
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
            own.advanced.renew(now, 0);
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
            entry.advanced.renew(now, stalled_ms);
        }
        true
    }

    pub(crate) fn learn(&mut self, now: Nanos, news: &News) {
        let full = self.entries.len() >= MAX_MEMBERS;
        match self.entries.get_mut(&news.record.uid) {
            Some(entry) => {
                if (news.record.generation, news.version) > (entry.record.generation, entry.version)
                {
                    entry.advanced.renew(now, news.stalled_ms);
                }
                let (record, version) =
                    MemberRecord::merge(&entry.record, entry.version, &news.record, news.version);
                entry.version = version;
                self.changed |= entry.set(if record == *news.record {
                    news.record.clone()
                } else {
                    record.into()
                });
            }
            None if full => {}
            None => {
                let News { record, version, stalled_ms } = news.clone();
                // Provisional, until `update_statuses` runs.
                let status =
                    if record.left || record.retired { Status::Left } else { Status::Alive };
                let advanced = LastAdvance::new(now, stalled_ms);
                let fingerprint = record.fingerprint();
                let entry = TableEntry {
                    record,
                    version,
                    advanced,
                    status,
                    reported: None,
                    fingerprint,
                    confirmed_dead: false,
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

    /// Gives every entry its status. Returns those that changed, with their status before.
    pub(crate) fn update_statuses(
        &mut self,
        config: &MembershipConfig,
        now: Nanos,
    ) -> Vec<StatusChange> {
        let members = self.entries.values().filter(|entry| !entry.record.retired).count();
        self.timeouts = CounterTimeouts::new(config, members, config.watchers.unwrap_or(0));
        self.guest_timeouts = CounterTimeouts::new(config, members, 0);
        let me = self.me;
        let timeouts = self.timeouts;
        let live_peers = self.live().count();
        let mut changes = Vec::new();
        for (&uid, entry) in &mut self.entries {
            let MemberRecord { accusers, replaced, left, retired, .. } = &*entry.record;
            // After a partition heals, the other side's verdicts arrive about members whose
            // counters have run on since. Those are grounds for suspicion only.
            let current =
                |known: &&u64| entry.version <= known.saturating_add(timeouts.suspect_beats);
            let sole_watcher =
                live_peers == 1 && entry.status.is_live() && accusers.contains_key(&me);
            entry.confirmed_dead |= accusers.values().filter(current).count() >= 2 || sole_watcher;
            entry.status = match timeouts.status(entry.advanced.age(now)) {
                _ if *retired => Status::Retired,
                _ if *left => Status::Left,
                _ if uid == me => Status::Alive,
                _ if *replaced || entry.confirmed_dead => Status::Dead,
                Status::Alive if !accusers.is_empty() => Status::Suspected,
                by_counter => by_counter,
            };
            if entry.reported != Some(entry.status) {
                changes.push(StatusChange { uid, before: entry.reported.replace(entry.status) });
            }
        }
        self.changed = false;
        changes
    }
}

impl TableEntry {
    /// True if the record is different.
    fn set(&mut self, record: Arc<MemberRecord>) -> bool {
        if record == self.record {
            return false;
        }
        self.confirmed_dead &= (record.generation, record.incarnation)
            == (self.record.generation, self.record.incarnation);
        self.fingerprint = record.fingerprint();
        self.record = record;
        true
    }
}
