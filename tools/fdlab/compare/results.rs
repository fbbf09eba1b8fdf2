//! The trials of one comparison or several.

use super::report::Comparison;
use super::sampler::{FLOOR_FILE, TICKS_FILE};
use crate::contrast::contender::Contender;
use crate::contrast::tick_phase::TicksInStep;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::study::figures::{Group, Lateness};
use crate::study::pool::pool;
use crate::study::sources::Sources;
use crate::study::{Report, Results, StoredRun, columns};
use crate::sweep::cells::{self, SweepGrid};
use crate::sweep::results::{self, cell_figures, latest_builds, stored_run};
use fdlab_model::judge::trial::Trial;
use fdlab_model::number::counted;
use fdlab_model::setup::Setup;
use fdlab_model::text_file::TextFile;
use kvnode_support::cli::Result;
use serde::de::DeserializeOwned;

/// The results of `compare`.
pub(super) struct CompareResults {
    trials: Vec<Trial>,
    /// The names of the variants that ratios are taken against.
    baselines: Vec<String>,
}

fn beside<T: DeserializeOwned>(trial: &Trial, name: &str) -> Option<T> {
    TextFile::open(&trial.folder.join(name)).and_then(TextFile::json).ok()
}

/// A setup without its variant.
fn surroundings(trial: &Trial) -> Setup {
    let setup = trial.evidence.injector.start.setup.clone().unwrap_or_default();
    Setup { variant: String::new(), implementation: String::new(), ..setup }
}

impl CompareResults {
    pub(super) fn read(sources: &Sources, notes: &mut Vec<String>) -> Self {
        let mut trials = results::read(sources, true, notes);
        for trial in &mut trials {
            let start = &mut trial.evidence.injector.start;
            // Release 0.1 had a variant's name only before its command, and its number in the run's id.
            if let Some(setup) = start.setup.as_mut().filter(|setup| setup.variant.is_empty()) {
                setup.variant = setup.implementation.split(": ").next().unwrap_or_default().into();
                let number = trial.run_id.rsplit('_').nth(1).and_then(|text| text.parse().ok());
                start.setup_number = number.unwrap_or(0);
            }
        }
        let listed =
            sources.studies.iter().filter_map(|study| study.settings["baselines"].as_array());
        let baselines = listed.flatten().filter_map(|name| Some(name.as_str()?.into())).collect();
        Self { trials, baselines }
    }
}

/// Each variant against its baseline in the same surroundings. With one variant, those are compared.
fn contenders<'a>(setups: &'a [Vec<Trial>], baselines: &[String]) -> Vec<Contender<'a>> {
    let facts = |trials: &Vec<Trial>| {
        let start = &trials[0].evidence.injector.start;
        let timing = trials[0].given_timing().unwrap_or_default();
        let mut facts = columns::facts(&start.setup.clone().unwrap_or_default());
        // The variant before the label.
        facts.swap(0, 1);
        facts.push(format!("interval {} ms, timeout {} ms", timing.interval_ms, timing.timeout_ms));
        facts.push(format!("build {}", start.short_build().unwrap_or_default()));
        facts
    };
    let facts: Vec<_> = setups.iter().map(facts).collect();
    let names =
        if setups.len() == 1 { vec![facts[0][0].clone()] } else { columns::short_names(&facts) };
    let named = || setups.iter().zip(&names).zip(&facts);
    let has_variants = facts.iter().any(|other| other[0] != facts[0][0]);
    let groups = pool(named(), |((trials, _), _)| {
        has_variants.then(|| {
            (surroundings(&trials[0]).describe(), trials[0].given_timing().map(|it| it.run_id(0)))
        })
    });
    let mut all = Vec::new();
    for group in groups {
        let mut baseline = all.len();
        for ((trials, name), facts) in group {
            if has_variants && baselines.contains(&facts[0]) {
                baseline = all.len();
            }
            let in_step = trials.iter().find_map(|trial| beside::<TicksInStep>(trial, TICKS_FILE));
            all.push(Contender { name: name.clone(), baseline, trials, ticks_in_step: in_step });
        }
    }
    all
}

impl Results for CompareResults {
    fn runs(&self) -> Vec<StoredRun<'_>> {
        self.trials.iter().map(stored_run).collect()
    }

    fn report(self: Box<Self>, page: &mut ReportPage, out: &OutDir) -> Result<Report> {
        let Self { mut trials, baselines } = *self;
        trials.sort_by_key(|trial| trial.evidence.injector.start.setup_number);
        let floor_us = trials.iter().filter_map(|trial| beside::<Vec<f64>>(trial, FLOOR_FILE));
        let floor_us = floor_us.flatten().collect();
        let setups = pool(trials, |trial| {
            let start = &trial.evidence.injector.start;
            let timing = trial.given_timing().map(|timing| timing.run_id(0));
            (start.setup.as_ref().map(Setup::describe), start.build.clone(), timing)
        });
        let conditions = pool(&setups, |trials| describe_conditions(&trials[0], ""));
        let describe = |same: &Vec<&Vec<Trial>>| {
            let fewest = same.iter().map(|trials| trials.len()).min().unwrap_or(0);
            let or_more =
                if same.iter().all(|trials| trials.len() == fewest) { "" } else { " or more" };
            describe_conditions(&same[0][0], &format!("{}{or_more} each", counted(fewest, "trial")))
        };
        let conditions: Vec<_> = conditions.iter().map(describe).collect();
        let variants = contenders(&setups, &baselines);
        let failed = variants.iter().find(|variant| variant.counts().valid() == 0);
        let failure = failed.map(|variant| format!("every trial of {} is invalid", variant.name));
        let json = Comparison { conditions: conditions.join("; "), variants, floor_us }
            .write(page, out)?;
        Ok(Report { json, failure })
    }

    fn figures(self: Box<Self>, notes: &mut Vec<String>) -> Vec<Group> {
        let grids = latest_builds(cells::group(self.trials), notes);
        let is_plain = grids
            .iter()
            .all(|grid| surroundings(&grid.trials[0]) == surroundings(&grids[0].trials[0]));
        let group = |grid: &SweepGrid| {
            let cell = |cell| {
                let trials = grid.trials_of(cell);
                let mut figures = cell_figures(cell);
                figures.lateness.push(Lateness {
                    name: "overshoot",
                    samples_us: trials
                        .iter()
                        .map(|trial| Vec::from_iter(trial.overshoot_us()))
                        .collect(),
                    resolution_us: Trial::resolution_us(trials),
                });
                figures
            };
            let name = if is_plain { grid.arranged().variant } else { grid.short_name.clone() };
            Group { name, setup: grid.setup.clone(), cells: grid.cells.iter().map(cell).collect() }
        };
        grids.iter().map(group).collect()
    }
}

fn describe_conditions(trial: &Trial, count: &str) -> String {
    let timing = trial.given_timing().unwrap_or_default();
    let implementation =
        format!("Interval {} ms, timeout {} ms, {count}", timing.interval_ms, timing.timeout_ms,);
    let machine = trial.evidence.injector.start.machine.clone().unwrap_or_default();
    format!("{}, on {machine}", Setup { implementation, ..surroundings(trial) }.describe())
}
