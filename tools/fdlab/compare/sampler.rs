//! Takes one trial of a comparison, and what goes beside it.

use crate::contrast::tick_phase::{EXTRA_TIMEOUTS_MS, SteadyOvershoot, overshoots_us};
use crate::render::out_dir::OutDir;
use crate::study::plan::PlannedRun;
use crate::study::{FollowUp, Progress, Sampler};
use crate::sweep::sampler::take_trial;
use fdlab_model::judge::discover::RunFolder;
use fdlab_model::judge::rules;
use fdlab_model::judge::trial::Trial;
use fdlab_rig::floor;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::{TrialPlan, TrialSettings};
use fdlab_rig::launch::scratch::scratch;
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Result, failed};
use kvnode_support::os::clock;
use kvnode_values::millis::ms;
use kvnode_values::timing::Timing;
use serde_json::json;

/// In the folder of each trial of the first variant: how late some bare sleeps woke just after it.
pub(super) const FLOOR_FILE: &str = "floor.json";
/// In the folder of a setup's first trial, if its overshoot was steady: what other timeouts showed.
pub(super) const TICKS_FILE: &str = "ticks_in_step.json";
const FLOOR_SAMPLES: usize = 5;
/// The checker's own.
const FLOOR_PERIOD_US: u64 = 10_000;

/// The sampler of `compare`.
pub(super) struct CompareSampler {
    pub settings: TrialSettings,
    pub timing: Timing,
}

impl CompareSampler {
    fn settings_for(&self, subject: &Subject) -> TrialSettings {
        TrialSettings { subject: subject.clone(), ..self.settings }
    }

    /// A trial that is not kept.
    fn try_out(&self, settings: &TrialSettings, extra_timeout_ms: u64) -> Result<Trial> {
        let scratch = scratch()?;
        let timing =
            Timing { timeout_ms: self.timing.timeout_ms + ms(extra_timeout_ms), ..self.timing };
        let (run_id, folder) = (timing.run_id(clock::wall_ms()), scratch.path().into());
        injector::run(settings, &TrialPlan { run_id, folder, timing, phase: 0.5, seed: 0 })
    }
}

impl Sampler for CompareSampler {
    /// A variant that cannot start is found before anything is stored, so the folder stays free.
    fn prepare(&self, subject: &Subject) -> Result<Progress> {
        let mut settings = TrialSettings { wait_ms: Some(ms(1)), ..self.settings_for(subject) };
        (settings.subject.setup.fault, settings.subject.setup.observe_ms) = Default::default();
        match injector::start_failure(&self.try_out(&settings, 0)?) {
            Some(reason) => failed(format!("--variant {}: {reason}", subject.setup.variant)),
            None => Ok(Progress::GoesOn),
        }
    }

    fn sample(&self, subject: &Subject, run: &PlannedRun, _: usize) -> Result<Progress> {
        take_trial(&self.settings_for(subject), run, self.timing)?;
        if subject.number == 0 {
            let late_us = floor::measure(&subject.launcher.wrap, FLOOR_SAMPLES, FLOOR_PERIOD_US)?;
            OutDir::create(&run.folder)?.write(FLOOR_FILE, &json!(late_us).to_string())?;
        }
        Ok(Progress::GoesOn)
    }

    /// Runs a few more trials if the overshoot is so steady that the ticks may be in step with the pings.
    fn follow_up<'a>(
        &'a self,
        subject: &'a Subject,
        runs: Vec<&'a PlannedRun>,
    ) -> Option<FollowUp<'a>> {
        if runs.iter().any(|run| run.folder.join(TICKS_FILE).exists()) {
            return None;
        }
        let read =
            |run: &&PlannedRun| rules::read(&RunFolder::ours(&run.folder), false, &mut Vec::new());
        let steady = SteadyOvershoot::of(&runs.iter().flat_map(read).collect::<Vec<_>>())?;
        Some(Box::new(move || {
            let settings = self.settings_for(subject);
            let others = EXTRA_TIMEOUTS_MS.iter().map(|&ms| self.try_out(&settings, ms));
            let found = steady.judge(&overshoots_us(&others.collect::<Result<Vec<_>>>()?));
            OutDir::create(&runs[0].folder)?.write(TICKS_FILE, &json!(found).to_string()).map(drop)
        }))
    }
}
