//! The files and the report of a scenario.

use super::cells::{MEASURES, ScenarioCell, medians};
use super::results::ScenarioResults;
use super::{tables, trade_off};
use crate::render::chart::{Chart, ErrorBar, Series, linear};
use crate::render::figure::Figure;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use fdlab_model::estimate::Estimate;
use fdlab_model::number::{counted, duration};
use fdlab_model::outcome::Outcome;
use fdlab_model::setup::join;
use fdlab_rig::scenario::result::TrialResult;
use fdlab_rig::scenario::settings::{SettingGrid, as_number};
use kvnode_support::cli::Result;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// A probe is too slow if its resolution is this share of the median, and over a few milliseconds.
const COARSE_SHARE: f64 = 0.2;
const COARSE_MS: f64 = 5.0;
/// Writes the CSV files, fills the page, and returns the figures for programs.
pub(super) fn write(
    results: &ScenarioResults,
    page: &mut ReportPage,
    out: &OutDir,
) -> Result<Value> {
    let grid = &results.grid;
    let cells: Vec<_> = results.setups.iter().flat_map(|setup| results.cells_of(setup)).collect();
    cells.iter().for_each(|cell| page.finding(finding(cell) + &aftermath(cell)));
    trade_off::write(grid, &cells, page);
    for setup in &results.setups {
        let trials = counted(setup.cells.iter().map(Vec::len).sum::<usize>(), "trial");
        let machine = setup.cells[0][0].start.machine.clone().unwrap_or_default();
        page.text(format!("{}. {trials} on {machine}.", results.describe(setup)));
    }
    cells.iter().flat_map(warnings).for_each(|text| page.warning(text));
    page.table("medians", tables::summary(&cells));
    page.aside(
        "Times run from the fault until a probe showed the news. Each is late by at most the resolution, \
         which the intervals allow for. Only trials in which every observer noticed have times.",
    );
    page.table("aftermath", tables::aftermath(&cells));
    if let Some(figure) = against_setting(grid, &cells) {
        page.plot("settings", figure);
    }
    if cells.iter().flat_map(|cell| cell.trials).any(|trial| trial.first_ms().is_some()) {
        page.plot("times", spread(grid, &cells));
    }
    let table = tables::cell_table(grid, &cells);
    out.write("cells.csv", &table.csv())?;
    out.write("trials.csv", &tables::trial_table(grid, &cells).csv())?;
    let trials: usize = cells.iter().map(|cell| cell.trials.len()).sum();
    Ok(json!({ "trials": trials, "cells": table.json() }))
}

fn finding(cell: &ScenarioCell) -> String {
    let counts = cell.counts();
    let trials = counted(counts.valid(), "trial");
    let name = &cell.name;
    match medians(cell) {
        _ if counts.valid() == 0 => format!("For {name}, no trial is valid."),
        _ if !cell.trials[0].fault.lasts() => {
            format!("For {name}, the victim survived {} of {trials}.", counts.survived)
        }
        [Some(first), Some(all)] => format!(
            "For {name}, all observers noticed in {} of {trials}. At the median the first knows after {}, \
             and all after {}.",
            counts.detected,
            duration(first.value),
            duration(all.value)
        ),
        _ => format!("For {name}, all observers noticed in none of {trials}."),
    }
}

/// What follows a cell's finding.
fn aftermath(cell: &ScenarioCell) -> String {
    let wrong = cell.wrong_verdicts().map(|count| match count {
        0 => " They made no wrong verdict.".into(),
        _ => format!(" They made {} about healthy processes.", counted(count, "wrong verdict")),
    });
    let recovery = cell.recovery_ms().map(|ms| format!(" Recovery took {}.", duration(ms)));
    wrong.into_iter().chain(recovery).collect()
}

