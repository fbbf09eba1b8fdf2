//! Draws a replay: the gaps over time, the deadline, and each mistake.

use crate::render::chart::{Chart, Series, linear};
use crate::render::figure::Figure;
use crate::render::svg::Point;
use crate::render::table::{DataTable, row};
use fdlab_replay::quality::JudgedGap;
use fdlab_replay::recording::{Recording, Segment};
use kvnode_support::os::clock::SECOND;

/// About one for each pixel.
const STRETCHES: usize = 520;
/// With more mistakes than this, only the worst of each stretch is marked.
const MOST_MARKS: usize = 2000;

/// One gap, placed in seconds from the start of the first file.
#[derive(Clone, Copy)]
struct PlacedGap {
    end_s: f64,
    gap: JudgedGap,
}

/// The gaps seen so far. Segments are laid end to end.
pub(super) struct GapPlot {
    span_s: f64,
    segment_start_s: f64,
    /// For each stretch of the time axis, the gap that came closest to its deadline.
    closest: Vec<Option<PlacedGap>>,
    mistakes: Vec<PlacedGap>,
}

fn length_s(segment: &Segment) -> f64 {
    segment.arrivals.last().map_or(0, |last| last.at) as f64 / SECOND as f64
}

impl GapPlot {
    pub(super) fn new(recording: &Recording) -> Self {
        let span_s = recording.segments.iter().map(length_s).sum();
        Self { span_s, segment_start_s: 0.0, closest: vec![None; STRETCHES], mistakes: Vec::new() }
    }

    pub(super) fn add(&mut self, gap: JudgedGap) {
        let placed =
            PlacedGap { end_s: self.segment_start_s + gap.end as f64 / SECOND as f64, gap };
        let stretch = (placed.end_s / self.span_s * STRETCHES as f64) as usize;
        let closest = &mut self.closest[stretch.min(STRETCHES - 1)];
        if closest.is_none_or(|closest| gap.spare_ms() < closest.gap.spare_ms()) {
            *closest = Some(placed);
        }
        self.mistakes.extend(gap.is_mistake.then_some(placed));
    }

    pub(super) fn end_segment(&mut self, segment: &Segment) {
        self.segment_start_s += length_s(segment);
    }

    /// `mistakes.csv`.
    pub(super) fn mistakes(&self) -> DataTable {
        let row =
            |&PlacedGap { end_s, gap }: &PlacedGap| row![end_s, gap.silence_ms, gap.allowed_ms];
        DataTable::new(&["end_s", "gap_ms", "allowed_ms"], self.mistakes.iter().map(row))
    }

    pub(super) fn figure(&self, subtitle: &str) -> Figure {
        let (label, unit_s) = match self.span_s {
            ..300.0 => ("Time (s)", 1.0),
            ..18_000.0 => ("Time (minutes)", 60.0),
            _ => ("Time (hours)", 3600.0),
        };
        let closest: Vec<_> = self.closest.iter().flatten().copied().collect();
        let points = |gaps: &[PlacedGap], ms: fn(JudgedGap) -> f64| -> Vec<Point> {
            gaps.iter().map(|placed| (placed.end_s / unit_s, ms(placed.gap))).collect()
        };
        let marked = match self.mistakes.len() {
            ..=MOST_MARKS => self.mistakes.clone(),
            _ => closest.iter().copied().filter(|placed| placed.gap.is_mistake).collect(),
        };
        let line = |name: &str, line| Series { name: name.into(), line, ..Default::default() };
        let mistakes = Series {
            name: format!("mistakes ({})", self.mistakes.len()),
            markers: points(&marked, |gap| gap.silence_ms),
            ..Default::default()
        };
        Chart {
            title: "Gaps between heartbeats",
            subtitle,
            x: linear(label),
            y: linear("Silence (ms)"),
            series: vec![
                line("gap", points(&closest, |gap| gap.silence_ms)),
                mistakes,
                line("deadline", points(&closest, |gap| gap.allowed_ms)),
            ],
            model: "",
            notes: &["Where gaps share a pixel, the", "closest call is drawn"],
        }
        .figure()
    }
}
