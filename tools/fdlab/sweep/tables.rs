//! A sweep's cells as tables: for programs, and for people.

use super::cells::{Cell, SweepGrid};
use crate::render::table::{DataTable, TableValue, figures, row};
use crate::study::columns;
use fdlab_model::number::{decimals, readable};
use kvnode_values::millis::Millis;
use kvnode_values::timing::Timing;

/// What follows the leading columns in both `heatmap.csv` and `scatter.csv`.
const CELL_COLUMNS: [&str; 16] = [
    "median_detection_ms",
    "iqr_detection_ms",
    "n_trials",
    "min_detection_ms",
    "max_detection_ms",
    "n_false_positive",
    "n_undetected",
    "n_invalid",
    "n_survived",
    "model_ms",
    "false_positive_share",
    "setup",
    "cause",
    "median_low_95_ms",
    "median_high_95_ms",
    "p90_detection_ms",
];

fn cell_table(
    grids: &[SweepGrid],
    leading: &[&str],
    lead: fn(&Cell) -> Vec<TableValue>,
) -> DataTable {
    let row = |grid: &SweepGrid, cell: &Cell| {
        let Cell { latency_ms, counts, .. } = cell;
        let median = cell.median();
        let values = row![
            latency_ms.median(),
            latency_ms.iqr(),
            latency_ms.count(),
            latency_ms.quantile(0.0),
            latency_ms.quantile(1.0),
            counts.false_positive,
            counts.undetected,
            counts.invalid,
            counts.survived,
            cell.model_ms,
            cell.false_share(),
            &grid.label,
            cell.causes.as_deref(),
            median.and_then(|median| median.low),
            median.and_then(|median| median.high),
            latency_ms.quantile(0.9),
        ];
        let starts = grid.trials_of(cell).iter().map(|trial| &trial.evidence.injector.start);
        [lead(cell), values, columns::values(starts)].concat()
    };
    let rows = grids.iter().flat_map(|grid| grid.cells.iter().map(move |cell| row(grid, cell)));
    DataTable::new(&[leading, &CELL_COLUMNS, &columns::COLUMNS].concat(), rows)
}

pub(super) fn by_timeout(grids: &[SweepGrid]) -> DataTable {
    cell_table(grids, &["hb_timeout_ms", "hb_interval_ms"], |cell| {
        row![cell.timing.timeout_ms, cell.timing.interval_ms]
    })
}

pub(super) fn by_missed(grids: &[SweepGrid]) -> DataTable {
    cell_table(grids, &["missed", "hb_interval_ms", "hb_timeout_ms"], |cell| {
        row![cell.missed(), cell.timing.interval_ms, cell.timing.timeout_ms]
    })
}

pub(super) fn matrix(grid: &SweepGrid) -> DataTable {
    let intervals = grid.intervals();
    let headers: Vec<_> = ["hb_timeout_ms".into()]
        .into_iter()
        .chain(intervals.iter().map(Millis::to_string))
        .collect();
    let row = |timeout_ms: Millis| {
        let median = |&interval_ms: &Millis| {
            grid.cell(Timing { interval_ms, timeout_ms })
                .and_then(|cell| cell.latency_ms.median())
                .into()
        };
        [timeout_ms.into()].into_iter().chain(intervals.iter().map(median)).collect()
    };
    DataTable::new(&headers, grid.timeouts().into_iter().map(row))
}

/// The table of the report.
pub(super) fn summary(grid: &SweepGrid) -> DataTable {
    if grid.fault_lasts() { latencies(grid) } else { survivals(grid) }
}

fn survivals(grid: &SweepGrid) -> DataTable {
    let headers =
        ["Timeout (ms)", "Interval (ms)", "Survived", "False deaths", "False (%)", "Invalid"];
    let row = |cell: &Cell| {
        row![
            cell.timing.timeout_ms,
            cell.timing.interval_ms,
            cell.counts.survived,
            cell.counts.false_positive,
            cell.false_share().map(|share| 100.0 * share),
            cell.counts.invalid
        ]
    };
    DataTable::new(&headers, grid.cells.iter().map(row))
}

fn latencies(grid: &SweepGrid) -> DataTable {
    let headers = [
        "Timeout (ms)",
        "Interval (ms)",
        "Median (ms)",
        "95% interval",
        "Model (ms)",
        "IQR (ms)",
        "p90 (ms)",
        "Detected",
        "Others",
    ];
    let shown = |ms: f64| if ms < 10.0 { readable(ms) } else { format!("{ms:.1}") };
    let row = |cell: &Cell| {
        let Cell { timing, latency_ms, counts, .. } = cell;
        let ends = cell.median().and_then(|median| median.low.zip(median.high));
        let others = [
            (counts.false_positive, "false"),
            (counts.undetected, "undetected"),
            (counts.invalid, "invalid"),
        ];
        let others = others.iter().filter(|(count, _)| *count > 0);
        row![
            timing.timeout_ms,
            timing.interval_ms,
            figures(latency_ms.median().map(shown)),
            figures(ends.map(|(low, high)| format!("{} to {}", shown(low), shown(high)))),
            figures(cell.model_ms.map(|ms| decimals(ms, 1))),
            figures(latency_ms.iqr().map(shown)),
            figures(latency_ms.quantile(0.9).map(shown)),
            counts.detected,
            others
                .map(|(count, what)| format!("{count} {what}"))
                .reduce(|a, b| format!("{a}, {b}")),
        ]
    };
    DataTable::new(&headers, grid.cells.iter().map(row))
}
