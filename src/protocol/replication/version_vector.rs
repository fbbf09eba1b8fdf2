//! A version vector with gaps: which updates a node has, or has something better than.

use super::version::Dot;
use crate::counter::{MAX_COUNT, ceiling};
use crate::uid::Uid;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Past this many gaps for an origin, a stray update is applied but not recorded; anti-entropy
/// closes the gaps, and sends it again.
const MAX_RANGES: usize = 256;

/// Inclusive, sorted, and neither touching nor overlapping.
type Ranges = Vec<(u64, u64)>;

/// A set of dots, held as ranges of sequence numbers for each origin.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "BTreeMap<Uid, Ranges>")]
pub struct VersionVector(BTreeMap<Uid, Ranges>);

impl From<BTreeMap<Uid, Ranges>> for VersionVector {
    fn from(origins: BTreeMap<Uid, Ranges>) -> Self {
        Self(origins.into_iter().map(|(origin, ranges)| (origin, normalise(ranges))).collect())
    }
}

fn normalise(mut ranges: Ranges) -> Ranges {
    ranges.retain(|&(low, high)| 1 <= low && low <= high && high < MAX_COUNT);
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let joins = next.0 <= kept.1 + 1;
        if joins {
            kept.1 = kept.1.max(next.1);
        }
        joins
    });
    ranges
}

impl VersionVector {
    fn ranges(&self, origin: Uid) -> &[(u64, u64)] {
        self.0.get(&origin).map_or(&[], Vec::as_slice)
    }

    fn holds(&self, origin: Uid, (low, high): (u64, u64)) -> bool {
        let ranges = self.ranges(origin);
        ranges
            .get(ranges.partition_point(|range| range.1 < high))
            .is_some_and(|range| range.0 <= low)
    }

    pub fn origins(&self) -> impl Iterator<Item = Uid> {
        self.0.keys().copied()
    }

    pub fn highest(&self, origin: Uid) -> u64 {
        self.ranges(origin).last().map_or(0, |range| range.1)
    }

    pub fn contains(&self, Dot { origin, seq }: Dot) -> bool {
        self.holds(origin, (seq, seq))
    }

    pub fn covers(&self, other: &Self) -> bool {
        other
            .0
            .iter()
            .all(|(&origin, ranges)| ranges.iter().all(|&range| self.holds(origin, range)))
    }

    /// Makes the origin known without marking anything.
    pub fn introduce(&mut self, origin: Uid) {
        self.0.entry(origin).or_default();
    }

    pub fn add(&mut self, origin: Uid, range: (u64, u64)) {
        let ranges = self.0.entry(origin).or_default();
        match ranges.last_mut() {
            Some(last) if last.1 + 1 == range.0 && range.0 <= range.1 => last.1 = range.1,
            _ => *ranges = normalise([ranges.as_slice(), &[range]].concat()),
        }
    }

    /// Fills an origin's gaps, all but the `kept` latest.
    pub fn close_gaps(&mut self, origin: Uid, kept: usize) {
        if let Some(&(_, high)) = self.ranges(origin).iter().nth_back(kept) {
            self.add(origin, (1, high));
        }
    }

    /// False if there are too many gaps to record it.
    pub fn insert(&mut self, Dot { origin, seq }: Dot) -> bool {
        let touches = self.contains(Dot { origin, seq: seq - 1 })
            || self.contains(Dot { origin, seq: seq + 1 });
        let fits = touches || self.ranges(origin).len() < MAX_RANGES;
        if fits {
            self.add(origin, (seq, seq));
        }
        fits
    }

    pub fn unite(&mut self, other: &Self) {
        for (&origin, theirs) in &other.0 {
            let ours = self.0.entry(origin).or_default();
            *ours = normalise([ours.as_slice(), theirs].concat());
        }
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let common = |(&origin, ours): (&Uid, &Ranges)| {
            let overlaps = |&(low, high): &(u64, u64)| {
                other.ranges(origin).iter().map(move |range| (low.max(range.0), high.min(range.1)))
            };
            (
                origin,
                normalise(
                    ours.iter().flat_map(overlaps).filter(|(low, high)| low <= high).collect(),
                ),
            )
        };
        Self(self.0.iter().map(common).collect())
    }

    /// The part that sorts at or before `last`.
    pub fn through(&self, Dot { origin, seq }: Dot) -> Self {
        let whole = self.0.range(..origin).map(|(&origin, ranges)| (origin, ranges.clone()));
        let cut = self.ranges(origin).iter().map(|&(low, high)| (low, high.min(seq))).collect();
        Self(whole.chain([(origin, normalise(cut))]).collect())
    }

    /// Everything of an origin's that it lacks.
    pub fn gaps(&self, origin: Uid) -> Ranges {
        let ranges = self.ranges(origin);
        let lows = [1].into_iter().chain(ranges.iter().map(|range| range.1 + 1));
        let highs = ranges.iter().map(|range| range.0 - 1).chain([MAX_COUNT]);
        lows.zip(highs).filter(|(low, high)| low <= high).collect()
    }

    pub fn is_sound(&self, wall_ms: u64) -> bool {
        self.origins().all(|origin| self.highest(origin) < ceiling(wall_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Uid = Uid(1);

    fn vector(seqs: &[u64]) -> VersionVector {
        let mut vector = VersionVector::default();
        seqs.iter().for_each(|&seq| assert!(vector.insert(Dot { origin: A, seq })));
        vector
    }

    #[test]
    fn an_update_that_comes_early_does_not_stand_for_those_before_it() {
        let early = vector(&[1, 3]);
        assert!(!early.contains(Dot { origin: A, seq: 2 }));
        assert_eq!(early.gaps(A), [(2, 2), (4, MAX_COUNT)]);
        assert_eq!(vector(&[1, 3, 2]).ranges(A), [(1, 3)]);
    }

    #[test]
    fn vector_behave_as_sets() {
        let a = vector(&[1, 2, 3, 7, 8]);
        let b = vector(&[2, 3, 4, 8]);
        assert_eq!(a.intersection(&b), vector(&[2, 3, 8]));
        assert_eq!(
            (a.covers(&b), a.through(Dot { origin: A, seq: 7 })),
            (false, vector(&[1, 2, 3, 7]))
        );
        let mut both = a.clone();
        both.unite(&b);
        assert!(both.covers(&a) && both.covers(&b));
    }
}
