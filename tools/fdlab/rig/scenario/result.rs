//! What one trial of a scenario found.

use super::settings::Settings;
use fdlab_model::fault::Fault;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::collections::BTreeMap;

/// How a trial ended. The names are those of a sweep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScenarioOutcome {
    /// By every observer.
    Detected,
    Survived,
    FalsePositive,
    Undetected,
    #[default]
    Invalid,
}

/// The contents of `result.json`. Before its trial has run, it is the plan for it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TrialResult {
    pub run_id: String,
    pub fault: Fault,
    pub settings: Settings,
    /// Where in the cycle the fault was put, counted from when all were ready.
    pub phase: f64,
    pub victim: String,
    pub outcome: ScenarioOutcome,
    /// Why it is invalid.
    pub reason: Option<String>,
    /// For each observer, how long after the fault it was seen to know.
    pub knew_ms: BTreeMap<String, Option<f64>>,
    /// Each of those is late by at most this.
    pub resolution_ms: Option<f64>,
    /// What the probe last found at an observer that never knew.
    pub last_seen: Option<String>,
}

impl ScenarioOutcome {
    pub(super) fn judge(result: &TrialResult) -> Self {
        match (result.earliest_ms(), result.fault.lasts()) {
            (None, false) => Self::Survived,
            (Some(_), false) | (Some(..0.0), true) => Self::FalsePositive,
            _ if result.knew_ms.values().all(Option::is_some) => Self::Detected,
            _ => Self::Undetected,
        }
    }

    pub fn name(self) -> String {
        json!(self).as_str().unwrap_or_default().into()
    }
}

impl TrialResult {
    pub fn earliest_ms(&self) -> Option<f64> {
        self.knew_ms.values().flatten().copied().reduce(f64::min)
    }

    /// Until the first observer knew, in a detected trial.
    pub fn first_ms(&self) -> Option<f64> {
        self.earliest_ms().filter(|_| self.outcome == ScenarioOutcome::Detected)
    }

    /// Until all knew, likewise.
    pub fn all_ms(&self) -> Option<f64> {
        self.first_ms().and(self.knew_ms.values().flatten().copied().reduce(f64::max))
    }
}
