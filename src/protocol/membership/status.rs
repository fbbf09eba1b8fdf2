//! The status that this node gives each member, and the grounds for it.

use super::MembershipConfig;
use super::backstop::CounterTimeouts;
use super::record::{MemberRecord, Status};
use super::table::{MemberTable, TableEntry};
use crate::uid::Uid;
use kvnode_values::cause::{Cause, Finding};
use kvnode_values::time::{Nanos, US};

/// A member whose status has changed.
pub(crate) struct StatusChange {
    pub uid: Uid,
    /// `None` if it was unknown.
    pub before: Option<Status>,
}

impl MemberTable {
    /// Gives every entry its status. Returns those that changed, with their status before.
    pub(crate) fn update_statuses(
        &mut self,
        config: &MembershipConfig,
        now: Nanos,
    ) -> Vec<StatusChange> {
        let members = self.unretired().count();
        self.timeouts = CounterTimeouts::new(config, members, config.watchers.unwrap_or(0));
        self.guest_timeouts = CounterTimeouts::new(config, members, 0);
        let mut changes = Vec::new();
        let reading = self.clock.read(now);
        for (&uid, entry) in &mut self.entries {
            let MemberRecord { replaced, left, retired, .. } = &*entry.record;
            entry.status = match self.timeouts.status(entry.advanced.age(reading)) {
                _ if *retired => Status::Retired,
                _ if *left => Status::Left,
                _ if uid == self.me => Status::Alive,
                _ if *replaced || entry.is_found_dead() => Status::Dead,
                Status::Alive if entry.unanswered.is_some() => Status::Suspected,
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
        let has_grounds = matches!(entry.status, Status::Suspected | Status::Dead);
        let finding = has_grounds.then(|| self.finding(now, entry).into());
        let Some(entry) = self.entries.get_mut(&uid) else { return };
        entry.finding = finding;
        if before.is_some_and(|before| before.is_live() != entry.status.is_live()) {
            entry.went_or_returned = Some(now);
        }
    }

    /// This node has seen a counter stand still for `age`.
    pub(super) fn stalled_counter(&self, age: Nanos) -> Finding {
        let seen_by = vec![self.own().record.id.clone()];
        Finding { cause: Cause::Counter, seen_by, silence_us: age / US }
    }

    fn finding(&self, now: Nanos, entry: &TableEntry) -> Finding {
        let record = &entry.record;
        let by_counter = self.stalled_counter(entry.moved.age(now));
        if record.replaced {
            let successors = self.unretired().map(|other| &other.record).filter(|other| {
                !other.replaced && (other.address == record.address || other.id == record.id)
            });
            let seen_by = successors.map(|other| other.id.clone()).collect();
            return Finding { cause: Cause::Replaced, seen_by, ..by_counter };
        }
        let Some(verdict) = entry.unanswered.filter(|verdict| verdict.status == entry.status)
        else {
            return by_counter;
        };
        self.accusation(entry, verdict.silence)
    }

    /// What its watchers saw, or else that this node has had no answer for so long a `silence`.
    pub(super) fn accusation(
        &self,
        TableEntry { record, .. }: &TableEntry,
        silence: Nanos,
    ) -> Finding {
        // Evidence of a crash says more than silence does.
        let Some(sighting) = record.accusers.values().max() else {
            return Finding { cause: Cause::Timeout, ..self.stalled_counter(silence) };
        };
        let id_of = |uid| self.entries.get(uid).map(|accuser| accuser.record.id.clone());
        let seen_by = record.accusers.keys().map(|uid| id_of(uid).unwrap_or(uid.to_string()));
        Finding {
            cause: sighting.cause,
            seen_by: seen_by.collect(),
            silence_us: sighting.silence_us,
        }
    }
}
