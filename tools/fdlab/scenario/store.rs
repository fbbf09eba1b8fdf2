//! A folder of a scenario's results: `scenario-run.json`, and a `result.json` for each trial.

use crate::render::out_dir::OutDir;
use crate::study::resume;
use fdlab_model::fault::Fault;
use fdlab_model::setup::Machine;
use fdlab_model::text_file::TextFile;
use fdlab_rig::inject::plan::stratified_phase;
use fdlab_rig::scenario::file::Scenario;
use fdlab_rig::scenario::result::TrialResult;
use fdlab_rig::scenario::settings::SettingGrid;
use kvnode_support::cli::{Context, Result, failed};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::{Path, PathBuf};

const MANIFEST: &str = "scenario-run.json";
const RESULT: &str = "result.json";
const RUNS: &str = "runs";
const FORMAT: u32 = 1;
pub(super) const MAX_TRIALS: usize = 100_000;

/// Everything that must match for a run to go on in the same folder.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScenarioPlan {
    pub name: String,
    pub scenario: Scenario,
    pub settings: SettingGrid,
    pub faults: Vec<Fault>,
    pub trials: usize,
    /// A fingerprint of the programs.
    pub program: String,
}

/// The contents of `scenario-run.json`.
#[derive(Serialize, Deserialize)]
pub(crate) struct ScenarioManifest {
    format: u32,
    version: String,
    pub seed: u64,
    pub machine: Machine,
    pub plan: ScenarioPlan,
}

impl ScenarioPlan {
    pub(crate) fn count(&self) -> usize {
        self.settings.count().saturating_mul(self.faults.len()).saturating_mul(self.trials)
    }

    /// Cell by cell.
    pub(super) fn trials(&self) -> Vec<TrialResult> {
        let mut all = Vec::new();
        for &fault in &self.faults {
            for settings in self.settings.combinations() {
                let cell = all.len() / self.trials + 1;
                all.extend((0..self.trials).map(|index| TrialResult {
                    run_id: format!("{}_{cell}_{}", fault.name(), index + 1),
                    fault,
                    settings: settings.clone(),
                    phase: stratified_phase(index, self.trials),
                    ..Default::default()
                }));
            }
        }
        all
    }
}

impl ScenarioManifest {
    pub(super) fn new(plan: ScenarioPlan, seed: u64, machine: Machine) -> Self {
        Self { format: FORMAT, version: env!("CARGO_PKG_VERSION").into(), seed, machine, plan }
    }

    /// `None` if the folder holds no scenario's results.
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(MANIFEST);
        if !path.exists() {
            return Ok(None);
        }
        let stored: serde_json::Value = resume::read_manifest(&path)?;
        if stored["format"].as_u64().is_some_and(|format| format > FORMAT.into()) {
            return resume::too_new(&path, stored["version"].as_str().unwrap_or("unknown"));
        }
        let manifest =
            Self::deserialize(stored).context(format!("{} is damaged", path.display()))?;
        if !(1..=MAX_TRIALS).contains(&manifest.plan.count()) {
            return failed(format!(
                "{} is damaged: it plans no trial, or too many",
                path.display()
            ));
        }
        Ok(Some(manifest))
    }

    /// Stores this manifest, or returns the one already there if it has the same plan.
    pub(super) fn store_or_match(self, out: &OutDir) -> Result<Self> {
        let Some(stored) = Self::read(out.path())? else {
            OutDir::create_fresh(out.path(), RUNS)?;
            return out.write(MANIFEST, &format!("{:#}\n", json!(self))).map(|_| self);
        };
        let [mut was, mut now] = [&stored, &self].map(|manifest| json!(manifest.plan));
        if was["scenario"] != now["scenario"] {
            was["scenario"] = "another file".into();
            now["scenario"] = "this one".into();
        }
        match resume::differences(&was, &now) {
            None => Ok(stored),
            Some(differences) => failed(format!(
                "{} holds results with other settings ({differences}); choose another --out",
                out.path().display()
            )),
        }
    }

    /// The trials that are done, in the order of the plan.
    pub(crate) fn results(&self, folder: &Path, notes: &mut Vec<String>) -> Vec<TrialResult> {
        let read = |planned: TrialResult| {
            let path =
                Some(self::folder(&planned, folder).join(RESULT)).filter(|path| path.exists())?;
            let skip = |error: &_| notes.push(format!("{}: skipped: {error}", path.display()));
            TextFile::open(&path).and_then(TextFile::json).inspect_err(skip).ok()
        };
        self.plan.trials().into_iter().filter_map(read).collect()
    }
}

pub(super) fn folder(result: &TrialResult, out: &Path) -> PathBuf {
    out.join(RUNS).join(&result.run_id)
}

pub(super) fn store(result: &TrialResult, folder: &OutDir) -> Result<()> {
    folder.write(RESULT, &format!("{:#}\n", json!(result))).map(drop)
}
