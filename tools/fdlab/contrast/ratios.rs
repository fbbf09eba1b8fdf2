//! Each variant against its baseline, with one risk of a false finding for the whole report.

use super::contender::{Contender, Metric};
use crate::render::distribution::SHARES;
use fdlab_model::estimate::Difference;
use fdlab_model::quantile_ratio::{QuantileRatio, ResolvedSamples};
use fdlab_model::student::risk_of_each;

/// One percentile of one metric of a variant, over its baseline's.
pub(crate) struct Ratio<'a> {
    pub variant: &'a Contender<'a>,
    pub baseline: &'a Contender<'a>,
    pub metric: Metric,
    pub share: f64,
    pub found: QuantileRatio,
    /// `None` if the two figures do not measure the same thing.
    pub difference: Option<Difference>,
}

impl Ratio<'_> {
    pub(crate) fn is_significant(&self) -> bool {
        matches!(self.difference, Some(Difference::Higher | Difference::Lower))
    }

    pub(crate) fn finding(&self) -> String {
        match self.difference {
            None => "not comparable; ticks are in step with pings".into(),
            Some(difference) if self.found.at_resolution => {
                format!("{}; one side is under the resolution", difference.name())
            }
            Some(difference) => difference.name().into(),
        }
    }
}

/// In order of metric, variant and percentile. A metric that neither of two has is left out.
pub(crate) fn all<'a>(variants: &'a [Contender]) -> Vec<Ratio<'a>> {
    let mut all = Vec::new();
    for metric in Metric::ALL {
        let samples: Vec<_> = variants.iter().map(|variant| variant.samples(metric)).collect();
        let resolved = |index: usize| ResolvedSamples {
            samples: &samples[index],
            resolution: variants[index].resolution_us(),
        };
        for (index, variant) in variants.iter().enumerate() {
            let [ours, theirs] = [index, variant.baseline].map(resolved);
            if variant.baseline == index
                || ours.samples.all.count() + theirs.samples.all.count() == 0
            {
                continue;
            }
            let baseline = &variants[variant.baseline];
            all.extend(SHARES.map(|share| {
                let found = QuantileRatio::new(ours, theirs, share);
                Ratio { variant, baseline, metric, share, found, difference: None }
            }));
        }
    }
    let risk = shared_risk(variants, &all);
    for ratio in &mut all {
        let in_step = ratio.variant.ticks_in_step.or(ratio.baseline.ticks_in_step).is_some();
        if !(in_step && ratio.metric == Metric::Overshoot) {
            ratio.difference = Some(ratio.found.difference(risk));
        }
    }
    all
}

/// The risk for each test, of the ratios and of each variant's median latency.
pub(crate) fn shared_risk(variants: &[Contender], ratios: &[Ratio]) -> f64 {
    let medians = variants.iter().enumerate().filter(|(index, variant)| variant.baseline != *index);
    let testable = ratios.iter().filter(|ratio| ratio.found.is_testable());
    risk_of_each(medians.count() + testable.count())
}

/// Of the median latencies; `None` unless both detected something.
pub(crate) fn latency_difference(
    ours: &Contender,
    theirs: &Contender,
    risk: f64,
) -> Option<Difference> {
    let median = |variant: &Contender| {
        Some(variant.median_latency_ms(risk)?.widened(variant.resolution_us() / 1000.0))
    };
    Some(median(ours)?.against(median(theirs)?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contrast::contender::tests::detected;
    use fdlab_model::judge::evidence::HeartbeatSamples;
    use kvnode_values::rng::Rng;

    /// Each process has a speed of its own, and now and then a far slower one.
    fn variant(trials: usize, slowness: f64, rng: &mut Rng) -> Contender<'static> {
        let trial = |_| {
            let own = slowness * if rng.chance(0.05) { 400.0 } else { 40.0 } * (1.0 + rng.unit());
            let mut sample = || (own * (1.0 - rng.unit().ln())).round();
            let mut trial = detected(-50.0, 350.0 + sample() / 1000.0, Some(sample()));
            let mut many = || (0..8).map(|_| sample()).collect();
            let samples = HeartbeatSamples { period_error_us: many(), round_trip_us: many() };
            trial.evidence.detector.samples = Some(samples);
            trial
        };
        Contender { trials: Vec::from_iter((0..trials).map(trial)).leak(), ..Default::default() }
    }

    fn called_different(trials: usize, slowness: f64, comparisons: usize) -> usize {
        let rng = &mut Rng::new(trials as u64);
        let differ = |_: &usize| {
            let pair = [1.0, slowness].map(|slowness| variant(trials, slowness, rng));
            let ratios = all(&pair);
            let latency = latency_difference(&pair[1], &pair[0], shared_risk(&pair, &ratios));
            ratios.iter().any(Ratio::is_significant)
                || matches!(latency, Some(Difference::Higher | Difference::Lower))
        };
        (0..comparisons).filter(differ).count()
    }

    #[test]
    fn twins_are_seldom_called_different_in_any_row() {
        for trials in [1, 3, 10, 200] {
            let different = called_different(trials, 1.0, 500);
            println!("{trials} trials: twins differ in {different} of 500 comparisons");
            assert!(different <= 30, "{trials} trials: {different}");
        }
    }

    #[test]
    fn real_differences_are_found() {
        assert!(called_different(10, 10.0, 50) >= 45);
        assert_eq!(called_different(200, 1.3, 20), 20);
    }
}
