//! Searches for the fastest detector that stays within a budget of mistakes.
//!
//! The first half of the log picks a family and the lowest value of its parameter. The second half
//! then tests that family from its highest value downwards and stops at the first failure, which
//! keeps the confidence of a single test.

use super::clustering::ClusteredCount;
use super::family::{Family, PolicyFamily, PolicyTemplate};
use super::margin::{ClosestCalls, TailMargin};
use super::quality::{Candidate, Quality, Replayed};
use super::recording::{Recording, Transport};
use fdlab_model::poisson;
use fdlab_model::student::USUAL_RISK;
use kvnode_detector::detect::PolicyKind;
use kvnode_support::scoped as threads;
use kvnode_values::millis::Millis;

const MULTIPLES: [u32; 5] = [1, 2, 3, 5, 10];
/// Heartbeats that a half must keep for a longer interval to be judged at all.
const MIN_HEARTBEATS: usize = 10;
const REFINEMENTS: usize = 7;
/// Enough to show whether mistakes come in clusters.
const TELLING_MISTAKES: u64 = 10;

/// Of two policies that are about as fast, the less complex one is advised.
fn complexity(policy: PolicyKind) -> u8 {
    match policy {
        PolicyKind::Fixed => 0,
        PolicyKind::Chen => 1,
        PolicyKind::Phi => 2,
    }
}

/// One value of a family's parameter, the detector that it gives, and how that did on the first
/// half.
#[derive(Clone, Copy, Debug)]
pub struct Evaluation<D = Candidate> {
    parameter: f64,
    pub candidate: D,
    pub tuning: Quality,
}

/// One family's evaluations, from the lowest parameter to the highest.
pub struct Curve<F: Family = PolicyFamily> {
    family: F,
    pub points: Vec<Evaluation<F::Detector>>,
    /// The lowest that met the budget on the first half, as all above it did.
    pub tuned: Option<Evaluation<F::Detector>>,
}

impl Curve {
    pub fn policy(&self) -> PolicyKind {
        self.family.policy()
    }

    /// Its interval, as a multiple of the recorded one.
    pub fn multiple(&self) -> u32 {
        self.family.multiple
    }
}

impl<F: Family> Curve<F> {
    /// At the surest setting that still makes enough mistakes to tell. A setting that made none
    /// would make its own in the same bad spells.
    fn cluster_size(&self) -> f64 {
        let telling = self.points.iter().rfind(|point| point.tuning.mistakes >= TELLING_MISTAKES);
        telling.or(self.points.first()).map_or(1.0, |point| point.tuning.count().cluster_size)
    }
}

/// The advised setting, and how it did on the second half of the log.
#[derive(Clone, Copy, Debug)]
pub struct Choice<D = Candidate> {
    pub point: Evaluation<D>,
    pub validation: Quality,
    /// The mistakes of the second half.
    pub count: ClusteredCount,
    /// The most mistakes an hour that they leave possible.
    pub supported_per_hour: f64,
    pub is_proven: bool,
    /// Over both halves.
    pub worst_detection_ms: f64,
    /// Already in `point`. Only unproven advice has one.
    pub margin: Option<TailMargin>,
}

/// How one family is tested on the second half.
#[derive(Clone, Copy)]
struct Validation<F> {
    family: F,
    cluster_size: f64,
    /// The chance that a setting passes although it breaks the budget.
    risk: f64,
}

/// A recording, all at one interval, and the limits that advice must meet on it.
pub struct AdviceSearch<'a> {
    pub recording: &'a Recording,
    pub interval_ms: Millis,
    pub max_per_hour: f64,
    pub max_detection_ms: Option<f64>,
}

