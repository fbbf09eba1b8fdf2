//! A confidence interval for a percentile of samples that come in bursts.
//!
//! The share of samples beyond the percentile is estimated block by block. If it varies between
//! blocks more than independent samples would allow, the samples count for that much less (the design
//! effect). A Wilson interval for the share, with that smaller count, is then mapped back to values,
//! as in Woodruff's method.

use super::estimate::Estimate;
use super::stats::Sorted;
use super::student::{USUAL_RISK, critical_t};

/// With fewer, the variation between blocks is unknown.
pub(crate) const MIN_BLOCKS: usize = 5;

/// The ends of a 95% interval. An end is `None` if it lies beyond all samples, or is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QuantileBounds {
    pub low: Option<f64>,
    pub high: Option<f64>,
}

/// Samples in the blocks in which they were taken. Blocks are independent of each other, and the
/// samples within one need not be.
pub struct BlockedSamples {
    blocks: Vec<Vec<f64>>,
    pub all: Sorted,
}

impl FromIterator<Vec<f64>> for BlockedSamples {
    fn from_iter<I: IntoIterator<Item = Vec<f64>>>(blocks: I) -> Self {
        let blocks: Vec<_> = blocks.into_iter().filter(|block| !block.is_empty()).collect();
        Self { all: blocks.iter().flatten().copied().collect(), blocks }
    }
}

impl BlockedSamples {
    pub fn blocks(&self) -> &[Vec<f64>] {
        &self.blocks
    }

    /// The percentile with its interval; `None` without samples.
    pub fn estimate(&self, share: f64) -> Option<Estimate> {
        let QuantileBounds { low, high } = self.bounds(share);
        Some(Estimate { value: self.all.quantile(share)?, low, high })
    }

    pub fn bounds(&self, share: f64) -> QuantileBounds {
        let enough_blocks = self.blocks.len() >= MIN_BLOCKS;
        let Some(value) = self.all.quantile(share).filter(|_| enough_blocks) else {
            return QuantileBounds::default();
        };
        let count = self.all.count() as f64;
        let effective_count = count / self.design_effect(value);
        let width = critical_t(USUAL_RISK, self.blocks.len() - 1).powi(2) / effective_count;
        let centre = (share + width / 2.0) / (1.0 + width);
        let half = (width * share * (1.0 - share) + width * width / 4.0).sqrt() / (1.0 + width);
        // Ranks count from 1, and are rounded outwards.
        let at_rank = |rank: f64| self.all.values().get((rank as usize).checked_sub(1)?).copied();
        // With less than one independent sample beyond it, the end rests on part of a single burst.
        let high_is_known = (1.0 - centre - half) * effective_count >= 1.0;
        QuantileBounds {
            low: at_rank(((centre - half) * count).floor()),
            high: at_rank(((centre + half) * count).ceil() + 1.0).filter(|_| high_is_known),
        }
    }

    /// The variance of the count at or beyond `value`, over what it would be with independent samples.
    fn design_effect(&self, value: f64) -> f64 {
        let beyond =
            |samples: &[f64]| samples.iter().filter(|&&sample| sample >= value).count() as f64;
        let count = self.all.count() as f64;
        let rate = beyond(self.all.values()) / count;
        let squares =
            self.blocks.iter().map(|block| (beyond(block) - rate * block.len() as f64).powi(2));
        let blocks = self.blocks.len() as f64;
        let variance = squares.sum::<f64>() * blocks / (blocks - 1.0);
        // If all samples are equal, the ratio is NaN, which `max` passes over.
        (variance / (count * rate * (1.0 - rate))).max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::rng::Rng;

    /// 30 blocks of 100 samples, uniform on 0..1, so that the true quantile of a share is that share.
    /// Samples come in runs of `burst`, which lie in the top twentieth together or not at all.
    fn uniform(rng: &mut Rng, burst: usize) -> BlockedSamples {
        let mut block = |_| {
            let mut samples = Vec::new();
            while samples.len() < 100 {
                let level = rng.unit();
                let sample = |_| if level > 0.95 { level } else { 0.95 * rng.unit() };
                samples.extend((0..burst).map(sample));
            }
            samples
        };
        (0..30).map(&mut block).collect()
    }

    fn coverage(share: f64, mut draw: impl FnMut() -> BlockedSamples) -> f64 {
        let covers = |QuantileBounds { low, high }| {
            low.is_none_or(|low| low <= share) && high.is_none_or(|high| high >= share)
        };
        (0..400).filter(|_| covers(draw().bounds(share))).count() as f64 / 400.0
    }

    #[test]
    fn intervals_cover_the_truth_with_and_without_bursts() {
        let mut rng = Rng::new(1);
        for burst in [1, 5, 20] {
            for share in [0.5, 0.9, 0.99] {
                let found = coverage(share, || uniform(&mut rng, burst));
                assert!(found >= 0.93, "{found} for {share} in bursts of {burst}");
            }
        }
    }

    #[test]
    fn with_short_bursts_both_ends_are_nearly_always_known() {
        let mut rng = Rng::new(3);
        let has_both = |bounds: QuantileBounds| bounds.low.and(bounds.high).is_some();
        assert!((0..100).filter(|_| has_both(uniform(&mut rng, 5).bounds(0.99))).count() >= 90);
    }

    #[test]
    fn the_same_bursts_dealt_out_among_the_blocks_give_intervals_that_miss() {
        let mut rng = Rng::new(2);
        let dealt_out = || {
            let mut samples = uniform(&mut rng, 20).all.values().to_vec();
            rng.shuffle(&mut samples);
            samples.chunks(100).map(Vec::from).collect()
        };
        assert!(coverage(0.99, dealt_out) < 0.7);
    }

    #[test]
    fn without_bursts_the_interval_is_about_that_of_the_order_statistics() {
        // Each block holds every 50th of 1..=10,000. The binomial's ranks for p90 are 9,000 +- 59.
        let block = |first: u32| (first..=10_000).step_by(50).map(f64::from).collect();
        let samples: BlockedSamples = (1..=50).map(block).collect();
        assert_eq!(samples.bounds(0.9), QuantileBounds { low: Some(8938.0), high: Some(9060.0) });
        assert_eq!(samples.bounds(0.9999).high, None);
        let too_few: BlockedSamples = (1..=4).map(block).collect();
        assert_eq!(too_few.bounds(0.5), QuantileBounds::default());
    }
}
