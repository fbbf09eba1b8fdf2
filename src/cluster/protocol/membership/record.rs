//! What the cluster knows of one member, and the one rule for merging it.

use super::features::{Features, tags_revision_of};
use crate::base::tags::Tags;
use crate::cluster::protocol::counter::MAX_COUNT;
use crate::cluster::protocol::uid::Uid;
use crate::detect::Cause;
use crate::wire::client::Address;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) const MAX_ID_BYTES: usize = 256;
const MAX_ACCUSERS: usize = 8;

/// A member's state, as one node sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// Its heartbeats arrive.
    Alive,
    /// One watcher misses it, or its counter has stalled.
    Suspected,
    /// Two watchers miss it, or its counter has stalled for long. It may return.
    Dead,
    /// It stopped on purpose, and may return.
    Left,
    /// An operator has said that it is gone for good.
    Retired,
}

impl Status {
    pub(crate) const ALL: [Self; 5] =
        [Self::Alive, Self::Suspected, Self::Dead, Self::Left, Self::Retired];

    /// Alive or suspected.
    pub fn is_live(self) -> bool {
        matches!(self, Self::Alive | Self::Suspected)
    }

    pub(crate) fn name(self) -> &'static str {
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

/// A member's tags, and how often it has set them in this generation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TagsRevision {
    pub revision: u64,
    pub tags: Tags,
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
    /// The version of the program that it runs, and after a `+` its features.
    pub software: String,
    /// Rises with each restart.
    pub generation: u64,
    /// Rises each time that it refutes an accusation, or changes its tags.
    pub incarnation: u64,
    /// Older releases drop this, so it may be missing or behind the revision in `software`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tags: Option<TagsRevision>,

    // The fields below are what other members say of it.
    /// Of this incarnation: each accuser, and the heartbeat version that it knew at the time.
    pub accusers: BTreeMap<Uid, u64>,
    /// What the accusers saw, as far as that is known. Older releases drop it, so it is in no
    /// fingerprint and decides no status.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sightings: BTreeMap<Uid, Sighting>,
    /// Of this incarnation: another node has its address or its id.
    pub replaced: bool,
    /// Of this generation.
    pub left: bool,
    /// Of this generation: an operator marked it as left, so it must stop if it still runs.
    #[serde(rename = "dismissed", default, skip_serializing_if = "std::ops::Not::not")]
    pub forced_leave: bool,
    /// For ever.
    pub retired: bool,
}

/// A member's record with its heartbeat version: the unit of gossip.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    pub record: Arc<MemberRecord>,
    pub version: u64,
    /// How long the counter has stood still, once that is suspicious; else 0. It keeps the last
    /// counter of a dead node from looking fresh. A span, so no two clocks are compared.
    pub stalled_ms: u64,
}

impl News {
    pub fn highest_count(&self) -> u64 {
        self.record.generation.max(self.record.incarnation).max(self.version)
    }

    pub fn is_sound(&self) -> bool {
        let MemberRecord { id, software, joined_ms, accusers, sightings, .. } = &*self.record;
        (1..=MAX_ID_BYTES).contains(&id.len())
            && software.len() <= MAX_ID_BYTES
            && accusers.len() <= MAX_ACCUSERS
            && sightings.keys().all(|accuser| accusers.contains_key(accuser))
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
            software: String::new(),
            generation: 0,
            incarnation: 0,
            tags: None,
            accusers: BTreeMap::new(),
            sightings: BTreeMap::new(),
            replaced: false,
            left: false,
            forced_leave: false,
            retired: false,
        }
    }

    /// The member's own fields come from the later heartbeat. What others said of it survives for
    /// as long as it applies. Commutative, associative and idempotent.
    pub fn merge(a: &Self, a_version: u64, b: &Self, b_version: u64) -> (Self, u64) {
        let b_is_later = (b.generation, b_version) > (a.generation, a_version);
        let (mut merged, version, other) =
            if b_is_later { (b.clone(), b_version, a) } else { (a.clone(), a_version, b) };
        merged.retired |= other.retired;
        if other.generation == merged.generation {
            merged.tags = merged.tags.max(other.tags.clone());
            merged.left |= other.left;
            merged.forced_leave |= other.forced_leave;
            if other.incarnation == merged.incarnation {
                merged.replaced |= other.replaced;
                for (&accuser, &known) in &other.accusers {
                    merged.accuse(accuser, known, other.sightings.get(&accuser).copied());
                }
            }
        }
        (merged, version)
    }

    /// Adds `accuser` to those who find the member silent since heartbeat `known_version`.
    pub fn accuse(&mut self, accuser: Uid, known_version: u64, sighting: Option<Sighting>) {
        let known = self.accusers.entry(accuser).or_default();
        *known = known_version.max(*known);
        if let Some(sighting) = sighting.max(self.sightings.get(&accuser).copied()) {
            self.sightings.insert(accuser, sighting);
        }
        if self.accusers.len() > MAX_ACCUSERS
            && let Some((dropped, _)) = self.accusers.pop_last()
        {
            self.sightings.remove(&dropped);
        }
    }

    pub(crate) fn features(&self) -> Features {
        Features::of(&self.software)
    }

    pub(super) fn known_tags(&self) -> Tags {
        self.tags.as_ref().map(|held| held.tags.clone()).unwrap_or_default()
    }

    fn lacks_tags(&self) -> bool {
        self.tags.as_ref().map_or(0, |held| held.revision) < tags_revision_of(&self.software)
    }

    /// Differs whenever two records do in what decides a status, or one has lost its tags, so that a
    /// digest can stand for one (FNV-1a).
    pub fn fingerprint(&self) -> u32 {
        let flags = [self.replaced, self.left, self.forced_leave, self.retired].map(u64::from);
        let accusers = self.accusers.iter().flat_map(|(uid, &known)| [uid.0 as u64, known]);
        let words = [self.generation, self.incarnation, self.key.into()]
            .into_iter()
            .chain(flags)
            .chain(accusers)
            .chain(self.lacks_tags().then_some(1));
        words
            .flat_map(u64::to_le_bytes)
            .chain(self.address.as_str().bytes())
            .fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        let accused = MemberRecord { accusers: [(Uid(2), 5)].into(), ..record(1, 0) };
        assert_eq!(merged((&accused, 5), (&record(1, 0), 7)).accusers.len(), 1);
        assert!(merged((&accused, 5), (&record(1, 1), 7)).accusers.is_empty());
    }

    #[test]
    fn a_copy_that_an_older_release_passed_on_has_the_same_fingerprint_and_erases_nothing() {
        let mut seen = record(1, 0);
        seen.accuse(Uid(2), 5, Some(Sighting { cause: Cause::Refused, silence_us: 9 }));
        let passed_on = MemberRecord { sightings: BTreeMap::new(), ..seen.clone() };
        assert_eq!(passed_on.fingerprint(), seen.fingerprint());
        assert_eq!(merged((&seen, 5), (&passed_on, 6)), seen);
    }

    #[test]
    fn a_restart_outranks_an_old_death_and_a_late_goodbye_but_not_retirement() {
        let old = MemberRecord { accusers: [(Uid(2), 900)].into(), left: true, ..record(1, 4) };
        assert_eq!(merged((&old, 900), (&record(2, 0), 0)), record(2, 0));
        assert!(merged((&MemberRecord { retired: true, ..old }, 900), (&record(2, 0), 0)).retired);
    }
}
