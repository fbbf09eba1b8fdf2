//! A figure for each interval and timeout, as colour and as text.

use super::cells::{Cell, SweepGrid};
use crate::render::chart::round_ticks;
use crate::render::figure::Figure;
use crate::render::svg::{Font, INK, Svg, font};
use fdlab_model::number::decimals;

/// Evenly spaced stops of viridis, which is ordered by lightness and safe for colour blindness.
const VIRIDIS: [[f64; 3]; 9] = [
    [68.0, 1.0, 84.0],
    [71.0, 45.0, 123.0],
    [59.0, 82.0, 139.0],
    [44.0, 114.0, 142.0],
    [33.0, 145.0, 140.0],
    [40.0, 174.0, 128.0],
    [94.0, 201.0, 98.0],
    [173.0, 220.0, 48.0],
    [253.0, 231.0, 37.0],
];
const LEFT: f64 = 84.0;
const TOP: f64 = 64.0;

fn colour(position: f64) -> String {
    let scaled = position.clamp(0.0, 1.0) * (VIRIDIS.len() - 1) as f64;
    let low = VIRIDIS[scaled.floor() as usize];
    let high = VIRIDIS[scaled.ceil() as usize];
    let [r, g, b] = [0, 1, 2]
        .map(|channel| (low[channel] + (high[channel] - low[channel]) * scaled.fract()) as u8);
    format!("#{r:02x}{g:02x}{b:02x}")
}

/// Which figure of a grid's cells to draw, and how to label it.
struct Heatmap {
    title: &'static str,
    scale_label: &'static str,
    ticks: Vec<f64>,
    value: fn(&Cell) -> Option<f64>,
    texts: fn(&Cell, f64) -> CellText,
    /// The text of a cell that has no value.
    empty: &'static str,
}

/// The two lines of text in a cell.
struct CellText {
    large: String,
    small: String,
}

pub(super) fn latency(grid: &SweepGrid, all: &[SweepGrid]) -> Figure {
    let medians =
        || all.iter().flat_map(|grid| &grid.cells).filter_map(|cell| cell.latency_ms.median());
    let low = medians().reduce(f64::min).unwrap_or(0.0);
    let high = medians().fold(1.0, f64::max);
    let texts = |cell: &Cell, median: f64| {
        let places = usize::from(median < 100.0);
        let model =
            cell.model_ms.map_or(String::new(), |ms| format!("model {}, ", decimals(ms, places)));
        CellText {
            large: format!("{median:.places$}"),
            small: format!("{model}n = {}", cell.latency_ms.count()),
        }
    };
    let map = Heatmap {
        title: "Median detection latency (ms)",
        scale_label: "Median detection latency (ms)",
        ticks: round_ticks(low, high),
        value: |cell| cell.latency_ms.median(),
        texts,
        empty: "none detected",
    };
    map.draw(grid)
}

pub(super) fn false_positives(grid: &SweepGrid) -> Figure {
    let map = Heatmap {
        title: "Trials with a false death",
        scale_label: "False positives (% of valid trials)",
        ticks: round_ticks(0.0, 100.0),
        value: |cell| Some(100.0 * cell.false_share()?),
        texts: |cell, percent| CellText {
            large: format!("{percent:.0}%"),
            small: format!("{} false", cell.counts.false_positive),
        },
        empty: "no valid trial",
    };
    map.draw(grid)
}

impl Heatmap {
    fn draw(&self, grid: &SweepGrid) -> Figure {
        let intervals = grid.intervals();
        let timeouts = grid.timeouts();
        let columns = intervals.len().max(1) as f64;
        let rows = timeouts.len().max(1) as f64;
        let cell_width = (500.0 / columns).max(124.0);
        let cell_height = (280.0 / rows).max(52.0);
        let right = LEFT + cell_width * columns;
        let bottom = TOP + cell_height * rows;
        let low = self.ticks[0];
        let high = self.ticks[self.ticks.len() - 1];
        let mut svg = Svg::new(right + 116.0, bottom + 60.0, self.title, &grid.label);
        svg.rect((LEFT, TOP), right - LEFT, bottom - TOP, "#f2f2f2");

        let x_of = |interval| {
            LEFT + cell_width * (intervals.partition_point(|&ms| ms < interval) as f64 + 0.5)
        };
        let y_of = |timeout| {
            bottom - cell_height * (timeouts.partition_point(|&ms| ms < timeout) as f64 + 0.5)
        };
        for cell in &grid.cells {
            let x = x_of(cell.timing.interval_ms);
            let y = y_of(cell.timing.timeout_ms);
            let Some(value) = (self.value)(cell) else {
                svg.text((x, y), self.empty, font(11.0, "middle"));
                continue;
            };
            let position = (value - low) / (high - low);
            let CellText { large, small } = (self.texts)(cell, value);
            let corner = (x - cell_width / 2.0 + 0.5, y - cell_height / 2.0 + 0.5);
            svg.rect(corner, cell_width - 1.0, cell_height - 1.0, &colour(position));
            let ink = if position < 0.5 { "#ffffff" } else { INK };
            svg.text((x, y - 8.0), &large, Font { colour: ink, ..font(17.0, "middle") });
            svg.caption((x, y + 12.0), &small, Font { colour: ink, ..font(10.5, "middle") });
        }
        for &interval in &intervals {
            svg.text((x_of(interval), bottom + 14.0), &interval.to_string(), font(13.0, "middle"));
        }
        for &timeout in &timeouts {
            svg.text((LEFT - 8.0, y_of(timeout)), &timeout.to_string(), font(13.0, "end"));
        }
        svg.text(
            ((LEFT + right) / 2.0, bottom + 40.0),
            "Heartbeat interval (ms)",
            font(14.0, "middle"),
        );
        svg.vertical_text((24.0, (TOP + bottom) / 2.0), "Timeout (ms)", font(14.0, "middle"));

        let height = bottom - TOP;
        for band in (0..64).map(f64::from) {
            let top = TOP + height * band / 64.0;
            svg.rect(
                (right + 20.0, top),
                16.0,
                (height / 64.0 + 1.0).min(bottom - top),
                &colour(1.0 - band / 63.0),
            );
        }
        for tick in &self.ticks {
            svg.text(
                (right + 42.0, bottom - height * (tick - low) / (high - low)),
                &decimals(*tick, 3),
                font(12.0, "start"),
            );
        }
        svg.vertical_text(
            (right + 98.0, (TOP + bottom) / 2.0),
            self.scale_label,
            font(12.0, "middle"),
        );
        svg.finish()
    }
}
