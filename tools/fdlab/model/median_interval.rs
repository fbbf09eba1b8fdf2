//! An interval for the median latency, from kills at known phases of the heartbeat cycle.
//!
//! Most of the spread of latencies is no chance: a kill later in the cycle is found that much sooner.
//! So each latency is first moved to what it would have been in mid-cycle. Over all phases such a
//! trial would spread evenly across one interval, and the median is the latency that has half of all
//! those spreads below it. The interval holds every latency for which a t-test cannot deny that.

use super::estimate::Estimate;
use super::stats::Sorted;
use super::student::critical_t;

/// Two trials of a skewed latency are too often close together, and far from its median.
const FEWEST_TRIALS: usize = 3;
/// A kind of trial that turned up in none of n may still be 3 in n (the rule of three), and would move
/// the median by half as many.
const UNSEEN_TRIALS: f64 = 1.5;
/// An assumption about the phase is given up if it leaves this many times more spread than the other.
const CLEARLY_WIDER: f64 = 2.0;

/// One detected trial.
#[derive(Clone, Copy, Debug)]
pub struct PhasedLatency {
    pub latency_ms: f64,
    /// From 0 to 1, if the log shows it.
    pub phase: Option<f64>,
}

/// The latencies of one cell, each as it would have been in mid-cycle.
#[derive(Clone, Debug, Default)]
pub struct CentredLatencies {
    likeliest: PhaseModel,
    /// The other one, unless the trials clearly speak against it.
    rival: Option<PhaseModel>,
    plain_median_ms: Option<f64>,
    /// An error that all the trials may share, and that more of them would not reduce.
    shared_error_ms: f64,
}

/// A cell's latencies, on one assumption about what the phase does to them.
#[derive(Clone, Debug, Default)]
struct PhaseModel {
    centred_ms: Sorted,
    /// How much the phase changes a latency: the interval, or 0 if it does not or is unknown.
    span_ms: f64,
}

impl CentredLatencies {
    pub fn new(trials: &[PhasedLatency], interval_ms: f64) -> Self {
        let plain_ms: Sorted = trials.iter().map(|trial| trial.latency_ms).collect();
        let plain_median_ms = plain_ms.median();
        let centre =
            |trial: &PhasedLatency| Some(trial.latency_ms + interval_ms * (trial.phase? - 0.5));
        let centred_ms: Option<Sorted> = trials.iter().map(centre).collect();
        let mut likeliest = PhaseModel { centred_ms: plain_ms, span_ms: 0.0 };
        let mut rival =
            centred_ms.map(|centred_ms| PhaseModel { centred_ms, span_ms: interval_ms });
        // A verdict on crash evidence, for one, does not depend on the phase.
        if let Some(centred) = rival.as_mut().filter(|it| it.spread_ms() <= likeliest.spread_ms()) {
            std::mem::swap(&mut likeliest, centred);
        }
        let rival =
            rival.filter(|rival| rival.spread_ms() <= CLEARLY_WIDER * likeliest.spread_ms());
        Self { likeliest, rival, plain_median_ms, shared_error_ms: 0.0 }
    }

    pub fn with_shared_error(self, shared_error_ms: f64) -> Self {
        Self { shared_error_ms, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.plain_median_ms.is_none()
    }

    /// How far a trial lies from what is usual at its phase.
    pub fn deviation_ms(&self, trial: PhasedLatency) -> Option<f64> {
        let shift_ms = self.likeliest.span_ms * (trial.phase.unwrap_or(0.5) - 0.5);
        Some(trial.latency_ms + shift_ms - self.likeliest.centred_ms.median()?)
    }

    /// The plain median, in an interval that misses the true one with the chance `risk`.
    pub fn median(&self, risk: f64) -> Option<Estimate> {
        let value = self.plain_median_ms?;
        if self.likeliest.centred_ms.count() < FEWEST_TRIALS {
            return Some(Estimate { value, low: None, high: None });
        }
        let models = [&self.likeliest].into_iter().chain(&self.rival);
        let ends: Sorted = models.flat_map(|model| model.ends(risk)).chain([value]).collect();
        let low = ends.quantile(0.0).map(|ms| (ms - self.shared_error_ms).max(0.0));
        Some(Estimate { value, low, high: ends.quantile(1.0).map(|ms| ms + self.shared_error_ms) })
    }
}

impl PhaseModel {
    fn spread_ms(&self) -> f64 {
        self.centred_ms.iqr().unwrap_or(0.0)
    }

    /// Latencies that the interval must reach.
    fn ends(&self, risk: f64) -> Vec<f64> {
        let values = self.centred_ms.values();
        let t = critical_t(risk, values.len() - 1);
        let mut ends = vec![self.end(-1.0, t), self.end(1.0, t)];
        // So few may all fall on one side of the median. Then only their spread can tell how far.
        if 2.0 * 0.5f64.powf(values.len() as f64) > risk {
            // A skewed latency misses on one side twice as often as Student's t expects.
            let t = critical_t(risk / 2.0, values.len() - 1);
            let Spread { mean, error } = Spread::of(values.iter().copied());
            ends.extend([mean - t * error, mean + t * error]);
        }
        ends
    }

