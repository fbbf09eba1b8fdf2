//! Quantiles, and how far to trust them.

/// Values in ascending order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sorted(Vec<f64>);

impl FromIterator<f64> for Sorted {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_unstable_by(f64::total_cmp);
        Self(values)
    }
}

impl Sorted {
    pub(crate) fn values(&self) -> &[f64] {
        &self.0
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    /// Linear interpolation between ranks, as NumPy's default.
    pub(crate) fn quantile(&self, share: f64) -> Option<f64> {
        let rank = self.0.len().checked_sub(1)? as f64 * share;
        let below = self.0[rank.floor() as usize];
        let above = self.0[rank.ceil() as usize];
        Some(below + (above - below) * rank.fract())
    }

    pub(crate) fn median(&self) -> Option<f64> {
        self.quantile(0.5)
    }

    pub(crate) fn iqr(&self) -> Option<f64> {
        Some(self.quantile(0.75)? - self.quantile(0.25)?)
    }

    pub(crate) fn mean(&self) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.iter().sum::<f64>() / self.0.len() as f64)
    }

    /// A percentile means little with fewer than five samples beyond it.
    pub(crate) fn supports(&self, share: f64) -> bool {
        share >= 1.0 || self.0.len() as f64 * (1.0 - share) >= 5.0 - 1e-9
    }
}

/// The mean of a Poisson count at which seeing `count` or fewer has this `chance`.
fn poisson_mean(count: u64, chance: f64) -> f64 {
    let at_most = |mean: f64| {
        // Summed in logarithms, since e^-mean underflows for large counts.
        let log_terms = (1..=count).scan(-mean, |log, k| {
            *log += (mean / k as f64).ln();
            Some(*log)
        });
        (-mean).exp() + log_terms.map(f64::exp).sum::<f64>()
    };
    let mut low = 0.0;
    let mut high = 2.0 * count as f64 + 20.0;
    for _ in 0..40 {
        let middle = (low + high) / 2.0;
        if at_most(middle) > chance { low = middle } else { high = middle }
    }
    high
}

/// The most events to expect after seeing `count`, with the chance `risk` that it is more. At a risk
/// of 5% it is about 3 for none.
pub(crate) fn poisson_upper(count: u64, risk: f64) -> f64 {
    poisson_mean(count, risk)
}

/// The range in which a true value lies, at some confidence.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ConfidenceInterval {
    pub low: f64,
    pub high: f64,
}

/// The exact two-sided 95% interval of a count.
pub(crate) fn poisson_interval(count: u64) -> ConfidenceInterval {
    let low = if count == 0 { 0.0 } else { poisson_mean(count - 1, 0.975) };
    ConfidenceInterval { low, high: poisson_mean(count, 0.025) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartiles_interpolate_as_numpy_does() {
        let sorted: Sorted = [10.0, 2.0, 1.0, 3.0].into_iter().collect();
        assert_eq!((sorted.median(), sorted.iqr()), (Some(2.5), Some(3.0)));
        assert_eq!(Sorted::default().median(), None);
    }

    #[test]
    fn poisson_bounds_match_the_tables() {
        assert!((poisson_upper(0, 0.05) - 2.996).abs() < 1e-3);
        let ConfidenceInterval { low, high } = poisson_interval(10);
        assert!((low - 4.795).abs() < 1e-3 && (high - 18.390).abs() < 1e-3);
        assert!((poisson_upper(10_000, 0.05) - 10_166.0).abs() < 1.0);
    }
}
