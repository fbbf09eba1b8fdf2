//! Median latency against missed heartbeats.

use super::cells::{Cell, SweepGrid};
use crate::render::chart::{Chart, ErrorBar, Series, linear, log};
use crate::render::figure::Figure;

pub(super) fn figure(grid: &SweepGrid, all: &[SweepGrid]) -> Figure {
    let series = |interval_ms| {
        let cells: Vec<_> =
            grid.cells.iter().filter(|cell| cell.timing.interval_ms == interval_ms).collect();
        let quantile = |cell: &Cell, share| cell.latency_ms.quantile(share);
        let known: Vec<_> =
            cells.iter().filter_map(|cell| Some((cell.missed(), cell.model_ms?))).collect();
        // The model is straight in the timeout, which bends on a logarithmic axis.
        let model = known.windows(2).flat_map(|pair| {
            let (x0, y0) = pair[0];
            let (x1, y1) = pair[1];
            (0..=8)
                .map(|step| f64::from(step) / 8.0)
                .map(move |t| (x0 + t * (x1 - x0), y0 + t * (y1 - y0)))
        });
        Series {
            name: format!("interval {interval_ms} ms"),
            markers: cells
                .iter()
                .filter_map(|cell| Some((cell.missed(), quantile(cell, 0.5)?)))
                .collect(),
            bars: cells
                .iter()
                .filter_map(|cell| {
                    Some(ErrorBar {
                        x: cell.missed(),
                        low: quantile(cell, 0.25)?,
                        high: quantile(cell, 0.75)?,
                    })
                })
                .collect(),
            model: model.collect(),
            line: vec![],
        }
    };
    let all_cells = || all.iter().flat_map(|grid| &grid.cells);
    let missed = || all_cells().map(Cell::missed);
    let heights =
        all_cells().flat_map(|cell| [cell.latency_ms.quantile(0.75), cell.model_ms]).flatten();
    let wide = missed().fold(0.0, f64::max) > 12.0 * missed().fold(f64::MAX, f64::min);
    let label = if wide {
        "Missed heartbeats (timeout / interval, log scale)"
    } else {
        "Missed heartbeats (timeout / interval)"
    };
    Chart {
        title: "Detection latency against missed heartbeats",
        subtitle: &grid.label,
        x: if wide { log(label) } else { linear(label) }.covering(missed()),
        y: linear("Median detection latency (ms)").covering(heights),
        series: grid.intervals().into_iter().map(series).collect(),
        model: "model",
        notes: &["Bars: first to third quartile"],
    }
    .figure()
}
