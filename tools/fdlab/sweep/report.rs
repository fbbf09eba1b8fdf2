//! The files and the report of a sweep.

use super::cells::{Cell, SweepGrid};
use super::{heatmap, scatter, setups};
use crate::model::setup::RunStart;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::render::table::{DataTable, TableValue, readable, row};
use crate::trial::judge::outcome::{Trial, describe_causes};
use crate::trial::table::{LabelledTrial, trial_table};
use kvnode::internal::base::cli::Result;
use kvnode::internal::base::timing::Timing;
use std::collections::{BTreeMap, BTreeSet};

pub(crate) const TITLE: &str = "Heartbeat failure detection";
/// Scattered runs make a matrix that grows with the square of their number.
const MAX_MATRIX: usize = 1_000_000;

/// What follows the leading columns in both `heatmap.csv` and `scatter.csv`.
const CELL_COLUMNS: [&str; 13] = [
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
];

fn cell_table(
    grids: &[SweepGrid],
    leading: &[&str],
    lead: fn(&Cell) -> Vec<TableValue>,
) -> DataTable {
    let rows = grids.iter().flat_map(|grid| {
        grid.cells.iter().map(move |cell| {
            let latency = &cell.latency_ms;
            let spread = row![
                latency.median(),
                latency.iqr(),
                latency.count(),
                latency.quantile(0.0),
                latency.quantile(1.0)
            ];
            let counts = row![
                cell.counts.false_positive,
                cell.counts.undetected,
                cell.counts.invalid,
                cell.counts.survived
            ];
            [
                lead(cell),
                spread,
                counts,
                row![cell.model_ms, cell.false_share(), &grid.label, cell.causes.as_deref()],
            ]
            .concat()
        })
    });
    DataTable::new(&[leading, &CELL_COLUMNS].concat(), rows)
}

pub(crate) fn cells(grids: &[SweepGrid]) -> DataTable {
    cell_table(grids, &["hb_timeout_ms", "hb_interval_ms"], |cell| {
        row![cell.timing.timeout_ms, cell.timing.interval_ms]
    })
}

fn matrix(grid: &SweepGrid) -> DataTable {
    let intervals = grid.intervals();
    let headers: Vec<_> =
        ["hb_timeout_ms".into()].into_iter().chain(intervals.iter().map(u64::to_string)).collect();
    let row = |timeout_ms: u64| {
        let median = |&interval_ms: &u64| {
            grid.cell(Timing { interval_ms, timeout_ms })
                .and_then(|cell| cell.latency_ms.median())
                .into()
        };
        [timeout_ms.into()].into_iter().chain(intervals.iter().map(median)).collect()
    };
    DataTable::new(&headers, grid.timeouts().into_iter().map(row))
}

fn summary(grid: &SweepGrid) -> DataTable {
    if !grid.fault_lasts() {
        let headers = ["timeout ms", "interval ms", "survived", "false", "false %", "invalid"];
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
        return DataTable::new(&headers, grid.cells.iter().map(row));
    }
    let headers = [
        "timeout ms",
        "interval ms",
        "median ms",
        "model ms",
        "IQR ms",
        "detected",
        "false",
        "undetected",
        "invalid",
    ];
    let row = |cell: &Cell| {
        let latency = &cell.latency_ms;
        let tenths = |ms: Option<f64>| ms.map(|ms| (ms * 10.0).round() / 10.0);
        let figures =
            row![tenths(latency.median()), cell.model_ms, tenths(latency.iqr()), latency.count()];
        [
            row![cell.timing.timeout_ms, cell.timing.interval_ms],
            figures,
            row![cell.counts.false_positive, cell.counts.undetected, cell.counts.invalid],
        ]
        .concat()
    };
    DataTable::new(&headers, grid.cells.iter().map(row))
}

