//! What one trial of a scenario found.

use super::settings::Settings;
use fdlab_model::fault::Fault;
use fdlab_model::outcome::Outcome;
use fdlab_model::setup::RunStart;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// What a trial is to do, and once it has run, what it found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TrialResult {
    pub run_id: String,
    #[serde(default)]
    pub start: RunStart,
    #[serde(skip)]
    pub folder: PathBuf,
    pub fault: Fault,
    pub settings: Settings,
    /// Where in the cycle the fault was put, counted from when all were ready.
    pub phase: f64,
    /// With spaces between, if there are several.
    pub victim: String,
    pub outcome: Outcome,
    /// Why it is invalid.
    pub reason: Option<String>,
    /// For each observer and victim, how long after the fault it was seen to know.
    pub knew_ms: BTreeMap<String, Option<f64>>,
    /// Each of those is late by at most this.
    pub resolution_ms: Option<f64>,
    /// What the probe last found at an observer that never knew.
    pub last_seen: Option<String>,
    /// For each of those that knew, how long after the healing it took the victim for alive again.
    #[serde(default)]
    pub recovered_ms: BTreeMap<String, Option<f64>>,
    /// How many each observer made about whom, if any; `None` if the scenario can show none.
    pub wrong_verdicts: Option<BTreeMap<String, usize>>,
    /// The longest that the switch kept a frame past its time.
    pub switch_late_ms: Option<f64>,
}

impl TrialResult {
    pub(super) fn judge(&self) -> Outcome {
        match (self.earliest_ms(), self.fault.lasts()) {
            (None, false) => Outcome::Survived,
            (Some(_), false) | (Some(..0.0), true) => Outcome::FalsePositive,
            _ if self.knew_ms.values().all(Option::is_some) => Outcome::Detected,
            _ => Outcome::Undetected,
        }
    }

    pub fn earliest_ms(&self) -> Option<f64> {
        self.knew_ms.values().flatten().copied().reduce(f64::min)
    }

    /// Until the first observer knew, in a detected trial.
    pub fn first_ms(&self) -> Option<f64> {
        self.earliest_ms().filter(|_| self.outcome == Outcome::Detected)
    }

    /// Until the last had recovered, if all did.
    pub fn recovery_ms(&self) -> Option<f64> {
        let all: Vec<_> = self.recovered_ms.values().copied().collect::<Option<_>>()?;
        all.into_iter().reduce(f64::max).filter(|_| self.outcome != Outcome::Invalid)
    }

    pub fn count_wrong_verdicts(&self) -> Option<usize> {
        let all = self.wrong_verdicts.as_ref().filter(|_| self.outcome != Outcome::Invalid);
        all.map(|all| all.values().sum())
    }

    /// Until all knew, likewise.
    pub fn all_ms(&self) -> Option<f64> {
        self.first_ms().and(self.knew_ms.values().flatten().copied().reduce(f64::max))
    }
}
