//! Reads the results of `sweep`, `scenario`, `compare` or `jitter` into one shape.

use crate::jitter;
use crate::scenario;
use crate::scenario::cells::MEASURES;
use crate::scenario::store::ScenarioManifest;
use crate::sweep::cells::{self, Cell, SweepGrid};
use crate::sweep::manifest;
use fdlab_model::judge::outcome::{OutcomeCounts, Trial};
use fdlab_model::median_interval::CentredLatencies;
use fdlab_model::quantile_interval::BlockedSamples;
use kvnode_support::cli::{Result, usage};
use kvnode_support::terminal::warn;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::Path;

/// The command that made a folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ResultKind {
    Sweep,
    Scenario,
    Compare,
    Jitter,
}

impl ResultKind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Sweep => "sweep",
            Self::Scenario => "scenario",
            Self::Compare => "compare",
            Self::Jitter => "jitter",
        }
    }
}

/// What a folder holds.
pub(super) struct StoredResults {
    pub kind: ResultKind,
    pub groups: Vec<StoredGroup>,
    pub machines: BTreeSet<String>,
    /// What could not be read.
    pub notes: Vec<String>,
}

/// A sweep's setup, or a variant.
pub(super) struct StoredGroup {
    pub name: String,
    /// How it was run, in words.
    pub setup: String,
    pub cells: Vec<StoredCell>,
}

/// A group at one interval and timeout, or under one class and load.
pub(super) struct StoredCell {
    pub name: String,
    pub latencies: Option<CentredLatencies>,
    pub lateness: Vec<StoredLateness>,
    /// False deaths, missed faults and early verdicts; `None` if another cell counts them.
    pub wrong: Option<usize>,
    pub attempts: usize,
}

impl StoredCell {
    pub(super) fn has_latency(&self) -> bool {
        self.latencies.as_ref().is_some_and(|latencies| !latencies.is_empty())
    }
}

/// Samples of how late something was.
pub(super) struct StoredLateness {
    pub name: &'static str,
    pub samples_us: BlockedSamples,
    pub resolution_us: f64,
}

/// Whatever goes wrong here is a usage error, since exit code 1 means a regression.
pub(super) fn read(folder: &Path) -> Result<StoredResults> {
    if let Err(error) = std::fs::read_dir(folder) {
        return usage(format!("cannot read the folder {}: {error}", folder.display()));
    }
    let scenario = ScenarioManifest::read(folder).or_else(usage)?;
    let results = match (scenario, jitter::store::read(folder).or_else(usage)?) {
        (Some(manifest), _) => of_scenario(&manifest, folder),
        (_, Some(stored)) => of_jitter(stored),
        _ => of_trials(folder),
    };
    let attempts = results.groups.iter().flat_map(|group| &group.cells).map(|cell| cell.attempts);
    if attempts.sum::<usize>() == 0 {
        results.notes.iter().for_each(warn);
        return usage(format!(
            "{} holds no valid results of sweep, scenario, compare or jitter. It must hold the runs themselves, at \
             any depth, and not only their report",
            folder.display()
        ));
    }
    Ok(results)
}

fn describe_missing(folder: &Path, valid: usize, planned: usize) -> Option<String> {
    (valid < planned).then(|| {
        format!(
            "{}: {} of its {planned} trials are invalid or not done, which can hide or fake a change",
            folder.display(),
            planned - valid
        )
    })
}

fn of_scenario(manifest: &ScenarioManifest, folder: &Path) -> StoredResults {
    let plan = &manifest.plan;
    let mut notes = Vec::new();
    let results = manifest.results(folder, &mut notes);
    let mut cells = Vec::new();
    let mut valid = 0;
    for cell in scenario::cells::pool(&results, &plan.settings) {
        let counts = cell.counts();
        valid += counts.valid();
        for (index, measure) in MEASURES.iter().enumerate() {
            cells.push(StoredCell {
                name: format!("{}, {}", cell.name, measure.name),
                latencies: Some(cell.latencies(measure.time)),
                lateness: vec![],
                // Both times are of the same trials, whose outcomes must count once.
                wrong: (index == 0).then_some(counts.wrong()),
                attempts: counts.valid(),
            });
        }
    }
    notes.extend(describe_missing(folder, valid, plan.count()));
    StoredResults {
        kind: ResultKind::Scenario,
        groups: vec![StoredGroup { name: plan.name.clone(), setup: plan.describe(), cells }],
        machines: [manifest.machine.to_string()].into(),
        notes,
    }
}

