//! Whether a percentile of one set of samples differs from that of another, and by what ratio.

use super::estimate::{Difference, Estimate};
use super::quantile_interval::{BlockedSamples, MIN_BLOCKS};
use super::stats::Sorted;
use super::student::critical_z;

/// Samples, and the smallest step that the clock which took them can show.
#[derive(Clone, Copy)]
pub struct ResolvedSamples<'a> {
    pub samples: &'a BlockedSamples,
    pub resolution: f64,
}

/// One percentile of two sets of samples, ours and theirs.
#[derive(Clone, Copy, Debug)]
pub struct QuantileRatio {
    pub ours: Option<Estimate>,
    pub theirs: Option<Estimate>,
    /// Ours over theirs, with its 95% interval; `None` unless both are positive.
    pub ratio: Option<Estimate>,
    /// One side is no more than its resolution.
    pub at_resolution: bool,
    /// By how many standard deviations ours has more samples beyond the percentile. `None` if either
    /// has too few samples to tell.
    score: Option<f64>,
}

impl QuantileRatio {
    pub fn new(ours: ResolvedSamples, theirs: ResolvedSamples, share: f64) -> Self {
        let sides = [ours, theirs];
        let [a, b] = sides.map(|side| Some(side.samples.estimate(share)?.widened(side.resolution)));
        let is_enough = |side: &ResolvedSamples| {
            side.samples.blocks().len() >= MIN_BLOCKS && side.samples.all.supports(share)
        };
        let is_unresolved = |side: &ResolvedSamples| {
            side.samples.all.quantile(share).is_some_and(|value| value.abs() <= side.resolution)
        };
        Self {
            ours: a,
            theirs: b,
            ratio: a.zip(b).and_then(|(a, b)| a.over(b)),
            at_resolution: sides.iter().any(is_unresolved),
            score: sides.iter().all(is_enough).then(|| score(ours.samples, theirs.samples, share)),
        }
    }

    /// Whether it counts among the comparisons that share a report's risk of a false finding.
    pub fn is_testable(&self) -> bool {
        self.score.is_some()
    }

    /// Finds a difference between equals with a chance of at most `risk`. The intervals must agree,
    /// so that no finding rests on less than the resolution.
    pub fn difference(&self, risk: f64) -> Difference {
        let Some(((score, ours), theirs)) = self.score.zip(self.ours).zip(self.theirs) else {
            return Difference::TooFewSamples;
        };
        let critical = critical_z(risk);
        match ours.against(theirs) {
            Difference::Higher if score > critical => Difference::Higher,
            Difference::Lower if score < -critical => Difference::Lower,
            Difference::TooFewSamples => Difference::TooFewSamples,
            // A thin tail can hold too few samples to confirm even this, and must not pass for equal.
            Difference::Higher | Difference::Lower if self.is_clearly_large() => {
                Difference::TooFewSamples
            }
            _ => Difference::NotSignificant,
        }
    }

    /// Whether the ratio's whole interval lies above double, or below half.
    fn is_clearly_large(&self) -> bool {
        self.ratio.is_some_and(|Estimate { low, high, .. }| {
            low.is_some_and(|low| low > 2.0) || high.is_some_and(|high| high < 0.5)
        })
    }
}

