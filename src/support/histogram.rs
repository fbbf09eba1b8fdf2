//! Percentiles of an endless stream, in fixed memory.

use serde::{Deserialize, Serialize};

/// Values below `2 * STEPS` are exact; above, a bucket is at most 1/64 of its value wide.
const STEPS: u64 = 64;
const DOUBLINGS: u64 = 32;

/// Counts of values, in buckets that widen with the value.
#[derive(Clone, Debug)]
pub struct Histogram {
    buckets: Box<[u64]>,
    count: u64,
    max: u64,
}

/// A histogram's summary, as `node_stop` logs it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub max: u64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { buckets: vec![0; (STEPS * DOUBLINGS) as usize].into(), count: 0, max: 0 }
    }
}

impl Histogram {
    /// Never allocates.
    pub fn record(&mut self, value: u64) {
        let shift = u64::from((value / STEPS).max(1).ilog2());
        let index = ((shift * STEPS + (value >> shift)) as usize).min(self.buckets.len() - 1);
        self.buckets[index] += 1;
        self.count += 1;
        self.max = self.max.max(value);
    }

    /// The middle of the bucket that holds the quantile; 0 when empty.
    fn quantile(&self, share: f64) -> u64 {
        let rank = ((self.count as f64 * share).ceil() as u64).max(1);
        let mut seen = 0;
        for (index, &count) in (0u64..).zip(&self.buckets) {
            seen += count;
            if seen >= rank {
                let shift = (index / STEPS).saturating_sub(1);
                return (((index - shift * STEPS) << shift) + (1 << shift) / 2).min(self.max);
            }
        }
        0
    }

    pub fn percentiles(&self) -> Percentiles {
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| self.quantile(share));
        Percentiles { count: self.count, p50, p90, p99, max: self.max }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_values_are_exact_and_large_ones_within_a_percent() {
        let mut small = Histogram::default();
        (1..=100).for_each(|value| small.record(value));
        let found = small.percentiles();
        assert_eq!((found.p50, found.p90, found.p99, found.max), (50, 90, 99, 100));

        let mut large = Histogram::default();
        (1..=1000).for_each(|value| large.record(value * 1000));
        large.record(u64::MAX);
        assert!(large.percentiles().p90.abs_diff(901_000) < 9000);
    }
}
