//! Takes one block of samples.

use super::results::{BLOCK_FILE, StoredBlock};
use crate::render::out_dir::OutDir;
use crate::study::plan::PlannedRun;
use crate::study::surroundings::Surroundings;
use crate::study::{Progress, Sampler, interrupt};
use fdlab_rig::jitter::block::{BlockPlan, BlockSettings, Method, find_method};
use fdlab_rig::subject::Subject;
use kvnode_support::cli::Result;
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// The sampler of `jitter`.
pub(super) struct JitterSampler {
    pub settings: BlockSettings,
    /// For each variant, how it can be measured, or why it cannot.
    pub methods: Mutex<BTreeMap<String, std::result::Result<Method, String>>>,
}

impl JitterSampler {
    fn method(&self, subject: &Subject) -> std::result::Result<Method, String> {
        let name = &subject.setup.variant;
        let find = || {
            find_method(self.settings, &subject.launcher, &mut Rng::from_entropy())
                .map_err(|why| format!("--variant {name} is skipped: {why}"))
        };
        lock(&self.methods).entry(name.clone()).or_insert_with(find).clone()
    }
}

impl Sampler for JitterSampler {
    fn prepare(&self, subject: &Subject) -> Result<Progress> {
        Ok(self.method(subject).map_or_else(Progress::GivenUp, |_| Progress::GoesOn))
    }

    fn sample(&self, subject: &Subject, run: &PlannedRun, jobs: usize) -> Result<Progress> {
        let (settings, launcher) = (self.settings, &subject.launcher);
        let measured = self.method(subject).and_then(|method| {
            let plan = BlockPlan { settings, launcher, method, samples: run.round.size };
            plan.measure(&mut Rng::new(run.seed)).map_err(|why| why.to_string())
        });
        match measured {
            // The report has been working beside it.
            Ok(_) if interrupt::is_interrupted() => {}
            Ok(block) => {
                let start = subject.run_start(run.seed, jobs);
                let stored = StoredBlock { start, settings, block, folder: Default::default() };
                OutDir::create(&run.folder)?.write(BLOCK_FILE, &format!("{}\n", json!(stored)))?;
            }
            Err(why) => {
                let (name, under) = (&subject.setup.variant, Surroundings::of(&subject.setup));
                return Ok(Progress::GivenUp(format!("{name} ({under}) lacks samples: {why}")));
            }
        }
        Ok(Progress::GoesOn)
    }
}
