//! Searches for the fastest detector that stays within a budget of mistakes.
//!
//! A family is a policy and an interval with every setting chosen but one, its parameter: the wait
//! past one interval in milliseconds, phi's threshold, or the pause that phi accepts. A higher
//! parameter is slower and surer.
//!
//! The first half of the log picks a family and the lowest value of its parameter. The second half
//! then tests that family from its highest value downwards and stops at the first failure, which
//! keeps the confidence of a single test.

use super::quality::{Candidate, Quality};
use super::recording::Recording;
use crate::model::stats::poisson_upper;
use crate::trial::threads;
use kvnode::Policy;
use kvnode::internal::detect::{PolicyKind, Rule};
use kvnode::internal::os::clock::MS;
use std::time::Duration;

const MULTIPLES: [u32; 5] = [1, 2, 3, 5, 10];
/// Heartbeats that a half must keep for a longer interval to be judged at all.
const MIN_HEARTBEATS: usize = 10;
const PARAMETER_STEPS: i32 = 18;
const REFINEMENTS: usize = 7;
const USUAL_PHI_THRESHOLD: f64 = 8.0;

/// A policy with every setting chosen but its parameter.
#[derive(Clone, Copy, Debug)]
enum PolicyTemplate {
    Fixed,
    Phi {
        floor_ms: f64,
        window: usize,
    },
    /// Phi as it comes, with the acceptable pause for its parameter.
    PhiWithPause,
    Chen {
        window: usize,
    },
}

impl PolicyTemplate {
    /// Those of a policy that are worth trying on a log with this interval.
    fn all_of(policy: PolicyKind, interval_ms: u64) -> Vec<Self> {
        match policy {
            PolicyKind::Fixed => vec![Self::Fixed],
            PolicyKind::Chen => vec![Self::Chen { window: 200 }, Self::Chen { window: 1000 }],
            PolicyKind::Phi => {
                let usual_ms = Rule::default_min_deviation(interval_ms * MS) as f64 / MS as f64;
                let low_ms = (interval_ms as f64 / 50.0).max(1.0);
                vec![
                    Self::Phi { floor_ms: usual_ms, window: 200 },
                    Self::Phi { floor_ms: low_ms, window: 200 },
                    Self::Phi { floor_ms: usual_ms, window: 1000 },
                    Self::PhiWithPause,
                ]
            }
        }
    }
}

/// Of two policies that are about as fast, the less complex one is advised.
fn complexity(policy: PolicyKind) -> u8 {
    match policy {
        PolicyKind::Fixed => 0,
        PolicyKind::Chen => 1,
        PolicyKind::Phi => 2,
    }
}

/// Detectors that differ only in their parameter.
#[derive(Clone, Copy, Debug)]
struct Family {
    template: PolicyTemplate,
    multiple: u32,
}

/// One value of a family's parameter, the detector that it gives, and how that did on the first
/// half.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evaluation {
    parameter: f64,
    pub candidate: Candidate,
    pub tuning: Quality,
}

/// One family's evaluations, from the lowest parameter to the highest.
pub(crate) struct Curve {
    family: Family,
    pub points: Vec<Evaluation>,
    /// The lowest that met the budget on the first half, as all above it did.
    pub tuned: Option<Evaluation>,
}

impl Curve {
    pub(crate) fn policy(&self) -> PolicyKind {
        match self.family.template {
            PolicyTemplate::Fixed => PolicyKind::Fixed,
            PolicyTemplate::Phi { .. } | PolicyTemplate::PhiWithPause => PolicyKind::Phi,
            PolicyTemplate::Chen { .. } => PolicyKind::Chen,
        }
    }

    /// Its interval, as a multiple of the recorded one.
    pub(crate) fn multiple(&self) -> u32 {
        self.family.multiple
    }
}

/// The advised setting, and how it did on the second half of the log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Choice {
    pub point: Evaluation,
    pub validation: Quality,
}

/// A recording, all at one interval, and the limits that advice must meet on it.
pub(crate) struct AdviceSearch<'a> {
    pub recording: &'a Recording,
    pub interval_ms: u64,
    pub max_per_hour: f64,
    pub max_detection_ms: Option<f64>,
}

