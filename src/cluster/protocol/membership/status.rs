//! The status that this node gives each member, and the grounds for it.

use super::MembershipConfig;
use super::backstop::CounterTimeouts;
use super::record::{MemberRecord, Status};
use super::table::{MemberTable, TableEntry};
use crate::cluster::protocol::uid::Uid;
use crate::detect::{Cause, Finding};
use crate::os::clock::{Nanos, US};

/// A member whose status has changed.
pub(crate) struct StatusChange {
    pub uid: Uid,
    /// `None` if it was unknown.
    pub before: Option<Status>,
}

impl MemberTable {
    /// Whether two watchers have accused it lately. After a partition heals, the other side's
    /// verdicts arrive about members whose counters have run on since. Those are grounds for
    /// suspicion only.
    fn is_condemned(&self, now: Nanos, entry: &TableEntry) -> bool {
        let was_away = |accuser: &TableEntry| {
            let lately = |at| now.saturating_sub(at) < self.timeouts.suspect;
            accuser.status == Status::Dead || accuser.died_or_returned.is_some_and(lately)
        };
        let is_current = |&(accuser, known): &(&Uid, &u64)| {
            // Thin gossip leaves any accuser behind with the counter, but so does a partition.
            let in_touch = !self.entries.get(accuser).is_some_and(was_away);
            let slowdown = if in_touch { self.clock.slowdown() } else { 1 };
            entry.version <= known.saturating_add(self.timeouts.suspect_beats * slowdown)
        };
        entry.record.accusers.iter().filter(is_current).count() >= 2
    }

    /// Gives every entry its status. Returns those that changed, with their status before. A
    /// `lone_survivor` needs no second watcher, and nor does a node with one live peer.
    pub(crate) fn update_statuses(
        &mut self,
        config: &MembershipConfig,
        now: Nanos,
        lone_survivor: bool,
    ) -> Vec<StatusChange> {
        let members = self.unretired().count();
        self.timeouts = CounterTimeouts::new(config, members, config.watchers.unwrap_or(0));
        self.guest_timeouts = CounterTimeouts::new(config, members, 0);
        let is_sole_watcher = lone_survivor || self.live().count() == 1;
        let by_me = |entry: &TableEntry| {
            entry.status.is_live() && entry.record.accusers.contains_key(&self.me)
        };
        let condemned: Vec<_> = (self.entries.values())
            .filter(|entry| !entry.confirmed_dead)
            .filter(|entry| self.is_condemned(now, entry) || (is_sole_watcher && by_me(entry)))
            .map(|entry| entry.record.uid)
            .collect();
        let mut changes = Vec::new();
        let reading = self.clock.read(now);
        for (&uid, entry) in &mut self.entries {
            let MemberRecord { accusers, replaced, left, retired, .. } = &*entry.record;
            entry.confirmed_dead |= condemned.binary_search(&uid).is_ok();
            entry.status = match self.timeouts.status(entry.advanced.age(reading)) {
                _ if *retired => Status::Retired,
                _ if *left => Status::Left,
                _ if uid == self.me => Status::Alive,
                _ if *replaced || entry.confirmed_dead => Status::Dead,
                Status::Alive if !accusers.is_empty() => Status::Suspected,
                by_counter => by_counter,
            };
            if entry.reported != Some(entry.status) {
                changes.push(StatusChange { uid, before: entry.reported.replace(entry.status) });
            }
        }
        changes.iter().for_each(|change| self.note_change(now, change));
        self.changed = false;
        changes
    }

    /// Keeps the time and the grounds of a new status.
    fn note_change(&mut self, now: Nanos, &StatusChange { uid, before }: &StatusChange) {
        let entry = &self.entries[&uid];
        let by_watchers = match entry.status {
            Status::Suspected => Some(!entry.record.accusers.is_empty()),
            Status::Dead => Some(entry.confirmed_dead),
            _ => None,
        };
        let finding = by_watchers.map(|by_watchers| self.finding(now, entry, by_watchers).into());
        let Some(entry) = self.entries.get_mut(&uid) else { return };
        entry.finding = finding;
        if before.is_some_and(|before| [before, entry.status].contains(&Status::Dead)) {
            entry.died_or_returned = Some(now);
        }
    }

    /// This node has seen a counter stand still for `age`.
    pub(super) fn stalled_counter(&self, age: Nanos) -> Finding {
        let seen_by = vec![self.own().record.id.clone()];
        Finding { cause: Cause::Counter, seen_by, silence_us: Some(age / US) }
    }

    /// `by_watchers` is whether its accusers decided its status.
    fn finding(&self, now: Nanos, entry: &TableEntry, by_watchers: bool) -> Finding {
        let record = &entry.record;
        let by_counter = self.stalled_counter(entry.moved.age(now));
        if record.replaced {
            let successors = self.unretired().map(|other| &other.record).filter(|other| {
                !other.replaced && (other.address == record.address || other.id == record.id)
            });
            let seen_by = successors.map(|other| other.id.clone()).collect();
            return Finding { cause: Cause::Replaced, seen_by, ..by_counter };
        } else if !by_watchers {
            return by_counter;
        }
        let id_of = |uid| self.entries.get(uid).map(|accuser| accuser.record.id.clone());
        let seen_by = record.accusers.keys().map(|uid| id_of(uid).unwrap_or(uid.to_string()));
        // Evidence of a crash says more than silence does.
        let sighting = record.sightings.values().max();
        Finding {
            cause: sighting.map_or(Cause::Timeout, |sighting| sighting.cause),
            seen_by: seen_by.collect(),
            silence_us: sighting.map(|sighting| sighting.silence_us),
        }
    }
}
