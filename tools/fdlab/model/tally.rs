//! Millions of times in a few thousand counts.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How often each value occurred. Values are rounded up to three digits, and to whole numbers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally(BTreeMap<i64, u64>);

impl Tally {
    pub fn add(&mut self, value: f64) {
        let step = 10f64.powi((value.abs().max(100.0).log10().floor() as i32) - 2);
        *self.0.entry(((value / step).ceil() * step) as i64).or_default() += 1;
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&value, count)| *self.0.entry(value).or_default() += count);
    }

    pub fn count(&self) -> u64 {
        self.0.values().sum()
    }

    pub fn count_above(&self, limit: f64) -> u64 {
        self.0.range((limit.floor() as i64).saturating_add(1)..).map(|(_, count)| count).sum()
    }

    /// The least value that this share is at or below.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut left = ((self.count() as f64 * share - 1e-6).ceil() as u64).max(1);
        let reached = self.0.iter().find(|&(_, &count)| {
            left = left.saturating_sub(count);
            left == 0
        });
        reached.map(|(&value, _)| value as f64)
    }

    /// The same, unless it is beyond the median and has fewer than five values past it.
    pub fn supported_quantile(&self, share: f64) -> Option<f64> {
        let has_enough = share <= 0.5 || self.count() as f64 * (1.0 - share) >= 5.0 - 1e-6;
        self.quantile(share).filter(|_| has_enough)
    }

    /// At most so many values, at equal steps of rank.
    pub fn thinned(&self, most: u64) -> Vec<f64> {
        let every = self.count().div_ceil(most).max(1) as usize;
        let all = self.0.iter().flat_map(|(&value, &count)| (0..count).map(move |_| value as f64));
        all.skip(every / 2).step_by(every).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_exact_to_three_digits_and_never_too_low() {
        let mut tally = Tally::default();
        (1..=1000).for_each(|value| tally.add(f64::from(value)));
        let percentiles = [0.5, 0.99, 0.999].map(|share| tally.supported_quantile(share));
        assert_eq!(percentiles, [Some(500.0), Some(990.0), None]);
        assert_eq!([tally.count_above(989.5), tally.count_above(990.0)], [11, 10]);
        assert_eq!(tally.thinned(4), [126.0, 376.0, 626.0, 876.0]);
        tally.add(12_301.0);
        tally.add(-4321.0);
        assert_eq!([tally.quantile(0.0), tally.quantile(1.0)], [Some(-4320.0), Some(12_400.0)]);
    }
}
