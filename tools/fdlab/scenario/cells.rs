//! The figures of one cell of a scenario.

use super::results::SetupTrials;
use fdlab_model::estimate::Estimate;
use fdlab_model::median_interval::{CentredLatencies, PhasedLatency};
use fdlab_model::outcome::OutcomeCounts;
use fdlab_model::stats::Sorted;
use fdlab_model::student::USUAL_RISK;
use fdlab_rig::scenario::result::TrialResult;

/// One time of a trial, if it has one.
pub(super) type TimeOf = fn(&TrialResult) -> Option<f64>;

/// One of the two times that a trial yields.
pub(super) struct Measure {
    pub name: &'static str,
    pub time: TimeOf,
}

pub(super) const MEASURES: [Measure; 2] = [
    Measure { name: "first knows", time: TrialResult::first_ms },
    Measure { name: "all know", time: TrialResult::all_ms },
];

/// Of each of the `MEASURES`.
pub(super) fn medians(cell: &ScenarioCell) -> [Option<Estimate>; 2] {
    MEASURES.map(|measure| cell.latencies(measure.time).median(USUAL_RISK))
}

/// The trials of one fault with one set of settings. There is at least one.
pub(super) struct ScenarioCell<'a> {
    /// The fault, and the settings that are swept.
    pub point: String,
    /// The same, after the setup if there are several.
    pub name: String,
    pub setup: &'a SetupTrials,
    pub trials: &'a [TrialResult],
}

impl ScenarioCell<'_> {
    /// The name that it shares with the cells that differ only in this setting.
    pub(super) fn name_without(&self, key: &str) -> String {
        let value = self.trials[0].settings.get(key).map_or("", String::as_str);
        self.name.replacen(&format!(", {key} {value}"), "", 1)
    }

    pub(super) fn counts(&self) -> OutcomeCounts {
        OutcomeCounts::of(self.trials.iter().map(|trial| trial.outcome))
    }

    pub(super) fn times_ms(&self, time: TimeOf) -> Sorted {
        self.trials.iter().filter_map(time).collect()
    }

    pub(super) fn resolution_ms(&self) -> Option<f64> {
        self.times_ms(|trial| trial.first_ms().and(trial.resolution_ms)).median()
    }

    /// Over all its valid trials; `None` if the scenario can show none.
    pub(super) fn wrong_verdicts(&self) -> Option<usize> {
        self.trials.iter().filter_map(TrialResult::count_wrong_verdicts).reduce(|a, b| a + b)
    }

    /// The median, over the trials in which all recovered.
    pub(super) fn recovery_ms(&self) -> Option<f64> {
        self.times_ms(TrialResult::recovery_ms).median()
    }

    /// The valid trials in which some observer never took the victim back.
    pub(super) fn unrecovered(&self) -> usize {
        let valid = self.trials.iter().filter(|trial| trial.reason.is_none());
        valid.filter(|trial| trial.recovered_ms.values().any(Option::is_none)).count()
    }

    /// A foreign system does not show its phase, so none is allowed for.
    pub(super) fn latencies(&self, time: TimeOf) -> CentredLatencies {
        let unphased = |latency_ms| PhasedLatency { latency_ms, phase: None };
        let trials: Vec<_> = self.trials.iter().filter_map(time).map(unphased).collect();
        CentredLatencies::new(&trials, 0.0).with_shared_error(self.resolution_ms().unwrap_or(0.0))
    }
}
