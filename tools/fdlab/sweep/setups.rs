//! Several setups in one plot, such as kill against stop.

use super::cells::{Cell, SweepGrid};
use crate::render::chart::{Chart, ErrorBar, Series, linear, log};
use crate::render::figure::Figure;
use std::collections::BTreeSet;

/// As many as a chart has colours.
const MAX_SETUPS: usize = 7;

/// Median latency against the timeout, at the shortest interval that the setups share. `None` unless
/// several setups detected something at such an interval.
pub(super) fn figure(grids: &[SweepGrid]) -> Option<Figure> {
    let detected = |cell: &&Cell| cell.latency_ms.count() > 0;
    let grids: Vec<_> =
        grids.iter().filter(|grid| grid.cells.iter().any(|cell| detected(&cell))).collect();
    if !(2..=MAX_SETUPS).contains(&grids.len()) {
        return None;
    }
    let shared = |ms: &u64| grids.iter().all(|grid| grid.intervals().contains(ms));
    let interval_ms = grids[0].intervals().into_iter().find(shared)?;
    let series = |(grid, name): (&&SweepGrid, String)| {
        let at_interval = |cell: &&Cell| cell.timing.interval_ms == interval_ms;
        let cells = || grid.cells.iter().filter(at_interval).filter(detected);
        let x = |cell: &Cell| cell.timing.timeout_ms as f64;
        let bar = |cell: &Cell| {
            let [low, high] = [0.25, 0.75].map(|share| cell.latency_ms.quantile(share));
            Some(ErrorBar { x: x(cell), low: low?, high: high? })
        };
        let medians = cells().filter_map(|cell| Some((x(cell), cell.latency_ms.median()?)));
        Series {
            bars: cells().filter_map(bar).collect(),
            ..Series::joined(name, medians.collect())
        }
    };
    let series: Vec<_> = grids.iter().zip(names(&grids)).map(series).collect();
    let bars = || series.iter().flat_map(|series| &series.bars);
    let lowest = bars().map(|bar| bar.low).fold(f64::MAX, f64::min);
    let wide = lowest > 0.0 && bars().any(|bar| bar.high > 20.0 * lowest);
    let common =
        parts(grids[0]).filter(|part| is_common(&grids, part)).collect::<Vec<_>>().join(", ");
    let subtitle = format!("Interval {interval_ms} ms. {common}");
    let chart = Chart {
        title: "Detection latency of each setup",
        subtitle: &subtitle,
        x: linear("Timeout (ms)"),
        y: if wide {
            log("Median detection latency (ms, log scale)")
        } else {
            linear("Median detection latency (ms)")
        },
        series,
        model: "",
        notes: &["Bars: first to third quartile"],
    };
    Some(chart.figure())
}

/// The facts in a grid's label, apart from its fault.
fn parts(grid: &SweepGrid) -> impl Iterator<Item = &str> {
    let all = grid.label.split([',', '(', ')']).map(str::trim);
    all.filter(|part| !part.is_empty() && !part.starts_with("fault "))
}

fn is_common(grids: &[&SweepGrid], part: &str) -> bool {
    grids.iter().all(|grid| parts(grid).any(|own| own == part))
}

/// For a legend: each grid's fault, and what else sets it apart. What the detector said of itself comes
/// first, since it is shorter than the command line.
fn names(grids: &[&SweepGrid]) -> Vec<String> {
    let faults: BTreeSet<_> = grids.iter().map(|grid| grid.trials[0].fault().name()).collect();
    let name = |grid: &&SweepGrid| {
        let mut own: Vec<_> = parts(grid).filter(|part| !is_common(grids, part)).collect();
        if faults.len() > 1 || own.is_empty() {
            own.push(grid.trials[0].fault().name());
        }
        own.reverse();
        own.join(", ")
    };
    grids.iter().map(name).collect()
}
