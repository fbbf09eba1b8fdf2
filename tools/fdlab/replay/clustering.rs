//! How much mistakes bunch together in time. A cluster of ten is one piece of evidence, not ten.

use fdlab_model::poisson::{self, ConfidenceInterval};
use fdlab_model::student::{USUAL_RISK, critical_z};

const STRETCHES: usize = 32;

/// The mistakes in each of up to 32 equal stretches of time, which lengthen as time goes on.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct MistakeTimes {
    counts: [u32; STRETCHES],
    /// A stretch lasts two to this power, in milliseconds.
    doublings: i32,
}

impl MistakeTimes {
    pub(super) fn add(&mut self, at_ms: f64) {
        let stretch = self.stretch_of(at_ms);
        self.counts[stretch] = self.counts[stretch].saturating_add(1);
    }

    fn stretch_of(&mut self, at_ms: f64) -> usize {
        while at_ms / 2f64.powi(self.doublings) >= STRETCHES as f64 {
            let earlier = self.counts;
            let joined = |index: usize| {
                earlier
                    .get(2 * index..2 * index + 2)
                    .map_or(0, |pair| pair[0].saturating_add(pair[1]))
            };
            self.counts = std::array::from_fn(joined);
            self.doublings += 1;
        }
        (at_ms / 2f64.powi(self.doublings)) as usize
    }

    /// The variance of the counts over their mean, which is the size of the cluster that a mistake
    /// typically lies in. It is 1 unless chance cannot explain more.
    pub(super) fn cluster_size(mut self, span_ms: f64) -> f64 {
        let used = self.stretch_of(span_ms) + 1;
        let counts = self.counts[..used].iter().map(|&count| f64::from(count));
        let total: f64 = counts.clone().sum();
        if total < 2.0 || used < 2 {
            return 1.0;
        }
        // The last stretch is cut short.
        let stretches = span_ms / 2f64.powi(self.doublings);
        let expected = |index: usize| total / stretches * (stretches - index as f64).min(1.0);
        let squares: f64 =
            counts.enumerate().map(|(index, count)| (count - expected(index)).powi(2)).sum();
        let degrees = (used - 1) as f64;
        let dispersion = squares / degrees / (total / stretches);
        let by_chance = 1.0 + critical_z(USUAL_RISK) * (2.0 / degrees).sqrt();
        if dispersion > by_chance { dispersion } else { 1.0 }
    }
}

/// A count of mistakes that come in clusters of some size.
#[derive(Clone, Copy, Debug)]
pub struct ClusteredCount {
    pub mistakes: u64,
    pub cluster_size: f64,
}

impl ClusteredCount {
    fn clusters(self) -> f64 {
        self.mistakes as f64 / self.cluster_size
    }

    /// The most mistakes to expect in as long a time, with the chance `risk` that it is more.
    pub(crate) fn upper(self, risk: f64) -> f64 {
        self.cluster_size * poisson::upper(self.clusters().ceil() as u64, risk)
    }

    /// The 95% interval of the mistakes to expect.
    pub fn interval(self) -> ConfidenceInterval {
        ConfidenceInterval {
            low: self.cluster_size * poisson::interval(self.clusters().floor() as u64).low,
            high: self.upper(USUAL_RISK / 2.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::rng::Rng;

    /// Clusters of one size at random times in 1,000 s; `expected` of them on average.
    fn count(expected: f64, size: u64, rng: &mut Rng) -> ClusteredCount {
        let mut times = MistakeTimes::default();
        let mut mistakes = 0;
        for second in (0..1000).filter(|_| rng.chance(expected / 1000.0)) {
            (0..size).for_each(|_| times.add(f64::from(second) * 1000.0));
            mistakes += size;
        }
        ClusteredCount { mistakes, cluster_size: times.cluster_size(1e6) }
    }

    #[test]
    fn the_interval_covers_the_true_rate_with_and_without_clusters() {
        let rng = &mut Rng::new(1);
        for (expected, size) in [(8.0, 1), (60.0, 1), (8.0, 20), (40.0, 5)] {
            let covers = |_: &u32| {
                let ConfidenceInterval { low, high } = count(expected, size, rng).interval();
                (low..=high).contains(&(expected * size as f64))
            };
            let covered = (0..400).filter(covers).count();
            assert!(covered >= 372, "{expected} clusters of {size}: {covered}");
        }
    }

    #[test]
    fn independent_mistakes_are_seldom_taken_for_clusters() {
        let rng = &mut Rng::new(2);
        assert!((0..400).filter(|_| count(40.0, 1, rng).cluster_size > 1.0).count() < 30);
    }
}
