//! Pools a scenario's trials by fault and settings.

use fdlab_model::estimate::Estimate;
use fdlab_model::judge::outcome::OutcomeCounts;
use fdlab_model::median_interval::{CentredLatencies, PhasedLatency};
use fdlab_model::stats::Sorted;
use fdlab_model::student::USUAL_RISK;
use fdlab_rig::scenario::result::{ScenarioOutcome, TrialResult};
use fdlab_rig::scenario::settings::SettingGrid;

/// One time of a trial, if it has one.
pub(crate) type TimeOf = fn(&TrialResult) -> Option<f64>;

/// One of the two times that a trial yields.
pub(crate) struct Measure {
    pub name: &'static str,
    pub time: TimeOf,
}

pub(crate) const MEASURES: [Measure; 2] = [
    Measure { name: "first knows", time: TrialResult::first_ms },
    Measure { name: "all know", time: TrialResult::all_ms },
];

/// Of each of the `MEASURES`.
pub(super) fn medians(cell: &ScenarioCell) -> [Option<Estimate>; 2] {
    MEASURES.map(|measure| cell.latencies(measure.time).median(USUAL_RISK))
}

/// The trials of one fault with one set of settings. There is at least one.
pub(crate) struct ScenarioCell<'a> {
    /// The fault, and the settings that are swept.
    pub name: String,
    pub trials: &'a [TrialResult],
}

/// The results must be in the order of their plan.
pub(crate) fn pool<'a>(results: &'a [TrialResult], grid: &SettingGrid) -> Vec<ScenarioCell<'a>> {
    let cell = |trials: &'a [TrialResult]| {
        let value = |key: &String| Some(format!(", {key} {}", trials[0].settings.get(key)?));
        let values: String = grid.swept().filter_map(value).collect();
        ScenarioCell { name: format!("{}{values}", trials[0].fault), trials }
    };
    results.chunk_by(|a, b| a.fault == b.fault && a.settings == b.settings).map(cell).collect()
}

impl ScenarioCell<'_> {
    pub(crate) fn counts(&self) -> OutcomeCounts {
        let count = |outcome| self.trials.iter().filter(|trial| trial.outcome == outcome).count();
        OutcomeCounts {
            detected: count(ScenarioOutcome::Detected),
            survived: count(ScenarioOutcome::Survived),
            false_positive: count(ScenarioOutcome::FalsePositive),
            undetected: count(ScenarioOutcome::Undetected),
            invalid: count(ScenarioOutcome::Invalid),
        }
    }

    pub(super) fn times_ms(&self, time: TimeOf) -> Sorted {
        self.trials.iter().filter_map(time).collect()
    }

    pub(super) fn resolution_ms(&self) -> Option<f64> {
        self.times_ms(|trial| trial.first_ms().and(trial.resolution_ms)).median()
    }

    /// A foreign system does not show its phase, so none is allowed for.
    pub(crate) fn latencies(&self, time: TimeOf) -> CentredLatencies {
        let unphased = |latency_ms| PhasedLatency { latency_ms, phase: None };
        let trials: Vec<_> = self.trials.iter().filter_map(time).map(unphased).collect();
        CentredLatencies::new(&trials, 0.0).with_shared_error(self.resolution_ms().unwrap_or(0.0))
    }
}
