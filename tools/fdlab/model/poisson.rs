//! Bounds on the rate of rare events, from a count of them.

/// The most events to expect after seeing `count`, with the chance `risk` that it is more. At a risk
/// of 5% it is about 3 for none.
pub fn upper(count: u64, risk: f64) -> f64 {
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
        if at_most(middle) > risk { low = middle } else { high = middle }
    }
    high
}

/// The range in which a true value lies, at some confidence.
#[derive(Clone, Copy, Debug)]
pub struct ConfidenceInterval {
    pub low: f64,
    pub high: f64,
}

/// The exact two-sided 95% interval of a count.
pub fn interval(count: u64) -> ConfidenceInterval {
    let low = if count == 0 { 0.0 } else { upper(count - 1, 0.975) };
    ConfidenceInterval { low, high: upper(count, 0.025) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_match_the_tables() {
        assert!((upper(0, 0.05) - 2.996).abs() < 1e-3);
        let ConfidenceInterval { low, high } = interval(10);
        assert!((low - 4.795).abs() < 1e-3 && (high - 18.390).abs() < 1e-3);
        assert!((upper(10_000, 0.05) - 10_166.0).abs() < 1.0);
    }
}
