//! Updates, and their one total order.

use crate::counter::ceiling;
use crate::membership::View;
use crate::uid::Uid;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::sync::Arc;

/// The longest key.
pub const MAX_KEY_BYTES: usize = 1024;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 1024 * 1024;

/// The identity of an update: the node that wrote it, and its sequence number there. A version vector is a set
/// of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "DotTuple", into = "DotTuple")]
pub struct Dot {
    pub origin: Uid,
    pub seq: u64,
}

/// The serialised form of `Dot`.
type DotTuple = (Uid, u64);

impl From<DotTuple> for Dot {
    fn from((origin, seq): DotTuple) -> Self {
        Self { origin, seq }
    }
}

impl From<Dot> for DotTuple {
    fn from(Dot { origin, seq }: Dot) -> Self {
        (origin, seq)
    }
}

/// A hybrid logical time: a millisecond since the Unix epoch, and a counter within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "TimeTuple", into = "TimeTuple")]
pub struct Time {
    /// The wall clock's part.
    pub ms: u64,
    /// Orders times that share a millisecond.
    pub logical: u64,
}

/// The serialised form of `Time`.
type TimeTuple = (u64, u64);

impl From<TimeTuple> for Time {
    fn from((ms, logical): TimeTuple) -> Self {
        Self { ms, logical }
    }
}

impl From<Time> for TimeTuple {
    fn from(Time { ms, logical }: Time) -> Self {
        (ms, logical)
    }
}

impl Time {
    /// The clock's time, unless that is not later than `seen`. Counting on from `seen`, and not
    /// adding milliseconds, keeps a burst of writes from running ahead of every clock.
    pub fn after(seen: Self, wall_ms: u64) -> Self {
        if wall_ms > seen.ms {
            Self { ms: wall_ms, logical: 0 }
        } else {
            Self { ms: seen.ms, logical: seen.logical + 1 }
        }
    }

    /// Whether it is within the bounds that a correct peer keeps to.
    pub fn is_sound(self, wall_ms: u64) -> bool {
        self.ms.max(self.logical) < ceiling(wall_ms)
    }
}

/// What a version does to its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    /// JSON, exactly as it was given.
    Put(Arc<str>),
    /// A tombstone.
    Delete,
    /// The key's leaseholder: a register apart from its value.
    Lease(Uid),
}

/// One write to a key. `order` ranks any two the same way on every node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub time: Time,
    /// The votes that it won in a collision.
    pub rank: u32,
    /// When its author joined the cluster.
    #[serde(rename = "seniority")]
    pub author_joined_ms: u64,
    pub uuid: Uid,
    pub dot: Dot,
    pub content: Content,
}

impl Version {
    /// One that this node is about to make. Its number is given when it is stored.
    pub(super) fn new(view: &View, time: Time, uuid: Uid, content: Content) -> Self {
        let dot = Dot { origin: view.me, seq: 0 };
        Self { time, rank: 0, author_joined_ms: view.joined_ms, uuid, dot, content }
    }

    /// Whether it is within the bounds that a correct peer keeps to.
    pub fn is_sound(&self, wall_ms: u64) -> bool {
        self.value().is_none_or(|value| value.len() <= MAX_VALUE_BYTES)
            && self.time.is_sound(wall_ms)
            && (1..ceiling(wall_ms)).contains(&self.dot.seq)
    }

    /// The greater wins. The dot matters only when two nodes gave one version the same rank.
    pub fn order(&self) -> impl Ord + use<> {
        (
            self.time,
            self.content == Content::Delete,
            self.rank,
            Reverse(self.author_joined_ms),
            self.uuid,
            self.dot,
        )
    }

    pub fn value(&self) -> Option<&Arc<str>> {
        if let Content::Put(value) = &self.content { Some(value) } else { None }
    }

    pub fn is_lease(&self) -> bool {
        matches!(self.content, Content::Lease(_))
    }

    /// Whom a lease names, unless that node is retired.
    pub fn leaseholder(&self, view: &View) -> Option<Uid> {
        match self.content {
            Content::Lease(holder) if !view.is_retired(holder) => Some(holder),
            _ => None,
        }
    }

    /// Two puts that only the tie-breakers can tell apart, and on which nobody has voted.
    pub fn collides_with(&self, other: &Self) -> bool {
        let undecided = |version: &Self| version.value().is_some() && version.rank == 0;
        self.time == other.time && self.uuid != other.uuid && undecided(self) && undecided(other)
    }
}

/// A version with its key: the unit of replication.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Update {
    /// The key that it changes.
    pub key: Arc<str>,
    /// What the key becomes.
    pub version: Version,
}

impl Update {
    /// Roughly its size in a message.
    pub fn bytes(&self) -> usize {
        256 + self.key.len() + self.version.value().map_or(0, |value| value.len())
    }

    /// About how much it adds to a store. A delete counts as nothing, so a full disk takes it.
    pub fn growth(&self) -> usize {
        if matches!(self.version.content, Content::Delete) { 0 } else { self.bytes() }
    }

    /// Whether it is within the bounds that a correct peer keeps to.
    pub fn is_sound(&self, wall_ms: u64) -> bool {
        (1..=MAX_KEY_BYTES).contains(&self.key.len()) && self.version.is_sound(wall_ms)
    }
}

/// Names one version of a value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// Unique to the write.
    pub uuid: String,
    /// Milliseconds since the Unix epoch.
    pub timestamp: u64,
}

impl Revision {
    #[doc(hidden)]
    pub fn new(uuid: Uid, timestamp: u64) -> Self {
        Self { uuid: uuid.hyphenated(), timestamp }
    }

    #[doc(hidden)]
    pub fn of(version: &Version) -> Self {
        Self::new(version.uuid, version.time.ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_of_the_order_outweighs_all_that_follow() {
        let content = Content::Put("1".into());
        let base = Version {
            time: Time { ms: 5, logical: 5 },
            rank: 1,
            author_joined_ms: 5,
            uuid: Uid(5),
            dot: Dot { origin: Uid(1), seq: 1 },
            content,
        };
        let ascending = [
            base.clone(),
            Version { uuid: Uid(6), ..base.clone() },
            Version { author_joined_ms: 4, uuid: Uid(0), ..base.clone() },
            Version { rank: 2, author_joined_ms: 9, ..base.clone() },
            Version { content: Content::Delete, rank: 0, ..base.clone() },
            Version { time: Time { ms: 5, logical: 6 }, rank: 0, ..base.clone() },
            Version { time: Time { ms: 6, logical: 0 }, rank: 0, ..base },
        ];
        assert!(ascending.windows(2).all(|pair| pair[0].order() < pair[1].order()));
    }

    #[test]
    fn a_slow_clock_counts_on_without_adding_milliseconds() {
        assert_eq!(Time::after(Time { ms: 900, logical: 3 }, 100), Time { ms: 900, logical: 4 });
        assert_eq!(Time::after(Time { ms: 900, logical: 3 }, 901), Time { ms: 901, logical: 0 });
    }
}