impl AdviceSearch<'_> {
    pub fn heartbeats(&self) -> usize {
        self.recording.heartbeats()
    }

    pub fn is_long_enough(&self) -> bool {
        self.heartbeats() >= 2 * MIN_HEARTBEATS
    }

    /// The shortest log that could prove the budget; only its validating half counts.
    pub fn hours_needed(&self, cluster_size: f64) -> f64 {
        2.0 * cluster_size * poisson::upper(0, USUAL_RISK) / self.max_per_hour
    }

    /// Replays the first half of the heartbeats, or the second.
    fn replay(&self, candidate: &impl Replayed, second_half: bool) -> Quality {
        let mut quality = Quality::default();
        let mut left = self.heartbeats() / 2;
        for segment in &self.recording.segments {
            let split = left.min(segment.arrivals.len());
            left -= split;
            if second_half {
                candidate.replay(segment, &segment.arrivals, split, &mut quality, drop);
            } else {
                candidate.replay(segment, &segment.arrivals[..split], 0, &mut quality, drop);
            }
        }
        quality
    }

    /// Whether the count proves the budget. No mistake at all also passes, since a short log can show
    /// nothing better.
    fn passes(&self, count: ClusteredCount, hours: f64, risk: f64) -> bool {
        let allowed = self.max_per_hour * hours;
        let is_proven = || (count.mistakes as f64) < allowed && count.upper(risk) <= allowed;
        hours > 0.0 && (count.mistakes == 0 || is_proven())
    }

    fn within_budget(&self, tuning: &Quality) -> bool {
        self.passes(tuning.count(), tuning.hours(), USUAL_RISK)
    }

    fn fast_enough(&self, point: &Evaluation) -> bool {
        let worst_ms = point.candidate.max_detection_ms(&point.tuning, self.recording);
        self.max_detection_ms.is_none_or(|ms| worst_ms <= ms)
    }

    pub fn mean_detection_ms(&self, quality: &Quality) -> f64 {
        quality.mean_detection_ms(self.recording)
    }

    pub fn curves(&self) -> Vec<Curve> {
        let mut policies = PolicyKind::ALL;
        policies.sort_by_key(|&policy| complexity(policy));
        let templates = policies
            .into_iter()
            .flat_map(|policy| PolicyTemplate::all_of(policy, self.interval_ms));
        // A trace was never meant to show other intervals, and its short delays could be stepped over.
        let is_log = self.recording.transport == Transport::Tcp;
        let usable = |&multiple: &u32| {
            (is_log || multiple == 1) && self.heartbeats() / 2 / multiple as usize >= MIN_HEARTBEATS
        };
        let multiples: Vec<_> = MULTIPLES.into_iter().filter(usable).collect();
        let templates: Vec<_> = templates.collect();
        let curves_of = |&template: &PolicyTemplate| {
            let family = |&multiple: &u32| PolicyFamily {
                template,
                multiple,
                interval_ms: self.interval_ms * u64::from(multiple),
            };
            let families = multiples.iter().map(family);
            families.map(|family| self.curve(family)).collect::<Vec<_>>()
        };
        // With no threads to be had, it only takes longer.
        let curves = threads::each(&templates, curves_of);
        let curves = curves.unwrap_or_else(|_| templates.iter().map(curves_of).collect());
        curves.into_iter().flatten().collect()
    }

    fn evaluate<F: Family>(
        &self,
        family: F,
        parameter: f64,
        margin: Option<TailMargin>,
    ) -> Evaluation<F::Detector> {
        let parameter = family.round(parameter);
        let candidate = family.detector(parameter, margin);
        Evaluation { parameter, candidate, tuning: self.replay(&candidate, false) }
    }

    /// Raises the parameter until no mistake is left, then bisects where the budget is first met.
    pub(super) fn curve<F: Family>(&self, family: F) -> Curve<F> {
        let mut points = Vec::new();
        for parameter in family.parameter_steps() {
            points.push(self.evaluate(family, parameter, None));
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
                let middle = self.evaluate(family, (low + high.parameter) / 2.0, None);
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
    pub fn fastest<'c>(&self, curves: impl Iterator<Item = &'c Curve>) -> Option<&'c Curve> {
        let tuned: Vec<_> = curves.filter_map(|curve| Some((curve, curve.tuned?))).collect();
        let any_in_time = tuned.iter().any(|(_, point)| self.fast_enough(point));
        let eligible =
            tuned.into_iter().filter(|(_, point)| self.fast_enough(point) || !any_in_time);
        let mut best = None;
        for (curve, point) in eligible {
            let mean_ms = self.mean_detection_ms(&point.tuning);
            if best.is_none_or(|(_, best_ms)| mean_ms < 0.99 * best_ms) {
                best = Some((curve, mean_ms));
            }
        }
        best.map(|(curve, _)| curve)
    }

    /// A family with a ceiling can fail at all of its settings, and any can turn out too slow. Then a
    /// timeout is tested too. The two tests share the risk, so the log must be long enough for half of it.
    pub fn choose(&self, curves: &[Curve]) -> Option<Choice> {
        let shared_risk = USUAL_RISK / 2.0;
        let can_share = |curve: &Curve| {
            let none = ClusteredCount { mistakes: 0, cluster_size: curve.cluster_size() };
            none.upper(shared_risk) <= self.max_per_hour * curve.points[0].tuning.hours()
        };
        let first = self.fastest(
            curves.iter().filter(|curve| !curve.family.has_ceiling() || can_share(curve)),
        )?;
        let may_be_too_slow = self.max_detection_ms.is_some()
            && first.policy() != PolicyKind::Fixed
            && can_share(first);
        if !first.family.has_ceiling() && !may_be_too_slow {
            return self.validate(first, USUAL_RISK);
        }
        let fixed = curves.iter().filter(|curve| curve.policy() == PolicyKind::Fixed);
        let own = self.validate(first, shared_risk);
        if own.as_ref().is_some_and(|choice| self.in_time(choice)) {
            return own;
        }
        let timeout = self.fastest(fixed).and_then(|curve| self.validate(curve, shared_risk));
        own.into_iter()
            .chain(timeout)
            .min_by(|a, b| a.worst_detection_ms.total_cmp(&b.worst_detection_ms))
    }

    /// For a family that is the only one to be tested.
    pub(super) fn choose_on<F: Family>(&self, curve: &Curve<F>) -> Option<Choice<F::Detector>> {
        self.validate(curve, USUAL_RISK)
    }

    /// The lowest setting, no lower than the tuned one, that holds on the second half.
    fn validate<F: Family>(&self, curve: &Curve<F>, risk: f64) -> Option<Choice<F::Detector>> {
        let validation =
            Validation { family: curve.family, cluster_size: curve.cluster_size(), risk };
        let tuned = curve.tuned?.parameter;
        let top = curve.family.parameter_steps().pop()?;
        let factors = [1.0, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75].into_iter();
        let factors = factors.chain((2..42).map(|step| 2f64.powf(f64::from(step) / 2.0)));
        let mut parameters: Vec<_> = factors.map(|factor| (tuned * factor).min(top)).collect();
        parameters.dedup();
        let choice = (parameters.into_iter().rev())
            .map(|parameter| self.test(validation, parameter, None))
            .take_while(|choice| self.passes(choice.count, choice.validation.hours(), risk))
            .last()?;
        if choice.is_proven {
            return Some(choice);
        }
        Some(self.test(validation, choice.point.parameter, Some(self.margin(&choice))))
    }

    fn test<F: Family>(
        &self,
        how: Validation<F>,
        parameter: f64,
        margin: Option<TailMargin>,
    ) -> Choice<F::Detector> {
        let point = self.evaluate(how.family, parameter, margin);
        let validation = self.replay(&point.candidate, true);
        let own = validation.count();
        let count = ClusteredCount { cluster_size: own.cluster_size.max(how.cluster_size), ..own };
        let supported_per_hour = count.upper(how.risk) / validation.hours();
        let worst_ms = |half| point.candidate.max_detection_ms(half, self.recording);
        Choice {
            worst_detection_ms: worst_ms(&point.tuning).max(worst_ms(&validation)),
            point,
            validation,
            count,
            supported_per_hour,
            is_proven: supported_per_hour <= self.max_per_hour,
            margin,
        }
    }

    /// At most doubles the silence that the setting allows.
    fn margin(&self, choice: &Choice<impl Replayed>) -> TailMargin {
        let mut calls = ClosestCalls::default();
        let mut whole = Quality::default();
        for segment in &self.recording.segments {
            choice
                .point
                .candidate
                .replay(segment, &segment.arrivals, 0, &mut whole, |gap| calls.add(gap.spare_ms()));
        }
        calls
            .margin(choice.supported_per_hour / self.max_per_hour, whole.longest_allowed_silence_ms)
    }

    /// Whether its worst detection time is within the limit.
    pub fn in_time<D>(&self, choice: &Choice<D>) -> bool {
        self.max_detection_ms.is_none_or(|ms| choice.worst_detection_ms <= ms)
    }
}
