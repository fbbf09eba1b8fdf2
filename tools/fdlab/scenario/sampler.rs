//! Takes one trial of a scenario.

use super::results::RESULT_FILE;
use crate::render::out_dir::OutDir;
use crate::study::execute::WORK;
use crate::study::plan::{Coordinates, PlannedRun};
use crate::study::{Progress, Sampler, interrupt};
use fdlab_model::fault::Fault;
use fdlab_rig::scenario::conditions::Conditions;
use fdlab_rig::scenario::deployment::Deployment;
use fdlab_rig::scenario::file::Scenario;
use fdlab_rig::scenario::result::TrialResult;
use fdlab_rig::scenario::trial;
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Result, failed};
use kvnode_values::rng::Rng;
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Before a setting's key, in the name of its axis.
pub(super) const SETTING_PREFIX: &str = "set ";

pub(super) fn fault_at(point: &Coordinates) -> Fault {
    point.get("fault").and_then(|text| text.parse().ok()).unwrap_or_default()
}

/// The sampler of `scenario`.
pub(super) struct ScenarioSampler {
    pub scenario: Scenario,
    pub conditions: Conditions,
    /// Some trial has been valid. Until then, an invalid one most likely means a mistake in the file.
    pub is_proven: AtomicBool,
}

impl Sampler for ScenarioSampler {
    fn resume(&self, has_valid_runs: bool) {
        self.is_proven.store(has_valid_runs, SeqCst);
    }

    fn sample(&self, subject: &Subject, run: &PlannedRun, jobs: usize) -> Result<Progress> {
        let setting = |(name, value): (&String, &String)| {
            Some((name.strip_prefix(SETTING_PREFIX)?.into(), value.clone()))
        };
        let mut result = TrialResult {
            run_id: run.id.clone(),
            start: subject.run_start(run.seed, jobs),
            fault: fault_at(&run.point),
            settings: run.point.iter().filter_map(setting).collect(),
            phase: run.round.phase,
            ..Default::default()
        };
        let logs = OutDir::create(&run.folder)?;
        let (scenario, settings) = (self.scenario.clone(), result.settings.clone());
        let deployment = Deployment::new(scenario, settings, &run.folder, &run.folder.join(WORK));
        let tried = deployment.and_then(|mut deployment| {
            deployment.launcher = subject.launcher.clone();
            if self.conditions.need_a_network(&self.scenario, result.fault) {
                deployment.connect(self.conditions.link, run.seed)?;
            }
            trial::run(&deployment, &self.conditions, &mut result, &mut Rng::new(run.seed))
        });
        result.reason = tried.err();
        // After Ctrl-C, its folders may have been removed under it.
        if !interrupt::is_interrupted() {
            logs.write(RESULT_FILE, &format!("{:#}\n", json!(result)))?;
        }
        match result.reason {
            // A switch that fell behind says nothing against the file.
            Some(reason) if !self.is_proven.load(SeqCst) && result.switch_late_ms.is_none() => {
                let logs = run.folder.display();
                let variant = Some(&subject.setup.variant).filter(|name| !name.is_empty());
                let reason =
                    variant.map_or(reason.clone(), |name| format!("--variant {name}: {reason}"));
                return failed(format!(
                    "the first trial is invalid: {reason}. Its logs are in {logs}"
                ));
            }
            Some(_) => {}
            None => self.is_proven.store(true, SeqCst),
        }
        Ok(Progress::GoesOn)
    }
}
