//! The detectors that advice chooses among.
//!
//! A family is a policy and an interval with every setting chosen but one, its parameter: the wait
//! past one interval in milliseconds, phi's threshold, or the pause that phi accepts. A higher
//! parameter is slower and surer.

use super::margin::TailMargin;
use super::quality::{Candidate, Replayed};
use kvnode_detector::detect::{Policy, PolicyKind, Rule};
use kvnode_support::os::clock::MS;
use kvnode_values::millis::{Millis, ms};
use std::time::Duration;

const PARAMETER_STEPS: i32 = 18;
const USUAL_PHI_THRESHOLD: f64 = 8.0;
/// A wait is tried up to this at least, for the sake of a long outage.
const LONG_WAIT_MS: f64 = 1_200_000.0;

/// Detectors that differ only in their parameter.
pub trait Family: Copy {
    type Detector: Replayed;

    /// Values of the parameter over its whole range, ascending in equal ratios.
    fn parameter_steps(self) -> Vec<f64>;

    /// Rounds up to a value that is fit for a setting.
    fn round(self, parameter: f64) -> f64;

    /// The detector with this rounded parameter, and every deadline later by the margin.
    fn detector(self, parameter: f64, margin: Option<TailMargin>) -> Self::Detector;
}

/// From `low` to `high` in `PARAMETER_STEPS` equal ratios, and on in the same way.
fn equal_ratios(low: f64, high: f64) -> impl Iterator<Item = f64> {
    (0..).map(move |step| low * (high / low).powf(f64::from(step) / f64::from(PARAMETER_STEPS)))
}

/// The steps of a parameter that is a time.
pub(super) fn wait_steps(interval_ms: Millis) -> Vec<f64> {
    let interval_ms = interval_ms.to_f64();
    let high = (20.0 * interval_ms).clamp(60_000.0, 36_000_000.0);
    let steps = equal_ratios((interval_ms / 100.0).max(1.0), high);
    steps.take_while(|&ms| ms <= 1.001 * high.max(LONG_WAIT_MS)).collect()
}

/// A policy with every setting chosen but its parameter.
#[derive(Clone, Copy, Debug)]
pub enum PolicyTemplate {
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
    pub(super) fn all_of(policy: PolicyKind, interval_ms: Millis) -> Vec<Self> {
        match policy {
            PolicyKind::Fixed => vec![Self::Fixed],
            PolicyKind::Chen => vec![Self::Chen { window: 200 }, Self::Chen { window: 1000 }],
            PolicyKind::Phi => {
                let usual_ms = Rule::default_min_deviation(interval_ms.nanos()) as f64 / MS as f64;
                let low_ms = (interval_ms.to_f64() / 50.0).max(1.0);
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

/// One of our policies at one interval.
#[derive(Clone, Copy, Debug)]
pub struct PolicyFamily {
    pub template: PolicyTemplate,
    /// Its interval, as a multiple of the recorded one.
    pub multiple: u32,
    pub interval_ms: Millis,
}

impl PolicyFamily {
    pub(super) fn policy(self) -> PolicyKind {
        match self.template {
            PolicyTemplate::Fixed => PolicyKind::Fixed,
            PolicyTemplate::Phi { .. } | PolicyTemplate::PhiWithPause => PolicyKind::Phi,
            PolicyTemplate::Chen { .. } => PolicyKind::Chen,
        }
    }

    /// Phi's threshold stretches a wait only so far. Every other parameter is a time.
    pub(super) fn has_ceiling(self) -> bool {
        matches!(self.template, PolicyTemplate::Phi { .. })
    }
}

impl Family for PolicyFamily {
    type Detector = Candidate;

    fn parameter_steps(self) -> Vec<f64> {
        match self.has_ceiling() {
            true => equal_ratios(1.0, 1000.0).take(PARAMETER_STEPS as usize + 1).collect(),
            false => wait_steps(self.interval_ms),
        }
    }

    fn round(self, parameter: f64) -> f64 {
        if self.has_ceiling() { (parameter * 10.0).ceil() / 10.0 } else { parameter.ceil() }
    }

    fn detector(self, parameter: f64, margin: Option<TailMargin>) -> Candidate {
        let margin = Duration::from_millis(margin.map_or(0, |margin| margin.ms));
        let wait = Duration::from_millis(parameter as u64) + margin;
        let policy = match self.template {
            PolicyTemplate::Fixed => Policy::fixed(),
            PolicyTemplate::Chen { window } => Policy::chen(wait).window(window),
            PolicyTemplate::Phi { floor_ms, window } => Policy::phi(parameter)
                .min_deviation(Duration::from_secs_f64(floor_ms / 1000.0))
                .window(window)
                .acceptable_pause(margin),
            PolicyTemplate::PhiWithPause => Policy::phi(USUAL_PHI_THRESHOLD).acceptable_pause(wait),
        };
        // An adaptive policy uses the timeout only until the first ack.
        let timeout_ms = match self.policy() {
            PolicyKind::Fixed => self.interval_ms + ms(wait.as_millis() as u64),
            PolicyKind::Phi | PolicyKind::Chen => (self.interval_ms * 4).max(ms(1000)),
        };
        Candidate {
            policy,
            timeout_ms,
            multiple: self.multiple,
            pause_guard: false,
            worst_outages: true,
        }
    }
}
