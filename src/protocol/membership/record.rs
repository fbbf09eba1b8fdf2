//! What the cluster knows of one member, and the one rule for merging it.

use super::pace::GossipLevel;
use crate::checksum::Checksum;
use crate::counter::MAX_COUNT;
use crate::uid::Uid;
use kvnode_values::address::Address;
use kvnode_values::cause::Cause;
use kvnode_values::tags::Tags;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

pub const MAX_ID_BYTES: usize = 256;
const MAX_ACCUSERS: usize = 8;

/// A member's state, as one node sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// Its heartbeats arrive.
    Alive,
    /// It is in doubt and has not answered this node yet, or its counter has stalled.
    Suspected,
    /// It has crashed, or has not answered in time. It may return.
    Dead,
    /// It stopped on purpose, and may return.
    Left,
    /// An operator has said that it is gone for good.
    Retired,
}

impl Status {
    #[doc(hidden)]
    pub const ALL: [Self; 5] =
        [Self::Alive, Self::Suspected, Self::Dead, Self::Left, Self::Retired];

    /// Alive or suspected.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Alive | Self::Suspected)
    }

    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        ["alive", "suspected", "dead", "left", "retired"][self as usize]
    }
}

/// What one accuser saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sighting {
    pub cause: Cause,
    /// Since the member last answered it.
    pub silence_us: u64,
}

/// What the cluster knows of one member. The member writes some fields and other nodes the rest;
/// `merge` keeps both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberRecord {
    // Written only by the member itself.
    /// What identifies it.
    pub uid: Uid,
    /// Its name for people.
    pub id: String,
    /// Where others reach it.
    pub address: Address,
    /// 0 while it has none.
    pub key: u32,
    /// When it joined, on the wall clock.
    pub joined_ms: u64,
    /// When this run of it began, on the wall clock.
    #[serde(default)]
    pub started_ms: u64,
    /// The version of the program that it runs.
    pub software: String,
    /// It holds a tether to each of its watchers, and weighs evidence of a crash.
    #[serde(default)]
    pub crash_evidence: bool,
    /// The least gossip that it can do with.
    #[serde(default)]
    pub gossip: GossipLevel,
    /// It retires itself when it stops, so its disk keeps nothing for good.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ephemeral: bool,
    /// It has just founded this cluster, and another cluster calls it as one of its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_claimed: bool,
    /// Rises with each restart.
    pub generation: u64,
    /// Rises each time that it refutes an accusation.
    pub incarnation: u64,
    /// What it says that it is.
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    pub tags: Tags,

    // The fields below are what other members say of it.
    /// Of this incarnation: the watchers that miss it, and what each saw.
    pub accusers: BTreeMap<Uid, Sighting>,
    /// Of this incarnation: a member that does not watch it has had no answer to a probe.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub doubted: bool,
    /// Of this incarnation: another node has its address or its id.
    pub replaced: bool,
    /// Of this generation.
    pub left: bool,
    /// Of this generation: it left with no handover, as when an operator marked it so. It must stop
    /// if it still runs.
    #[serde(rename = "dismissed", default, skip_serializing_if = "std::ops::Not::not")]
    pub forced_leave: bool,
    /// For ever.
    pub retired: bool,
    /// For ever: it was retired by force, so the store's council may go on without it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub written_off: bool,
}

/// A member's record with its heartbeat version: the unit of gossip.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    pub record: Arc<MemberRecord>,
    pub version: u64,
    /// How long the counter has stood still, once that is suspicious; else 0. It keeps the last
    /// counter of a dead node from looking fresh. A span, so no two clocks are compared.
    pub stalled_ms: u64,
    /// The sender has found it dead. Only a node that has never heard of the member takes that over.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dead: bool,
}

impl News {
    /// Of a member whose counter has not begun.
    pub fn first(record: MemberRecord) -> Self {
        Self { record: record.into(), version: 0, stalled_ms: 0, dead: false }
    }

    pub fn highest_count(&self) -> u64 {
        self.record.generation.max(self.record.incarnation).max(self.version)
    }

    pub fn is_sound(&self) -> bool {
        let MemberRecord { id, software, joined_ms, accusers, .. } = &*self.record;
        (1..=MAX_ID_BYTES).contains(&id.len())
            && software.len() <= MAX_ID_BYTES
            && accusers.len() <= MAX_ACCUSERS
            && self.highest_count().max(*joined_ms) < MAX_COUNT
    }
}

impl MemberRecord {
    /// With no key, no generation, and nothing said of it.
    pub fn new(uid: Uid, id: String, address: Address) -> Self {
        Self {
            uid,
            id,
            address,
            key: 0,
            joined_ms: 0,
            started_ms: 0,
            software: String::new(),
            crash_evidence: false,
            gossip: GossipLevel::Full,
            ephemeral: false,
            is_claimed: false,
            generation: 0,
            incarnation: 0,
            tags: Tags::default(),
            accusers: BTreeMap::new(),
            doubted: false,
            replaced: false,
            left: false,
            forced_leave: false,
            retired: false,
            written_off: false,
        }
    }

