//! The trials in some folders, whoever made them.

use super::cells::{self, Cell, SweepGrid};
use super::sampler::all_invalid;
use super::{report, tables};
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::study::figures::{CellFigures, Group};
use crate::study::sources::Sources;
use crate::study::{Report, Results, StoredRun};
use fdlab_model::judge::trial::Trial;
use fdlab_rig::inject::injector;
use kvnode_support::cli::Result;
use serde_json::json;
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// The results of `sweep`, and logs that belong to no study.
pub(super) struct SweepResults(pub Vec<Trial>);

pub(crate) fn read(sources: &Sources, keep_samples: bool, notes: &mut Vec<String>) -> Vec<Trial> {
    if !sources.is_interrupted {
        let mut trials = cells::read_trials(&sources.roots, keep_samples, notes);
        // One that was cut short, or that another shard is making, counts as not done yet.
        let is_of_a_study =
            |trial: &Trial| sources.studies.iter().any(|it| trial.folder.starts_with(&it.folder));
        let is_cut_short =
            |trial: &Trial| trial.evidence.injector.end.is_none() && trial.why_invalid().is_some();
        trials.retain(|trial| !(is_cut_short(trial) && is_of_a_study(trial)));
        return trials;
    }
    // The logs of the trials under way are half written.
    let mut trials = cells::read_trials(&sources.roots, keep_samples, &mut Vec::new());
    trials.retain(|trial| trial.evidence.injector.end.is_some());
    trials
}

pub(crate) fn stored_run(trial: &Trial) -> StoredRun<'_> {
    let injector = &trial.evidence.injector;
    StoredRun {
        folder: &trial.folder,
        start: &injector.start,
        is_valid: trial.why_invalid().is_none(),
        is_final: injector.end.is_some() && injector::machine_failure(trial).is_none(),
    }
}

impl Results for SweepResults {
    fn runs(&self) -> Vec<StoredRun<'_>> {
        self.0.iter().map(stored_run).collect()
    }

    fn report(self: Box<Self>, page: &mut ReportPage, out: &OutDir) -> Result<Report> {
        let count = self.0.len();
        let reasons: Option<Vec<_>> = self.0.iter().map(Trial::why_invalid).collect();
        let failure = reasons.and_then(|reasons| Some(all_invalid(reasons.first()?)));
        let grids = cells::group(self.0);
        report::write(&grids, page, out)?;
        let json = json!({ "trials": count, "cells": tables::by_timeout(&grids).json() });
        Ok(Report { json, failure })
    }

    fn figures(mut self: Box<Self>, notes: &mut Vec<String>) -> Vec<Group> {
        // A node that runs another timeout than it was given has changed, and is in the same cell.
        self.0.iter_mut().for_each(|trial| trial.timing = trial.given_timing().or(trial.timing));
        let group = |grid: SweepGrid| Group {
            name: grid.setup.clone(),
            // Its trials run side by side, which makes its microseconds unfit to compare with another's.
            cells: grid.cells.iter().map(cell_figures).collect(),
            setup: grid.setup,
        };
        latest_builds(cells::group(self.0), notes).into_iter().map(group).collect()
    }
}

pub(crate) fn cell_figures(cell: &Cell) -> CellFigures {
    CellFigures {
        name: format!("interval {}, timeout {}", cell.timing.interval_ms, cell.timing.timeout_ms),
        latencies: Some(cell.centred.clone()),
        lateness: vec![],
        wrong: Some(cell.counts.wrong()),
        attempts: cell.counts.valid(),
    }
}

/// Leaves one grid for each setup.
pub(crate) fn latest_builds(mut grids: Vec<SweepGrid>, notes: &mut Vec<String>) -> Vec<SweepGrid> {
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
            notes.push(format!("left out for a later build: {label}"));
        }
        is_latest
    });
    grids.sort_by(|a, b| a.setup.cmp(&b.setup));
    grids
}