    /// The last latency on this side, -1 or 1, that could be the median.
    fn end(&self, side: f64, t: f64) -> f64 {
        let values = self.centred_ms.values();
        let is_too_far = |ms: f64| {
            // The share of a trial's spread that lies below `ms`, less a half.
            let surplus =
                |centred: &f64| ((ms - centred) / self.span_ms.max(1e-9)).clamp(-0.5, 0.5);
            let Spread { mean, error } = Spread::of(values.iter().map(surplus));
            let count = values.len() as f64;
            // The 1 is for counts so small that their own spread understates the chance.
            side * mean * count > (t * error * count + 1.0).max(UNSEEN_TRIALS)
        };
        let outermost = if side < 0.0 { values[0] } else { values[values.len() - 1] };
        let mut inside = values[values.len() / 2] - side * self.span_ms / 2.0;
        let mut outside = outermost + side * self.span_ms / 2.0;
        for _ in 0..40 {
            let middle = (inside + outside) / 2.0;
            if is_too_far(middle) { outside = middle } else { inside = middle }
        }
        // To the nanosecond, which hides where the bisection stopped.
        (outside * 1e6).round() / 1e6
    }
}

/// The mean of two values or more, and its standard error.
struct Spread {
    mean: f64,
    error: f64,
}

impl Spread {
    fn of(values: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let count = values.len() as f64;
        let mean = values.clone().sum::<f64>() / count;
        let squares: f64 = values.map(|value| (value - mean).powi(2)).sum();
        Self { mean, error: (squares / (count - 1.0) / count).sqrt() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::Difference;
    use crate::student::USUAL_RISK;
    use kvnode_values::rng::Rng;

    /// A detector's latency in ms, from its interval and the kill's phase.
    type Detector = fn(f64, f64, &mut Rng) -> f64;

    fn ticking(interval: f64, phase: f64, rng: &mut Rng) -> f64 {
        400.0 - interval * phase + 10.0 * rng.unit()
    }

    const DETECTORS: [(&str, Detector); 6] = [
        ("tick", ticking),
        ("deadline", |interval, phase, rng| 400.0 - interval * phase + 0.1 * rng.unit()),
        ("skewed", |interval, phase, rng| 400.0 - interval * phase - 20.0 * rng.unit().ln()),
        ("stalls", |interval, phase, rng| {
            ticking(interval, phase, rng) + if rng.chance(0.08) { 400.0 } else { 0.0 }
        }),
        ("evidence", |_, _, rng| 1.0 - rng.unit().ln()),
        ("slow evidence", |_, _, rng| 1.0 - 4.0 * rng.unit().ln()),
    ];

    fn cell(detector: Detector, interval: f64, trials: usize, rng: &mut Rng) -> CentredLatencies {
        let trial = |index| {
            let phase = (index as f64 + 0.5) / trials as f64;
            PhasedLatency { latency_ms: detector(interval, phase, rng), phase: Some(phase) }
        };
        CentredLatencies::new(&(0..trials).map(trial).collect::<Vec<_>>(), interval)
    }

    #[test]
    fn intervals_cover_the_true_median() {
        let rng = &mut Rng::new(1);
        for (name, detector) in DETECTORS {
            for interval in [10.0, 50.0, 200.0] {
                let at_random = (0..200_000).map(|_| detector(interval, rng.unit(), rng));
                let truth = at_random.collect::<Sorted>().median();
                for trials in [3, 5, 10, 20, 50, 200] {
                    let covers = |_: &u32| {
                        let found =
                            cell(detector, interval, trials, rng).median(USUAL_RISK).unwrap();
                        found.low <= truth && truth <= found.high
                    };
                    let covered = (0..500).filter(covers).count();
                    println!("{name}, interval {interval}, {trials} trials: {covered} of 500");
                    assert!(covered >= 465, "{name}, {interval} ms, {trials} trials: {covered}");
                }
            }
        }
    }

    #[test]
    fn the_phases_spread_does_not_widen_the_interval() {
        // Ten trials at unknown phases would leave 140 ms, from the second to the ninth.
        let found = cell(ticking, 200.0, 10, &mut Rng::new(2)).median(USUAL_RISK).unwrap();
        let width_ms = found.high.unwrap() - found.low.unwrap();
        assert!((60.0..67.0).contains(&width_ms), "{found:?}");
    }

    #[test]
    fn without_phases_it_is_the_interval_of_the_order_statistics() {
        let trials = (1..=10).map(|ms| PhasedLatency { latency_ms: f64::from(ms), phase: None });
        let trials: Vec<_> = trials.collect();
        let found = CentredLatencies::new(&trials, 100.0).median(USUAL_RISK).unwrap();
        assert_eq!([found.low, found.high].map(|end| end.unwrap().round()), [2.0, 9.0]);
        let two = CentredLatencies::new(&trials[..2], 100.0).median(USUAL_RISK);
        assert_eq!(two, Some(Estimate { value: 1.5, low: None, high: None }));
    }

    #[test]
    fn twins_are_seldom_called_different() {
        let rng = &mut Rng::new(3);
        for (name, detector) in DETECTORS {
            for trials in [1, 3, 10, 200] {
                let differ = |_: &u32| {
                    let [a, b] =
                        [(); 2].map(|()| cell(detector, 50.0, trials, rng).median(USUAL_RISK));
                    matches!(a.unwrap().against(b.unwrap()), Difference::Higher | Difference::Lower)
                };
                let different = (0..500).filter(differ).count();
                assert!(different <= 30, "{name}, {trials} trials: {different}");
            }
        }
    }
}