fn describe(grid: &SweepGrid, page: &mut ReportPage) {
    let distinct = |fact: fn(&RunStart) -> Option<String>| {
        let all: BTreeSet<_> =
            grid.trials.iter().filter_map(|trial| fact(&trial.evidence.injector.start)).collect();
        (!all.is_empty()).then(|| all.into_iter().collect::<Vec<_>>().join(" or "))
    };
    let facts = [
        Some(format!("{} trials", grid.trials.len())),
        distinct(|start| start.jobs.map(|jobs| jobs.to_string()))
            .map(|jobs| format!("{jobs} at a time")),
        distinct(|start| start.warmup_ms.map(|ms| ms.to_string()))
            .map(|ms| format!("warm-up {ms} ms")),
        distinct(|start| start.machine.as_ref().map(ToString::to_string))
            .map(|machine| format!("on {machine}")),
    ];
    page.text(facts.into_iter().flatten().collect::<Vec<_>>().join(", ") + ".");
    let figures = [
        ("Mean latency minus model", grid.residuals_ms().mean(), "ms"),
        ("Median overshoot", grid.of_trials(Trial::overshoot_us).median(), "us"),
        ("Median wake lateness", grid.of_trials(Trial::wake_late_us).median(), "us"),
    ];
    let known = figures
        .iter()
        .filter_map(|(name, value, unit)| Some(format!("{name}: {} {unit}.", readable((*value)?))));
    page.text(known.collect::<Vec<_>>().join(" "));
    if let Some(causes) = describe_causes(&grid.trials).filter(|_| grid.uses_crash_evidence()) {
        page.text(format!("Cause of the verdicts: {causes}."));
    }
    let missed = grid.trials.iter().filter(|trial| trial.missed_evidence()).count();
    if missed > 0 {
        page.warning(format!(
            "{missed} kills took the timeout in spite of crash evidence: the close or the refusal \
             did not reach the detector in time"
        ));
    }
    if let Some(warning) = grid.noise_warning() {
        page.warning(warning);
    }
    let mut reasons = BTreeMap::new();
    for reason in grid.trials.iter().filter_map(|trial| trial.outcome.reason()) {
        *reasons.entry(reason).or_insert(0) += 1;
    }
    for (reason, count) in reasons.into_iter().take(10) {
        page.warning(format!("{count} invalid: {reason}"));
    }
}

/// Files that a later run of fewer setups, or without false deaths, would not write again.
fn is_of_one_grid(name: &str) -> bool {
    let Some((stem, ending)) = name.rsplit_once('.') else { return false };
    let numbered = stem.rsplit_once('-').filter(|(_, number)| number.parse::<usize>().is_ok());
    matches!(
        (numbered.map_or(stem, |(stem, _)| stem), ending),
        ("heatmap" | "scatter" | "false_positives" | "setups", "svg") | ("heatmap_median", "csv")
    )
}

/// Writes the CSV files and the plots, and returns the report.
pub(crate) fn write(grids: &[SweepGrid], notes: &[String], out: &OutDir) -> Result<ReportPage> {
    let all = grids.iter().flat_map(|grid| {
        grid.trials.iter().map(|trial| LabelledTrial { trial, setup: &grid.label })
    });
    out.write("trials.csv", &trial_table(all).csv())?;
    out.write("heatmap.csv", &cells(grids).csv())?;
    let leading = ["missed", "hb_interval_ms", "hb_timeout_ms"];
    out.write(
        "scatter.csv",
        &cell_table(grids, &leading, |cell| {
            row![cell.missed(), cell.timing.interval_ms, cell.timing.timeout_ms]
        })
        .csv(),
    )?;

    let mut page = ReportPage::new(TITLE);
    page.aside(
        "Latency runs from the fault to the detector's first declared_dead, and only detected trials \
         enter it. The model is timeout - interval/2 + check interval/2, plus the link's delay; \
         deadline mode has no check term.",
    );
    if grids.iter().any(SweepGrid::uses_crash_evidence) {
        page.aside(
            "With crash evidence, the model for a kill is three times the link's delay: the close \
             travels one way, and the refused connection both. It leaves out the time that the \
             kernel takes to end the process. Other faults leave no evidence, and take the timeout.",
        );
    }
    if grids.len() > 1 {
        page.warning(format!(
            "the runs have {} different setups, which are kept apart",
            grids.len()
        ));
    }
    out.remove(is_of_one_grid)?;
    if let Some(svg) = setups::svg(grids) {
        out.write("setups.svg", &svg)?;
        page.figure(svg);
    }
    for (index, grid) in grids.iter().enumerate() {
        let suffix = if index == 0 { String::new() } else { format!("-{}", index + 1) };
        page.heading(&grid.label);
        describe(grid, &mut page);
        let size = grid.intervals().len() * grid.timeouts().len();
        if size <= MAX_MATRIX {
            out.write(&format!("heatmap_median{suffix}.csv"), &matrix(grid).csv())?;
        } else {
            page.warning(format!(
                "the matrix of medians is left out: it would have {size} fields (limit {MAX_MATRIX})"
            ));
        }
        let lasts = grid.fault_lasts();
        let any_false = grid.cells.iter().any(|cell| cell.counts.false_positive > 0);
        let mut plots = vec![
            ("heatmap", heatmap::latency(grid), lasts),
            ("scatter", scatter::svg(grid), lasts),
        ];
        if any_false || !lasts {
            plots.push(("false_positives", heatmap::false_positives(grid), true));
        }
        for (name, svg, shown) in plots {
            out.write(&format!("{name}{suffix}.svg"), &svg)?;
            if shown {
                page.figure(svg);
            }
        }
        page.table(summary(grid));
    }
    notes.iter().for_each(|note| page.warning(note));
    Ok(page)
}