fn of_trials(folder: &Path) -> StoredResults {
    let kind =
        if folder.join("compare.csv").exists() { ResultKind::Compare } else { ResultKind::Sweep };
    let mut notes = Vec::new();
    let mut trials = cells::read_trials(&[folder.into()], &mut notes);
    if kind == ResultKind::Sweep {
        // A node that runs another timeout than it was given has changed, and is in the same cell.
        trials.iter_mut().for_each(|trial| trial.timing = trial.given_timing().or(trial.timing));
    }
    let mut grids = cells::group(trials);
    let valid: usize = grids.iter().map(|grid| OutcomeCounts::of(&grid.trials).valid()).sum();
    let begun: usize = grids.iter().map(|grid| grid.trials.len()).sum();
    let planned = manifest::planned_trials(folder).unwrap_or(0).max(begun);
    notes.extend(describe_missing(folder, valid, planned));
    keep_latest_builds(&mut grids, folder, &mut notes);
    let group = |grid: &SweepGrid| {
        // A variant's setup starts with its name.
        let variant = grid.setup.split_once(": ").filter(|_| kind == ResultKind::Compare);
        StoredGroup {
            name: variant.map_or(&*grid.setup, |(name, _)| name).into(),
            setup: grid.setup.clone(),
            cells: grid
                .cells
                .iter()
                .map(|cell| of_cell(cell, grid.trials_of(cell), kind))
                .collect(),
        }
    };
    let trials = grids.iter().flat_map(|grid| &grid.trials);
    let machines = trials
        .filter_map(|trial| Some(trial.evidence.injector.start.machine.as_ref()?.to_string()));
    StoredResults {
        kind,
        groups: grids.iter().map(group).collect(),
        machines: machines.collect(),
        notes,
    }
}

/// Leaves one grid for each setup.
fn keep_latest_builds(grids: &mut Vec<SweepGrid>, folder: &Path, notes: &mut Vec<String>) {
    let last_fault_ms = |grid: &SweepGrid| {
        let faults = grid.trials.iter().filter_map(|trial| trial.evidence.injector.fault);
        faults.map(|fault| fault.at.wall_ms as u64).max()
    };
    grids.sort_by_key(|grid| Reverse(last_fault_ms(grid)));
    let mut setups = BTreeSet::new();
    grids.retain(|grid| {
        let is_latest = setups.insert(grid.setup.clone());
        if !is_latest {
            let label = &grid.label;
            notes.push(format!("{}: left out for a later build: {label}", folder.display()));
        }
        is_latest
    });
    grids.sort_by(|a, b| a.setup.cmp(&b.setup));
}

fn of_cell(cell: &Cell, trials: &[Trial], kind: ResultKind) -> StoredCell {
    // A sweep's trials run side by side, which makes its microseconds unfit to compare.
    let overshoot = (kind == ResultKind::Compare).then(|| StoredLateness {
        name: "overshoot",
        samples_us: trials.iter().map(|trial| Vec::from_iter(trial.overshoot_us())).collect(),
        resolution_us: Trial::resolution_us(trials),
    });
    StoredCell {
        name: format!("interval {}, timeout {}", cell.timing.interval_ms, cell.timing.timeout_ms),
        latencies: Some(cell.centred.clone()),
        lateness: overshoot.into_iter().collect(),
        wrong: Some(cell.counts.wrong()),
        attempts: cell.counts.valid(),
    }
}

fn of_jitter(stored: jitter::store::StoredBlocks) -> StoredResults {
    let settings = &stored.settings;
    let group = |variant: &String| {
        let name = variant.split_once('=').map_or(&**variant, |(name, _)| name);
        let cell = |condition| {
            let cell = jitter::summary::CellSummary::of(name, condition, &stored.blocks)?;
            Some(StoredCell {
                name: cell.condition.label(),
                latencies: None,
                // One process's wrong verdicts come in bursts, so only blocks are independent.
                wrong: Some(cell.wrong_blocks()),
                attempts: cell.late_us.blocks().len(),
                lateness: vec![
                    StoredLateness {
                        name: "lateness",
                        resolution_us: cell.resolution_us(),
                        samples_us: cell.late_us,
                    },
                    StoredLateness {
                        name: "time to the line",
                        resolution_us: 1.0,
                        samples_us: cell.line_us,
                    },
                ],
            })
        };
        let timing = settings.timing;
        StoredGroup {
            name: name.into(),
            setup: format!(
                "{variant}, interval {} ms, timeout {} ms, {} clients",
                timing.interval_ms, timing.timeout_ms, settings.clients
            ),
            cells: settings.conditions().into_iter().filter_map(cell).collect(),
        }
    };
    StoredResults {
        kind: ResultKind::Jitter,
        groups: settings.variants.iter().map(group).collect(),
        machines: [settings.machine.to_string()].into(),
        notes: stored.skipped.clone(),
    }
}
