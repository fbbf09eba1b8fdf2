//! A histogram of durations that a timing thread may add to.

use super::text::{MetricsText, seconds};
use kvnode_support::os::clock::{Nanos, US};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Counts durations by the least of its bounds that each is within.
pub struct Durations {
    bounds_us: &'static [u64],
    /// One for each bound, and one for the rest.
    counts: Box<[AtomicU64]>,
    sum: AtomicU64,
}

impl Durations {
    /// The bounds must rise.
    pub fn new(bounds_us: &'static [u64]) -> Self {
        let counts = (0..=bounds_us.len()).map(|_| 0.into()).collect();
        Self { bounds_us, counts, sum: 0.into() }
    }

    /// Takes no lock, and never allocates.
    pub fn record(&self, span: Nanos) {
        let bucket = self.bounds_us.partition_point(|bound| bound * US < span);
        self.counts[bucket].fetch_add(1, Relaxed);
        self.sum.fetch_add(span, Relaxed);
    }

    pub fn render(&self, text: &mut MetricsText, name: &str, help: &str) {
        let mut family = text.family_of_type(name, "histogram", help);
        let bounds = self.bounds_us.iter().map(|bound| seconds(bound * US).to_string());
        let mut within = 0;
        for (bound, count) in bounds.chain(["+Inf".into()]).zip(&self.counts) {
            within += count.load(Relaxed);
            family.part("_bucket", &[("le", &bound)], within);
        }
        family.part("_sum", &[], seconds(self.sum.load(Relaxed)));
        family.part("_count", &[], within);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_counts_everything_up_to_and_including_its_bound() {
        let durations = Durations::new(&[100, 1000]);
        [0, 100 * US, 100 * US + 1, 2000 * US - 1].into_iter().for_each(|d| durations.record(d));
        let mut text = MetricsText::default();
        durations.render(&mut text, "d", "Help.");
        let expected = [
            r#"kvnode_d_bucket{le="0.0001"} 2"#,
            r#"kvnode_d_bucket{le="0.001"} 3"#,
            r#"kvnode_d_bucket{le="+Inf"} 4"#,
            "kvnode_d_sum 0.0022",
            "kvnode_d_count 4",
        ];
        assert_eq!(text.finish().lines().skip(2).collect::<Vec<_>>(), expected);
    }
}
