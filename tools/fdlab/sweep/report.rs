//! The files and the report of a sweep.

use super::cells::{Cell, SweepGrid};
use super::timeline::Timeline;
use super::trial_table::{LabelledTrial, trial_table};
use super::{diagnosis, findings, heatmap, scatter, setups, tables, timeline_plot};
use crate::render::figure::Figure;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::study::pool::pool;
use fdlab_model::judge::trial::Trial;
use fdlab_model::outcome::Outcome;
use kvnode_support::cli::Result;

/// Scattered runs make a matrix that grows with the square of their number.
const MAX_MATRIX: usize = 1_000_000;
const ODDEST_TRIALS: usize = 3;

/// Files that a later run of fewer setups, or without false deaths, would not write again.
fn is_of_one_grid(name: &str) -> bool {
    let Some((stem, ending)) = name.rsplit_once('.') else { return false };
    let numbered = stem.rsplit_once('-').filter(|(_, number)| number.parse::<usize>().is_ok());
    matches!(
        (numbered.map_or(stem, |(stem, _)| stem), ending),
        ("heatmap" | "scatter" | "false_positives" | "oddest", "svg")
            | ("setups" | "overshoot" | "wake_late" | "from_model", "svg")
            | ("heatmap_median", "csv")
    )
}

/// Writes the CSV files, and fills the page.
pub fn write(grids: &[SweepGrid], page: &mut ReportPage, out: &OutDir) -> Result<()> {
    let all = grids.iter().flat_map(|grid| {
        grid.trials.iter().map(|trial| LabelledTrial { trial, setup: &grid.label })
    });
    out.write("trials.csv", &trial_table(all).csv())?;
    out.write("heatmap.csv", &tables::by_timeout(grids).csv())?;
    out.write("scatter.csv", &tables::by_missed(grids).csv())?;
    out.remove(is_of_one_grid)?;

    if grids.len() > 1 {
        if pool(grids, |grid| grid.setup.clone()).len() < grids.len() {
            page.warning("some setups were run with several builds, which are kept apart");
        }
        setups::compare(grids, page);
        page.details_follow();
    }
    for (index, grid) in grids.iter().enumerate() {
        let finding = findings::finding(grid);
        page.finding(if grids.len() > 1 {
            format!("{}: {finding}", grid.short_name)
        } else {
            finding
        });
        let suffix = if index == 0 { String::new() } else { format!("-{}", index + 1) };
        add_grid(grid, grids, &suffix, page);
        let size = grid.intervals().len() * grid.timeouts().len();
        if size <= MAX_MATRIX {
            out.write(&format!("heatmap_median{suffix}.csv"), &tables::matrix(grid).csv())?;
        } else {
            page.warning(format!(
                "the matrix of medians is left out: it would have {size} fields (limit {MAX_MATRIX})"
            ));
        }
    }
    add_oddest(grids, page);
    add_method(grids, page);
    Ok(())
}

/// The plots of `all` share their scales.
fn add_grid(grid: &SweepGrid, all: &[SweepGrid], suffix: &str, page: &mut ReportPage) {
    page.heading(&grid.label);
    let name = Some(&grid.short_name).filter(|_| all.len() > 1);
    let named = |figure: Figure| figure.of_setup(name.cloned());
    for warning in diagnosis::warnings(grid) {
        page.warning(name.map_or(warning.clone(), |name| format!("{name}: {warning}")));
    }
    page.text(findings::circumstances(grid));
    if let Some(details) = findings::details(grid) {
        page.text(details);
    }
    let lasts = grid.fault_lasts();
    let add = if lasts { ReportPage::plot } else { ReportPage::attach };
    add(page, format!("heatmap{suffix}"), named(heatmap::latency(grid, all)));
    add(page, format!("scatter{suffix}"), named(scatter::figure(grid, all)));
    if !lasts || grid.cells.iter().any(|cell| cell.counts.false_positive > 0) {
        page.plot(format!("false_positives{suffix}"), named(heatmap::false_positives(grid)));
    }
    page.table(format!("medians{suffix}"), tables::summary(grid));
}

/// How far a trial is from the usual: a wrong outcome without measure, else by its latency.
fn oddness(trial: &Trial, cell: &Cell) -> Option<f64> {
    match trial.outcome {
        Outcome::FalsePositive | Outcome::Undetected => Some(f64::INFINITY),
        Outcome::Detected => Some(cell.centred.deviation_ms(trial.phased_latency()?)?.abs()),
        Outcome::Survived | Outcome::Invalid => None,
    }
}

fn add_oddest(grids: &[SweepGrid], page: &mut ReportPage) {
    let mut ranked = Vec::new();
    for grid in grids {
        for cell in &grid.cells {
            let logged =
                grid.trials_of(cell).iter().filter(|trial| trial.evidence.detector.acks > 0);
            ranked.extend(logged.filter_map(|trial| Some((oddness(trial, cell)?, trial))));
        }
    }
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let oddest = ranked.iter().take(ODDEST_TRIALS).filter_map(|(_, trial)| Timeline::read(trial));
    for (index, timeline) in oddest.enumerate() {
        if index == 0 {
            page.aside_heading("The oddest trials");
            page.aside(
                "First those with a wrong outcome, then those farthest from the usual latency at their \
                 phase. fdlab show draws any other.",
            );
        }
        page.plot(format!("oddest-{}", index + 1), timeline_plot::figure(&timeline));
    }
}

fn add_method(grids: &[SweepGrid], page: &mut ReportPage) {
    page.aside_heading("Method");
    page.aside(
        "Latency runs from the fault to the detector's first verdict, and only detected trials enter \
         it. The model is timeout - interval/2 + check interval/2, plus the link's delay; deadline mode \
         has no check term. A median's interval allows for the phase of each kill. IQR is the range of \
         the middle half of the trials, and p90 is the latency that nine in ten stay under.",
    );
    if grids.iter().any(SweepGrid::uses_crash_evidence) {
        page.aside(
            "With crash evidence, the model for a kill is three times the link's delay: the close \
             travels one way, and the refused connection both. It leaves out the time that the \
             kernel takes to end the process. Other faults leave no evidence, and take the timeout.",
        );
    }
}
