//! The trials of one study of a scenario or several.

use super::cells::{MEASURES, ScenarioCell};
use super::report;
use super::sampler::SETTING_PREFIX;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::study::figures::{CellFigures, Group};
use crate::study::pool::pool;
use crate::study::sources::Sources;
use crate::study::{Report, Results, StoredRun, columns};
use fdlab_model::outcome::Outcome;
use fdlab_model::setup::{Setup, join};
use fdlab_rig::scenario::conditions::Conditions;
use fdlab_rig::scenario::result::TrialResult;
use fdlab_rig::scenario::settings::SettingGrid;
use kvnode_support::cli::Result;

pub(super) const RESULT_FILE: &str = "result.json";

/// The trials of one scenario file in one setup.
pub(super) struct SetupTrials {
    /// The scenario's.
    pub name: String,
    about: String,
    /// In words.
    conditions: String,
    /// Just enough to tell it from the others; empty if there are none.
    pub short_name: String,
    /// Cell by cell.
    pub cells: Vec<Vec<TrialResult>>,
}

/// The results of `scenario`.
pub(super) struct ScenarioResults {
    pub setups: Vec<SetupTrials>,
    /// Every value that each setting was to take.
    pub grid: SettingGrid,
}

impl ScenarioResults {
    pub(super) fn read(sources: &Sources, notes: &mut Vec<String>) -> Self {
        let mut grid = SettingGrid(Default::default());
        for axis in
            sources.studies.iter().flat_map(|study| &study.plans).flat_map(|plan| &plan.points)
        {
            if let Some(key) = axis.name.strip_prefix(SETTING_PREFIX) {
                let values = grid.0.entry(key.into()).or_default();
                values.extend(
                    axis.values
                        .iter()
                        .filter(|it| !values.contains(it))
                        .cloned()
                        .collect::<Vec<_>>(),
                );
            }
        }
        let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
        let conditions = |settings: &serde_json::Value| {
            let stored = serde_json::from_value::<Conditions>(settings["conditions"].clone());
            stored.unwrap_or_default().describe()
        };
        let mut records = sources.records::<TrialResult>(RESULT_FILE, notes);
        for (study, run, result) in &mut records {
            result.folder.clone_from(&run.folder);
            // Format 1 had these only in the manifest.
            let (start, implementation) = (&mut result.start, text(&study.settings["name"]));
            start.setup.get_or_insert(Setup { implementation, ..Default::default() });
            start.machine.get_or_insert_with(|| study.machine.clone());
        }
        let pools = pool(records, |(study, _, result)| {
            let (file, start) = (
                ["name", "scenario", "program", "conditions"]
                    .map(|key| study.settings[key].to_string()),
                &result.start,
            );
            let variant = start.setup.as_ref().filter(|setup| !setup.variant.is_empty());
            (file, start.setup.as_ref().map(Setup::describe), variant.and(start.build.clone()))
        });
        let facts = pools.iter().enumerate().map(|(number, records)| {
            let (study, _, result) = &records[0];
            let own = columns::facts(&result.start.setup.clone().unwrap_or_default());
            [
                vec![text(&study.settings["name"])],
                own,
                vec![conditions(&study.settings), format!("version {}", number + 1)],
            ]
            .concat()
        });
        let facts: Vec<_> = facts.collect();
        let names =
            if facts.len() == 1 { vec![String::new()] } else { columns::short_names(&facts) };
        let setups = pools.into_iter().zip(names).map(|(records, short_name)| {
            let settings = &records[0].0.settings;
            let results = records.into_iter().map(|(_, _, result)| result);
            SetupTrials {
                name: text(&settings["name"]),
                about: text(&settings["scenario"]["about"]),
                conditions: conditions(settings),
                short_name,
                cells: pool(results, |result| (result.fault.to_string(), result.settings.clone())),
            }
        });
        Self { setups: setups.collect(), grid }
    }

    pub(super) fn cells_of<'a>(&self, setup: &'a SetupTrials) -> Vec<ScenarioCell<'a>> {
        let cell = |trials: &'a Vec<TrialResult>| {
            let value = |key: &String| Some(format!("{key} {}", trials[0].settings.get(key)?));
            let point = join(
                [Some(trials[0].fault.to_string())].into_iter().chain(self.grid.swept().map(value)),
            );
            let name = join([Some(setup.short_name.clone()), Some(point.clone())]);
            ScenarioCell { name, point, setup, trials }
        };
        setup.cells.iter().map(cell).collect()
    }

    /// With the settings that are not swept.
    pub(super) fn describe(
        &self,
        SetupTrials { name, about, conditions, cells, .. }: &SetupTrials,
    ) -> String {
        let first = &cells[0][0];
        let is_fixed = |(key, _): &(&String, _)| self.grid.swept().all(|swept| swept != *key);
        let fixed = first
            .settings
            .iter()
            .filter(is_fixed)
            .map(|(key, value)| Some(format!("{key} {value}")));
        let mut setup = first.start.setup.clone().unwrap_or_default();
        if setup.variant.is_empty() {
            setup.implementation.clear();
        }
        let name = if about.is_empty() { name.clone() } else { format!("{name} ({about})") };
        join(
            [Some(name), Some(setup.describe()), Some(conditions.clone())].into_iter().chain(fixed),
        )
    }
}

impl Results for ScenarioResults {
    fn runs(&self) -> Vec<StoredRun<'_>> {
        let trials = self.setups.iter().flat_map(|setup| &setup.cells).flatten();
        let runs = trials.map(|trial| {
            let is_valid = trial.outcome != Outcome::Invalid;
            StoredRun { folder: &trial.folder, start: &trial.start, is_valid, is_final: is_valid }
        });
        runs.collect()
    }

    fn report(self: Box<Self>, page: &mut ReportPage, out: &OutDir) -> Result<Report> {
        Ok(Report { json: report::write(&self, page, out)?, failure: None })
    }

    fn figures(self: Box<Self>, _: &mut Vec<String>) -> Vec<Group> {
        let group = |setup: &SetupTrials| {
            let mut cells = Vec::new();
            for cell in self.cells_of(setup) {
                let counts = cell.counts();
                cells.extend(MEASURES.iter().enumerate().map(|(index, measure)| CellFigures {
                    name: format!("{}, {}", cell.point, measure.name),
                    latencies: Some(cell.latencies(measure.time)),
                    lateness: vec![],
                    // Both times are of the same trials, whose outcomes must count once.
                    wrong: (index == 0).then_some(counts.wrong()),
                    attempts: counts.valid(),
                }));
            }
            let name = if setup.short_name.is_empty() { &setup.name } else { &setup.short_name };
            Group { name: name.clone(), setup: self.describe(setup), cells }
        };
        self.setups.iter().map(group).collect()
    }
}