fn warnings(cell: &ScenarioCell) -> Vec<String> {
    let counts = cell.counts();
    let early =
        cell.trials.iter().filter(|trial| trial.earliest_ms().is_some_and(|ms| ms < 0.0)).count();
    let coarse = cell.resolution_ms().zip(cell.times_ms(TrialResult::first_ms).median());
    let coarse = coarse.filter(|&(step_ms, ms)| step_ms > COARSE_MS.max(COARSE_SHARE * ms));
    let missed = cell.trials.iter().find(|trial| trial.outcome == Outcome::Undetected);
    let seen = missed.and_then(|trial| trial.last_seen.as_deref()).unwrap_or("it came too late");
    let warnings = [
        cell.trials.iter().find_map(|trial| trial.reason.as_ref())
            .map(|reason| format!("{} invalid, such as: {reason}", counts.invalid)),
        (early > 0).then(|| {
            format!(
                "in {} the detection probe fired before the fault. Its answer may change by itself, or the \
                 system may not have settled; narrow it with pick or contains, or wait for more in ready",
                counted(early, "trial")
            )
        }),
        (counts.undetected > 0).then(|| {
            format!(
                "in {} some observer never noticed; at one, {seen}. Check the detection probe against the logs under runs/, \
                 and wait_ms; a program may also hold its output back unless it is run under stdbuf -oL",
                counted(counts.undetected, "trial")
            )
        }),
        (cell.unrecovered() > 0).then(|| {
            format!("in {} some observer had not recovered within wait_ms", counted(cell.unrecovered(), "trial"))
        }),
        coarse.map(|(step_ms, _)| {
            format!("the probe resolves only {}; lower its every_ms, or use a log", duration(step_ms))
        }),
    ];
    warnings.into_iter().flatten().map(|text| format!("{}: {text}", cell.name)).collect()
}

/// `None` unless a swept setting has numbers for its values.
fn against_setting(grid: &SettingGrid, cells: &[ScenarioCell]) -> Option<Figure> {
    let key = grid.swept_number()?;
    let mut all: BTreeMap<String, Series> = BTreeMap::new();
    for cell in cells {
        let value = cell.trials[0].settings.get(key)?;
        let x = as_number(value)?;
        let rest = cell.name_without(key);
        for (measure, median) in MEASURES.iter().zip(medians(cell)) {
            let Some(Estimate { value, low, high }) = median else { continue };
            let name = format!("{rest}, {}", measure.name);
            let series = all.entry(name.clone()).or_insert(Series { name, ..Default::default() });
            series.markers.push((x, value));
            series.markers.sort_by(|a, b| a.0.total_cmp(&b.0));
            series.line.clone_from(&series.markers);
            series.bars.extend(low.zip(high).map(|(low, high)| ErrorBar { x, low, high }));
        }
    }
    let chart = Chart {
        title: "Median time until the observers know",
        subtitle: &subtitle(cells),
        x: linear(key),
        y: linear("Time after the fault (ms)"),
        series: all.into_values().collect(),
        model: "",
        notes: &["Bars are 95% intervals"],
    };
    (!chart.series.is_empty()).then(|| chart.figure())
}

fn spread(grid: &SettingGrid, cells: &[ScenarioCell]) -> Figure {
    let series = |cell: &ScenarioCell| {
        let times_ms = cell.times_ms(TrialResult::all_ms);
        // A legend has no room for the settings' names.
        let values = grid.swept().filter_map(|key| cell.trials[0].settings.get(key));
        let leading = [cell.setup.short_name.clone(), cell.trials[0].fault.to_string()];
        let name = join(leading.into_iter().chain(values.cloned()).map(Some));
        (times_ms.count() > 0).then(|| Series::distribution(name, &times_ms, 0.0))
    };
    Chart {
        title: "Time until all observers know",
        subtitle: &subtitle(cells),
        x: linear("Time after the fault (ms)"),
        y: linear("Trials at or below (%)"),
        series: cells.iter().filter_map(series).collect(),
        model: "",
        notes: &[],
    }
    .figure()
}

fn subtitle(cells: &[ScenarioCell]) -> String {
    let names: BTreeSet<_> = cells.iter().map(|cell| Some(cell.setup.name.clone())).collect();
    join(names)
}
