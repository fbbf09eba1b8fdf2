//! Pools trials into cells, one grid for each set of conditions.

use super::command::PRESET;
use crate::study::columns;
use crate::study::store::Study;
use fdlab_model::estimate::Estimate;
use fdlab_model::judge::evidence::InjectedFault;
use fdlab_model::judge::trial::{Trial, describe_causes};
use fdlab_model::judge::{discover, rules};
use fdlab_model::median_interval::CentredLatencies;
use fdlab_model::outcome::OutcomeCounts;
use fdlab_model::setup::{RunStart, Setup, join};
use fdlab_model::stats::Sorted;
use fdlab_model::student::USUAL_RISK;
use kvnode_values::millis::Millis;
use kvnode_values::timing::Timing;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

/// Trials that were made under the same conditions, pooled by interval and timeout.
#[derive(Debug)]
pub struct SweepGrid {
    /// Tells it from every other grid of the same report.
    pub label: String,
    /// The label without the build.
    pub setup: String,
    /// Just enough to tell it from the others.
    pub short_name: String,
    /// In the order of the cells.
    pub trials: Vec<Trial>,
    /// In order of timeout, then interval.
    pub cells: Vec<Cell>,
}

/// The trials of a grid that share one interval and timeout.
#[derive(Debug, Default)]
pub struct Cell {
    pub timing: Timing,
    /// Of the detected trials.
    pub latency_ms: Sorted,
    pub centred: CentredLatencies,
    pub counts: OutcomeCounts,
    pub model_ms: Option<f64>,
    pub causes: Option<String>,
}

impl Cell {
    /// How many heartbeats fit in the timeout.
    pub(crate) fn missed(&self) -> f64 {
        self.timing.timeout_ms.to_f64() / self.timing.interval_ms.to_f64()
    }

    /// The median latency, with its 95% interval.
    pub(crate) fn median(&self) -> Option<Estimate> {
        self.centred.median(USUAL_RISK)
    }

    /// The share of the valid trials that had a false death.
    pub(crate) fn false_share(&self) -> Option<f64> {
        let valid = self.counts.valid();
        (valid > 0).then(|| self.counts.false_positive as f64 / valid as f64)
    }
}

pub fn read(roots: &[PathBuf], notes: &mut Vec<String>) -> Vec<SweepGrid> {
    group(read_trials(roots, false, notes))
}

/// Reads every run under the roots, once each.
pub(crate) fn read_trials(
    roots: &[PathBuf],
    keep_samples: bool,
    notes: &mut Vec<String>,
) -> Vec<Trial> {
    let mut trials = Vec::new();
    let mut seen = HashSet::new();
    for folder in discover::find(roots, notes) {
        for mut trial in rules::read(&folder, keep_samples, notes) {
            let start = &mut trial.evidence.injector.start;
            if start.build.is_none() && start.setup.is_some() {
                // Runs of the first release record no build, but their sweep has that of `--node_bin`.
                let sweep = Study::read(&PRESET, &folder.path.join("../..")).ok().flatten();
                start.build = sweep.and_then(|it| Some(it.settings["program"].as_str()?.into()));
            }
            // Without an id, only the monotonic stamp is fine enough to prove that two runs are
            // one.
            let named = !trial.evidence.run_id.is_empty();
            let stamp = |InjectedFault { at, .. }| at.mono_us.or(named.then_some(at.wall_ms));
            let stamp = trial.evidence.injector.fault.and_then(stamp).map(f64::to_bits);
            let identity = (
                trial.run_id.clone(),
                stamp,
                format!("{:?}", (trial.outcome, trial.latency)),
                labels(&trial),
            );
            if stamp.is_none() || seen.insert(identity) {
                trials.push(trial);
            } else {
                notes.push(format!(
                    "{}: skipped: a copy of run {}",
                    folder.path.display(),
                    trial.run_id
                ));
            }
        }
    }
    trials
}

/// A trial's conditions in words, from each of its two logs that states them.
#[derive(PartialEq, Eq, Hash)]
struct SetupLabels {
    /// What the injector arranged.
    injector: Option<String>,
    /// What the detector said of itself.
    node: Option<String>,
}

fn labels(trial: &Trial) -> SetupLabels {
    let node = trial.settings().zip(trial.timing);
    let start = &trial.evidence.injector.start;
    let wait = start.wait_ms.map(|ms| format!("wait {ms} ms"));
    let injector = start.setup.as_ref().map(|setup| join([Some(setup.describe()), wait]));
    let foreign_fault =
        (trial.fault() != Default::default()).then(|| format!("fault {}", trial.fault()));
    SetupLabels {
        injector: injector.or(foreign_fault),
        node: node.map(|(settings, timing)| settings.label(timing)),
    }
}