/// Mood's test, on whole blocks: if the two are equal, any block could as well have been the other's.
/// That gives the variance of our count of samples beyond the percentile of both together.
fn score(ours: &BlockedSamples, theirs: &BlockedSamples, share: f64) -> f64 {
    let both: Sorted = ours.all.values().iter().chain(theirs.all.values()).copied().collect();
    let threshold = both.quantile(share).unwrap_or(0.0);
    let beyond = |samples: &[f64]| -> f64 {
        let weight =
            |&sample: &f64| if sample == threshold { 0.5 } else { f64::from(sample > threshold) };
        samples.iter().map(weight).sum()
    };
    let rate = beyond(both.values()) / both.count() as f64;
    let surplus = |block: &Vec<f64>| beyond(block) - rate * block.len() as f64;
    let squares: f64 =
        ours.blocks().iter().chain(theirs.blocks()).map(|b| surplus(b).powi(2)).sum();
    let [a, b] = [ours, theirs].map(|samples| samples.blocks().len() as f64);
    let variance = squares * a * b / ((a + b) * (a + b - 1.0));
    ours.blocks().iter().map(surplus).sum::<f64>() / variance.sqrt().max(1e-9)
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::rng::Rng;

    /// Skewed samples. Those of one block share a factor, as those of one process do.
    fn blocks(count: usize, each: usize, scale: f64, rng: &mut Rng) -> BlockedSamples {
        let mut block = |_| {
            let own = scale * (1.0 + rng.unit());
            (0..each).map(|_| own * (1.0 - rng.unit().ln())).collect()
        };
        (0..count).map(&mut block).collect()
    }

    fn ratio(ours: &BlockedSamples, theirs: &BlockedSamples, share: f64) -> QuantileRatio {
        let resolved = |samples| ResolvedSamples { samples, resolution: 1.0 };
        QuantileRatio::new(resolved(ours), resolved(theirs), share)
    }

    #[test]
    fn the_interval_of_a_ratio_covers_the_true_one() {
        let rng = &mut Rng::new(1);
        for (count, each, share) in [(10, 1, 0.5), (10, 8, 0.9), (200, 1, 0.9), (50, 8, 0.5)] {
            let covers = |_: &u32| {
                let [ours, theirs] = [3000.0, 1000.0].map(|scale| blocks(count, each, scale, rng));
                let Estimate { low, high, .. } = ratio(&ours, &theirs, share).ratio.unwrap();
                low.is_none_or(|low| low <= 3.0) && high.is_none_or(|high| high >= 3.0)
            };
            let covered = (0..500).filter(covers).count();
            assert!(covered >= 465, "{count} blocks of {each}, {share}: {covered}");
        }
    }

    #[test]
    fn ten_trials_show_a_large_difference_and_three_show_none() {
        let rng = &mut Rng::new(2);
        for (count, expected) in [(10, Difference::Higher), (3, Difference::TooFewSamples)] {
            let [slow, quick] = [5000.0, 50.0].map(|scale| blocks(count, 8, scale, rng));
            assert_eq!(ratio(&slow, &quick, 0.5).difference(0.05 / 12.0), expected);
        }
    }

    #[test]
    fn a_far_longer_tail_never_passes_for_equal_among_many_comparisons() {
        let rng = &mut Rng::new(3);
        let mut with_slow_share = |share: f64| -> BlockedSamples {
            let mut sample =
                |_| (100.0 + 30.0 * rng.unit()) * if rng.chance(share) { 100.0 } else { 1.0 };
            (0..10).map(|_| (0..100).map(&mut sample).collect()).collect()
        };
        for _ in 0..20 {
            let found = ratio(&with_slow_share(0.04), &with_slow_share(0.0), 0.99);
            assert_ne!(found.difference(0.05 / 108.0), Difference::NotSignificant, "{found:?}");
        }
    }

    #[test]
    fn a_coarse_clock_gives_the_ratio_of_the_figures_and_no_finding_within_its_step() {
        let constant = |us: f64| (0..50).map(|_| vec![us]).collect::<BlockedSamples>();
        let fine = constant(10.0);
        for (us, expected) in [(1000.0, Difference::NotSignificant), (5000.0, Difference::Higher)] {
            let coarse = constant(us);
            let found = QuantileRatio::new(
                ResolvedSamples { samples: &coarse, resolution: 1000.0 },
                ResolvedSamples { samples: &fine, resolution: 1.0 },
                0.5,
            );
            assert_eq!(found.ratio.unwrap().value, us / 10.0);
            assert_eq!((found.difference(0.05), found.at_resolution), (expected, us == 1000.0));
        }
    }
}
