//! Sorted values and their quantiles.

/// Values in ascending order.
#[derive(Clone, Debug, Default)]
pub struct Sorted(Vec<f64>);

impl FromIterator<f64> for Sorted {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_unstable_by(f64::total_cmp);
        Self(values)
    }
}

impl Sorted {
    pub fn values(&self) -> &[f64] {
        &self.0
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Linear interpolation between ranks, as NumPy's default.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let rank = self.0.len().checked_sub(1)? as f64 * share;
        let below = self.0[rank.floor() as usize];
        let above = self.0[rank.ceil() as usize];
        // A sample that never came is infinite, and the difference of two such is no number.
        Some(if below == above { below } else { below + (above - below) * rank.fract() })
    }

    pub fn median(&self) -> Option<f64> {
        self.quantile(0.5)
    }

    pub fn iqr(&self) -> Option<f64> {
        Some(self.quantile(0.75)? - self.quantile(0.25)?)
    }

    pub fn mean(&self) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.iter().sum::<f64>() / self.0.len() as f64)
    }

    /// A percentile means little with fewer than five samples beyond it.
    pub fn supports(&self, share: f64) -> bool {
        share >= 1.0 || self.0.len() as f64 * (1.0 - share) >= 5.0 - 1e-9
    }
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
}