/// In the order of their study, and otherwise the grid with the most trials first.
pub(crate) fn group(trials: Vec<Trial>) -> Vec<SweepGrid> {
    let labelled: Vec<_> = trials.into_iter().map(|trial| (labels(&trial), trial)).collect();
    // A node that never started could not describe itself; it takes the label of
    // another trial with the same injector setup.
    let mut node_label_of = HashMap::new();
    for (SetupLabels { injector, node }, _) in &labelled {
        if let Some((injector, node)) = injector.clone().zip(node.clone()) {
            node_label_of.entry(injector).or_insert(node);
        }
    }
    let mut groups: BTreeMap<String, BTreeMap<Option<String>, Vec<Trial>>> = BTreeMap::new();
    for (SetupLabels { injector, node }, trial) in labelled {
        let node = node
            .or_else(|| node_label_of.get(injector.as_ref()?).cloned())
            .filter(|text| !text.is_empty());
        let label = match (injector, node) {
            (Some(injector), Some(node)) => format!("{injector} ({node})"),
            (one, other) => one.or(other).unwrap_or("settings not recorded".into()),
        };
        let build = trial.evidence.injector.start.short_build();
        groups.entry(label).or_default().entry(build).or_default().push(trial);
    }
    let mut grids = Vec::new();
    for (setup, builds) in groups {
        let has_several = builds.len() > 1;
        for (build, trials) in builds {
            let build = has_several
                .then(|| format!("build {}", build.as_deref().unwrap_or("not recorded")));
            grids.push(SweepGrid::new(join([Some(setup.clone()), build]), setup.clone(), trials));
        }
    }
    grids.sort_by_key(|grid| (grid.start().setup_number, std::cmp::Reverse(grid.trials.len())));
    let names = columns::short_names(&grids.iter().map(SweepGrid::facts).collect::<Vec<_>>());
    grids.iter_mut().zip(names).for_each(|(grid, name)| grid.short_name = name);
    grids
}

/// The order of a grid's cells and trials.
fn timeout_then_interval(timing: Timing) -> impl Ord {
    (timing.timeout_ms, timing.interval_ms)
}

impl SweepGrid {
    fn new(label: String, setup: String, mut trials: Vec<Trial>) -> Self {
        let place = |trial: &Trial| trial.timing.map(timeout_then_interval);
        trials.sort_by(|a, b| (place(a), &a.run_id).cmp(&(place(b), &b.run_id)));
        let cell = |same: &[Trial]| {
            let timing = same[0].timing?;
            let described = same.iter().find(|trial| trial.settings().is_some());
            let detected: Vec<_> = same.iter().filter_map(Trial::phased_latency).collect();
            let remotes = same.iter().filter_map(|trial| trial.evidence.injector.remote());
            let clock_errors_ms: Sorted = remotes.map(|it| it.clock_error_us / 1000.0).collect();
            Some(Cell {
                timing,
                latency_ms: detected.iter().map(|trial| trial.latency_ms).collect(),
                centred: CentredLatencies::new(&detected, timing.interval_ms.to_f64())
                    .with_shared_error(clock_errors_ms.median().unwrap_or(0.0)),
                counts: Trial::counts(same),
                model_ms: described.unwrap_or(&same[0]).model_ms(),
                causes: describe_causes(same),
            })
        };
        let cells = trials.chunk_by(|a, b| a.timing == b.timing).filter_map(cell).collect();
        Self { label, setup, short_name: String::new(), trials, cells }
    }

    pub(crate) fn start(&self) -> &RunStart {
        &self.trials[0].evidence.injector.start
    }

    /// What the injector arranged, as far as the logs say.
    pub(crate) fn arranged(&self) -> Setup {
        let unknown = || Setup { fault: self.trials[0].fault(), ..Default::default() };
        self.start().setup.clone().unwrap_or_else(unknown)
    }

    /// For `columns::short_names`.
    pub(crate) fn facts(&self) -> Vec<String> {
        let described = self.trials.iter().find_map(|trial| labels(trial).node).unwrap_or_default();
        let build =
            format!("build {}", self.start().short_build().as_deref().unwrap_or("not recorded"));
        [columns::facts(&self.arranged()), vec![described, build, self.label.clone()]].concat()
    }

    pub(crate) fn fault_lasts(&self) -> bool {
        self.trials.iter().all(|trial| trial.fault().lasts())
    }

    pub(crate) fn uses_crash_evidence(&self) -> bool {
        self.trials
            .iter()
            .filter_map(Trial::settings)
            .any(|settings| settings.uses_crash_evidence())
    }

    pub(crate) fn intervals(&self) -> Vec<Millis> {
        self.cells
            .iter()
            .map(|cell| cell.timing.interval_ms)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    pub(crate) fn timeouts(&self) -> Vec<Millis> {
        self.cells
            .iter()
            .map(|cell| cell.timing.timeout_ms)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    pub(crate) fn cell(&self, timing: Timing) -> Option<&Cell> {
        let found = self.cells.binary_search_by_key(&timeout_then_interval(timing), |cell| {
            timeout_then_interval(cell.timing)
        });
        found.ok().map(|at| &self.cells[at])
    }

    pub(crate) fn trials_of(&self, cell: &Cell) -> &[Trial] {
        let place = |trial: &Trial| trial.timing.map(timeout_then_interval);
        let own = Some(timeout_then_interval(cell.timing));
        let first = self.trials.partition_point(|trial| place(trial) < own);
        &self.trials[first..self.trials.partition_point(|trial| place(trial) <= own)]
    }

    pub fn of_trials(&self, figure: impl Fn(&Trial) -> Option<f64>) -> Sorted {
        self.trials.iter().filter_map(figure).collect()
    }

    /// Measured latency minus the model, for each detected trial.
    pub fn residuals_ms(&self) -> Sorted {
        self.of_trials(|trial| Some(trial.latency?.best_ms() - trial.model_ms()?))
    }
}
