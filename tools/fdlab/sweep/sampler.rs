//! Takes one trial of a pair.

use crate::study::execute::RESUME;
use crate::study::plan::{Coordinates, PlannedRun};
use crate::study::{Progress, Sampler};
use fdlab_model::judge::trial::Trial;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::{TrialPlan, TrialSettings};
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Result, failed};
use kvnode_support::thread::lock;
use kvnode_values::timing::Timing;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// A sweep ends if so many trials of a setup, and then one more, fail to start before any does start.
const GIVE_UP_AFTER: usize = 4;

pub(super) fn all_invalid(reason: &str) -> String {
    format!("every trial is invalid: {reason}. Once that is mended, use a new --out")
}

pub(super) fn timing_at(point: &Coordinates) -> Timing {
    let ms = |axis: &str| point.get(axis).and_then(|text| text.parse().ok()).unwrap_or_default();
    Timing { interval_ms: ms("intervals"), timeout_ms: ms("timeouts") }
}

/// Fails if the machine has run out of something, since further trials would be spoiled too.
pub(crate) fn take_trial(
    settings: &TrialSettings,
    run: &PlannedRun,
    timing: Timing,
) -> Result<Trial> {
    let (run_id, folder) = (run.id.clone(), run.folder.clone());
    let plan = TrialPlan { run_id, folder, timing, phase: run.round.phase, seed: run.seed };
    let trial = injector::run(settings, &plan)?;
    match injector::machine_failure(&trial) {
        Some(reason) => failed(format!("{reason}. {RESUME}")),
        None => Ok(trial),
    }
}

/// The sampler of `sweep`.
pub(super) struct SweepSampler {
    pub settings: TrialSettings,
    /// For each setup, its trials whose nodes did not start; `None` once any did.
    pub never_started: Mutex<BTreeMap<usize, Option<usize>>>,
}

impl Sampler for SweepSampler {
    fn sample(&self, subject: &Subject, run: &PlannedRun, jobs: usize) -> Result<Progress> {
        let settings = TrialSettings { subject: subject.clone(), jobs, ..self.settings };
        let trial = take_trial(&settings, run, timing_at(&run.point))?;
        let mut never_started = lock(&self.never_started);
        match (injector::start_failure(&trial), never_started.entry(run.setup).or_insert(Some(0))) {
            (Some(reason), Some(GIVE_UP_AFTER..)) if !subject.setup.variant.is_empty() => {
                let name = &subject.setup.variant;
                return Ok(Progress::GivenUp(format!("--variant {name} is given up: {reason}")));
            }
            (Some(reason), Some(GIVE_UP_AFTER..)) => return failed(all_invalid(reason)),
            (Some(_), Some(count)) => *count += 1,
            (_, count) => *count = None,
        }
        Ok(Progress::GoesOn)
    }
}
