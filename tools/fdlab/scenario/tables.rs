//! A scenario's tables, for people and for programs.

use super::cells::{ScenarioCell, medians};
use crate::render::table::{DataTable, TableValue, figures, row};
use crate::study::columns;
use fdlab_model::number::interval;
use fdlab_rig::scenario::result::TrialResult;
use fdlab_rig::scenario::settings::SettingGrid;

pub(super) fn summary(cells: &[ScenarioCell]) -> DataTable {
    let row = |cell: &ScenarioCell| {
        let counts = cell.counts();
        let times =
            medians(cell).map(|it| row![it.map(|it| it.value), figures(it.and_then(interval))]);
        let rest = row![
            cell.resolution_ms(),
            counts.valid() - counts.wrong(),
            counts.wrong(),
            counts.invalid
        ];
        [row![&cell.name], times.concat(), rest].concat()
    };
    let headings = [
        "Fault",
        "First knows (ms)",
        "95% interval",
        "All know (ms)",
        "95% interval",
        "Resolution (ms)",
        "Right",
        "Wrong",
        "Invalid",
    ];
    DataTable::new(&headings, cells.iter().map(row))
}

pub(super) fn aftermath(cells: &[ScenarioCell]) -> DataTable {
    let row = |cell: &ScenarioCell| row![&cell.name, cell.wrong_verdicts(), cell.recovery_ms()];
    DataTable::new(&["Fault", "Wrong verdicts", "Recovery (ms)"], cells.iter().map(row))
}

/// The columns, and after them one for each setting. Its prefix keeps it apart from ours.
fn with_settings<'a>(
    grid: &SettingGrid,
    columns: &[&str],
    rows: impl Iterator<Item = (Vec<TableValue>, &'a [TrialResult])>,
) -> DataTable {
    let keys = || grid.0.keys();
    let plain = |key: &String| format!("set_{}", key.replace(|c: char| !c.is_alphanumeric(), "_"));
    let headers: Vec<_> = columns
        .iter()
        .map(|&name| name.into())
        .chain(keys().map(plain))
        .chain(columns::COLUMNS.map(Into::into))
        .collect();
    let row = |(mut values, trials): (Vec<TableValue>, &[TrialResult])| {
        values.extend(keys().map(|key| trials[0].settings.get(key).into()));
        values.extend(columns::values(trials.iter().map(|trial| &trial.start)));
        values
    };
    DataTable::new(&headers, rows.map(row))
}

/// `cells.csv`.
pub(super) fn cell_table(grid: &SettingGrid, cells: &[ScenarioCell]) -> DataTable {
    let columns = [
        "fault",
        "median_detection_ms",
        "median_low_95_ms",
        "median_high_95_ms",
        "median_all_know_ms",
        "all_know_low_95_ms",
        "all_know_high_95_ms",
        "p90_detection_ms",
        "resolution_ms",
        "detected",
        "survived",
        "false_positive",
        "undetected",
        "invalid",
        "wrong_verdicts",
        "median_recovery_ms",
        "unrecovered",
    ];
    let rows = cells.iter().map(|cell| {
        let counts = cell.counts();
        let times = medians(cell).map(|it| {
            row![it.map(|it| it.value), it.and_then(|it| it.low), it.and_then(|it| it.high)]
        });
        let rest = row![
            cell.times_ms(TrialResult::first_ms).quantile(0.9),
            cell.resolution_ms(),
            counts.detected,
            counts.survived,
            counts.false_positive,
            counts.undetected,
            counts.invalid,
            cell.wrong_verdicts(),
            cell.recovery_ms(),
            cell.unrecovered()
        ];
        ([row![cell.trials[0].fault.to_string()], times.concat(), rest].concat(), cell.trials)
    });
    with_settings(grid, &columns, rows)
}

/// `trials.csv`.
pub(super) fn trial_table(grid: &SettingGrid, cells: &[ScenarioCell]) -> DataTable {
    let columns = [
        "run_id",
        "fault",
        "outcome",
        "detection_latency_ms",
        "all_know_ms",
        "resolution_ms",
        "kill_phase",
        "victim",
        "observers",
        "noticed",
        "reason",
        "setup",
        "folder",
        "wrong_verdicts",
        "recovery_ms",
        "switch_late_ms",
    ];
    let trials = cells.iter().flat_map(|cell| cell.trials.iter().map(move |trial| (cell, trial)));
    let rows = trials.map(|(cell, trial)| {
        let values = row![
            &trial.run_id,
            trial.fault.to_string(),
            trial.outcome.name(),
            trial.first_ms(),
            trial.all_ms(),
            trial.resolution_ms,
            trial.phase,
            &trial.victim,
            trial.knew_ms.len(),
            trial.knew_ms.values().flatten().count(),
            trial.reason.as_ref(),
            &cell.setup.name,
            trial.folder.display().to_string(),
            trial.count_wrong_verdicts(),
            trial.recovery_ms(),
            trial.switch_late_ms,
        ];
        (values, std::slice::from_ref(trial))
    });
    with_settings(grid, &columns, rows)
}
