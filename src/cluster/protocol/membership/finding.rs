//! Why a member is suspected or dead, and who says so.

use super::table::{MemberTable, TableEntry};
use crate::detect::{Cause, Finding};
use crate::os::clock::{Nanos, US};

impl MemberTable {
    /// This node has seen a counter stand still for `age`.
    pub(super) fn stalled_counter(&self, age: Nanos) -> Finding {
        let seen_by = vec![self.own().record.id.clone()];
        Finding { cause: Cause::Counter, seen_by, silence_us: Some(age / US) }
    }

    /// `by_watchers` is whether its accusers decided its status.
    pub(super) fn finding(&self, now: Nanos, entry: &TableEntry, by_watchers: bool) -> Finding {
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
