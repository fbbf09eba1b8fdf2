//! Reads the results of `sweep`, `compare` or `jitter` into one shape.

use crate::jitter;
use crate::model::median_interval::CentredLatencies;
use crate::model::quantile_interval::BlockedSamples;
use crate::sweep::cells::{self, Cell, SweepGrid};
use crate::trial::judge::outcome::Trial;
use kvnode::internal::base::cli::{Result, usage};
use std::collections::BTreeSet;
use std::path::Path;

/// The command that made a folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ResultKind {
    Sweep,
    Compare,
    Jitter,
}

impl ResultKind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Sweep => "sweep",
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
    /// False deaths, missed faults and early verdicts.
    pub wrong: usize,
    pub attempts: usize,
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
    let results = match jitter::store::read(folder).or_else(usage)? {
        Some(stored) => of_jitter(stored),
        None => of_trials(folder),
    };
    let attempts = results.groups.iter().flat_map(|group| &group.cells).map(|cell| cell.attempts);
    if attempts.sum::<usize>() == 0 {
        return usage(format!(
            "{} holds no valid results of sweep, compare or jitter",
            folder.display()
        ));
    }
    Ok(results)
}

fn of_trials(folder: &Path) -> StoredResults {
    let kind =
        if folder.join("compare.csv").exists() { ResultKind::Compare } else { ResultKind::Sweep };
    let mut notes = Vec::new();
    let grids = cells::read(&[folder.into()], &mut notes);
    let group = |grid: &SweepGrid| {
        // A variant's setup starts with its name.
        let variant = grid.setup.split_once(": ").filter(|_| kind == ResultKind::Compare);
        StoredGroup {
            name: variant.map_or(&*grid.label, |(name, _)| name).into(),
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

fn of_cell(cell: &Cell, trials: &[Trial], kind: ResultKind) -> StoredCell {
    // A sweep's trials run side by side, which makes its microseconds unfit to compare.
    let overshoot = (kind == ResultKind::Compare).then(|| StoredLateness {
        name: "overshoot",
        samples_us: trials.iter().map(|trial| Vec::from_iter(trial.overshoot_us())).collect(),
        resolution_us: trials.iter().map(Trial::resolution_us).fold(1.0, f64::max),
    });
    StoredCell {
        name: format!("interval {}, timeout {}", cell.timing.interval_ms, cell.timing.timeout_ms),
        latencies: Some(cell.centred.clone()),
        lateness: overshoot.into_iter().collect(),
        wrong: cell.counts.wrong(),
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
                wrong: cell.early() + cell.lost(),
                attempts: cell.late_us.all.count(),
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