impl AdviceSearch<'_> {
    pub(crate) fn heartbeats(&self) -> usize {
        self.recording.segments.iter().map(|segment| segment.arrivals.len()).sum()
    }

    pub(crate) fn is_long_enough(&self) -> bool {
        self.heartbeats() >= 2 * MIN_HEARTBEATS
    }

    /// The shortest log that could prove the budget; only its validating half counts.
    pub(crate) fn hours_needed(&self) -> f64 {
        2.0 * poisson_upper(0) / self.max_per_hour
    }

    /// Replays the first half of the heartbeats, or the second.
    fn replay(&self, candidate: &Candidate, second_half: bool) -> Quality {
        let mut quality = Quality::default();
        let mut left = self.heartbeats() / 2;
        for segment in &self.recording.segments {
            let split = left.min(segment.arrivals.len());
            left -= split;
            if second_half {
                quality.add(segment, &segment.arrivals, split, candidate);
            } else {
                quality.add(segment, &segment.arrivals[..split], 0, candidate);
            }
        }
        quality
    }

    /// Whether the count proves the budget at 95%. No mistake at all also passes, since a short log
    /// can show nothing better.
    fn within_budget(&self, quality: &Quality) -> bool {
        let allowed = self.max_per_hour * quality.hours();
        let proven =
            || (quality.mistakes as f64) < allowed && poisson_upper(quality.mistakes) <= allowed;
        quality.observed_ms > 0.0 && (quality.mistakes == 0 || proven())
    }

    fn fast_enough(&self, quality: &Quality) -> bool {
        self.max_detection_ms
            .is_none_or(|ms| quality.max_detection_ms(self.recording.one_way_ms) <= ms)
    }

    pub(crate) fn mean_detection_ms(&self, quality: &Quality) -> f64 {
        quality.mean_detection_ms(self.recording.one_way_ms)
    }

    pub(crate) fn curves(&self) -> Vec<Curve> {
        let mut policies = PolicyKind::ALL;
        policies.sort_by_key(|&policy| complexity(policy));
        let templates = policies
            .into_iter()
            .flat_map(|policy| PolicyTemplate::all_of(policy, self.interval_ms));
        let usable = |&multiple: &u32| self.heartbeats() / 2 / multiple as usize >= MIN_HEARTBEATS;
        let multiples: Vec<_> = MULTIPLES.into_iter().filter(usable).collect();
        let templates: Vec<_> = templates.collect();
        let curves_of = |&template: &PolicyTemplate| {
            let families = multiples.iter().map(|&multiple| Family { template, multiple });
            families.map(|family| self.curve(family)).collect::<Vec<_>>()
        };
        // With no threads to be had, it only takes longer.
        let curves = threads::each(&templates, curves_of);
        let curves = curves.unwrap_or_else(|_| templates.iter().map(curves_of).collect());
        curves.into_iter().flatten().collect()
    }

    fn evaluate(&self, family: Family, parameter: f64) -> Evaluation {
        let interval_ms = self.interval_ms * u64::from(family.multiple);
        let millis = |ms: f64| Duration::from_secs_f64(ms / 1000.0);
        let (parameter, policy) = match family.template {
            PolicyTemplate::Fixed => (parameter.ceil(), Policy::fixed()),
            PolicyTemplate::Chen { window } => {
                (parameter.ceil(), Policy::chen(millis(parameter.ceil())).window(window))
            }
            PolicyTemplate::Phi { floor_ms, window } => {
                let threshold = (parameter * 10.0).ceil() / 10.0;
                (threshold, Policy::phi(threshold).min_deviation(millis(floor_ms)).window(window))
            }
            PolicyTemplate::PhiWithPause => {
                let pause = Duration::from_millis(parameter.ceil() as u64);
                (parameter.ceil(), Policy::phi(USUAL_PHI_THRESHOLD).acceptable_pause(pause))
            }
        };
        // An adaptive policy uses the timeout only until the first ack.
        let timeout_ms = match family.template {
            PolicyTemplate::Fixed => interval_ms + parameter as u64,
            PolicyTemplate::Phi { .. }
            | PolicyTemplate::PhiWithPause
            | PolicyTemplate::Chen { .. } => (4 * interval_ms).max(1000),
        };
        let candidate = Candidate {
            policy,
            timeout_ms,
            multiple: family.multiple,
            pause_guard: false,
            worst_outages: true,
        };
        Evaluation { parameter, candidate, tuning: self.replay(&candidate, false) }
    }

    /// Values of the parameter over its whole range, ascending in equal ratios.
    fn parameter_steps(&self, family: Family) -> impl Iterator<Item = f64> {
        let interval_ms = (self.interval_ms * u64::from(family.multiple)) as f64;
        let (low, high) = match family.template {
            PolicyTemplate::Phi { .. } => (1.0, 1000.0),
            PolicyTemplate::Fixed | PolicyTemplate::PhiWithPause | PolicyTemplate::Chen { .. } => {
                ((interval_ms / 100.0).max(1.0), (20.0 * interval_ms).clamp(60_000.0, 36_000_000.0))
            }
        };
        (0..=PARAMETER_STEPS)
            .map(move |step| low * (high / low).powf(f64::from(step) / f64::from(PARAMETER_STEPS)))
    }

    /// Raises the parameter until no mistake is left, then bisects where the budget is first met.
    fn curve(&self, family: Family) -> Curve {
        let mut points = Vec::new();
        for parameter in self.parameter_steps(family) {
            points.push(self.evaluate(family, parameter));
            if points.last().is_some_and(|point| point.tuning.mistakes == 0) {
                break;
            }
        }
        let failing = points.iter().rposition(|point| !self.within_budget(&point.tuning));
        let mut tuned = points.get(failing.map_or(0, |index| index + 1)).copied();
        if let Some((mut low, high)) =
            failing.map(|index| points[index].parameter).zip(tuned.as_mut())
        {
            for _ in 0..REFINEMENTS {
                let middle = self.evaluate(family, (low + high.parameter) / 2.0);
                if middle.parameter >= high.parameter {
                    break;
                }
                if self.within_budget(&middle.tuning) {
                    *high = middle
                } else {
                    low = middle.parameter
                }
                points.push(middle);
            }
        }
        points.sort_by(|a, b| a.parameter.total_cmp(&b.parameter));
        Curve { family, points, tuned }
    }

    /// The curve whose tuned setting is fastest. A simpler policy, which comes earlier, keeps its
    /// place unless it is beaten by over a percent.
    pub(crate) fn fastest<'c>(&self, curves: impl Iterator<Item = &'c Curve>) -> Option<&'c Curve> {
        let tuned: Vec<_> = curves.filter_map(|curve| Some((curve, curve.tuned?.tuning))).collect();
        let any_in_time = tuned.iter().any(|(_, quality)| self.fast_enough(quality));
        let eligible =
            tuned.into_iter().filter(|(_, quality)| self.fast_enough(quality) || !any_in_time);
        let mut best = None;
        for (curve, quality) in eligible {
            let mean_ms = self.mean_detection_ms(&quality);
            if best.is_none_or(|(_, best_ms)| mean_ms < 0.99 * best_ms) {
                best = Some((curve, mean_ms));
            }
        }
        best.map(|(curve, _)| curve)
    }

    /// Phi's threshold has a ceiling and can fail at all of its settings; a timeout is the
    /// fallback.
    pub(crate) fn choose(&self, curves: &[Curve]) -> Option<Choice> {
        let fixed = || curves.iter().filter(|curve| curve.policy() == PolicyKind::Fixed);
        self.validate(self.fastest(curves.iter())?)
            .or_else(|| self.validate(self.fastest(fixed())?))
    }

    /// The lowest setting, no lower than the tuned one, that holds on the second half.
    fn validate(&self, curve: &Curve) -> Option<Choice> {
        let tuned = curve.tuned?.parameter;
        let top = self.parameter_steps(curve.family).last()?;
        let factors = [1.0, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75].into_iter();
        let factors = factors.chain((2..40).map(|step| 2f64.powf(f64::from(step) / 2.0)));
        let mut parameters: Vec<_> = factors.map(|factor| (tuned * factor).min(top)).collect();
        parameters.dedup();
        let test = |parameter| {
            let point = self.evaluate(curve.family, parameter);
            Choice { point, validation: self.replay(&point.candidate, true) }
        };
        parameters
            .into_iter()
            .rev()
            .map(test)
            .take_while(|choice| self.within_budget(&choice.validation))
            .last()
    }

    /// Whether its worst detection time is within the limit on both halves.
    pub(crate) fn in_time(&self, choice: &Choice) -> bool {
        self.fast_enough(&choice.point.tuning) && self.fast_enough(&choice.validation)
    }
}