    /// The member's own fields come from the later heartbeat. What others said of it survives for
    /// as long as it applies. Commutative, associative and idempotent.
    pub fn merge(a: &Self, a_version: u64, b: &Self, b_version: u64) -> (Self, u64) {
        let b_is_later = (b.generation, b_version) > (a.generation, a_version);
        let (mut merged, version, other) =
            if b_is_later { (b.clone(), b_version, a) } else { (a.clone(), a_version, b) };
        merged.retired |= other.retired;
        merged.written_off |= other.written_off;
        if other.generation == merged.generation {
            merged.left |= other.left;
            merged.forced_leave |= other.forced_leave;
            if other.incarnation == merged.incarnation {
                merged.replaced |= other.replaced;
                merged.add_accusations(other);
            }
        }
        (merged, version)
    }

    /// Tells one incarnation of a member from another.
    pub(super) fn run(&self) -> (u64, u64) {
        (self.generation, self.incarnation)
    }

    /// Adds `accuser` to the watchers that miss the member.
    pub fn accuse(&mut self, accuser: Uid, sighting: Sighting) {
        let known = self.accusers.entry(accuser).or_insert(sighting);
        *known = sighting.max(*known);
        if self.accusers.len() > MAX_ACCUSERS {
            self.accusers.pop_last();
        }
    }

    pub(super) fn add_accusations(&mut self, from: &Self) {
        self.doubted |= from.doubted;
        from.accusers.iter().for_each(|(&accuser, &sighting)| self.accuse(accuser, sighting));
    }

    /// Whether there is anything for it to refute.
    pub(super) fn is_accused(&self) -> bool {
        self.doubted || !self.accusers.is_empty()
    }

    pub(super) fn has_room_for_accuser(&self) -> bool {
        self.accusers.len() < MAX_ACCUSERS
    }

    /// The watchers that have evidence of its crash.
    pub(super) fn crash_witnesses(&self) -> impl Iterator<Item = Uid> {
        self.accusers.iter().filter(|(_, seen)| seen.cause != Cause::Timeout).map(|(&uid, _)| uid)
    }

    /// Whether it has left, or has been retired or replaced. Its silence then needs no explaining.
    pub(super) fn is_gone(&self) -> bool {
        self.left || self.retired || self.replaced
    }

    /// Differs whenever two records do in their tags or in what decides a status, so that a digest
    /// can stand for one.
    pub fn fingerprint(&self) -> u32 {
        let flags = [
            self.replaced,
            self.left,
            self.forced_leave,
            self.retired,
            self.written_off,
            self.doubted,
            self.is_claimed,
        ]
        .map(u64::from);
        let accusers =
            self.accusers.iter().flat_map(|(uid, seen)| [uid.0 as u64, seen.cause as u64]);
        let words = [self.generation, self.incarnation, self.key.into()]
            .into_iter()
            .chain(flags)
            .chain(accusers);
        let bytes = words
            .flat_map(u64::to_le_bytes)
            .chain(self.address.as_str().bytes())
            .chain(self.tags.to_string().into_bytes());
        Checksum::of(bytes).bits() as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SILENT: Sighting = Sighting { cause: Cause::Timeout, silence_us: 9 };

    fn record(generation: u64, incarnation: u64) -> MemberRecord {
        MemberRecord {
            generation,
            incarnation,
            ..MemberRecord::new(Uid(1), "a".into(), "a:1".parse().unwrap())
        }
    }

    fn merged(a: (&MemberRecord, u64), b: (&MemberRecord, u64)) -> MemberRecord {
        let result = MemberRecord::merge(a.0, a.1, b.0, b.1);
        assert_eq!(result, MemberRecord::merge(b.0, b.1, a.0, a.1));
        result.0
    }

    #[test]
    fn a_later_counter_keeps_a_verdict_and_a_refutation_clears_it() {
        let accused = MemberRecord { accusers: [(Uid(2), SILENT)].into(), ..record(1, 0) };
        assert_eq!(merged((&accused, 5), (&record(1, 0), 7)).accusers.len(), 1);
        assert!(merged((&accused, 5), (&record(1, 1), 7)).accusers.is_empty());
    }

    #[test]
    fn a_restart_outranks_an_old_death_and_a_late_goodbye_but_not_retirement() {
        let old = MemberRecord { accusers: [(Uid(2), SILENT)].into(), left: true, ..record(1, 4) };
        assert_eq!(merged((&old, 900), (&record(2, 0), 0)), record(2, 0));
        assert!(merged((&MemberRecord { retired: true, ..old }, 900), (&record(2, 0), 0)).retired);
    }
}
