//! A plot with two axes, a legend and any number of series.

use super::figure::Figure;
use super::svg::{FAINT, Font, INK, Point, Svg, font, shorten};
use fdlab_model::number::decimals;
use fdlab_model::stats::Sorted;

/// The Okabe-Ito colours, which stay distinct under colour blindness.
pub(crate) const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const LEFT: f64 = 76.0;
const TOP: f64 = 64.0;
const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 360.0;
const CHARACTER_WIDTH: f64 = 6.4;
const LONGEST_NAME: usize = 80;
const MODEL_DASHES: &str = "5 4";

/// An axis of a chart. Its range follows from the data.
#[derive(Clone, Copy)]
pub struct Axis<'a> {
    pub label: &'a str,
    pub kind: AxisKind,
    /// The least and the greatest value that it must show, besides the data.
    span: Option<[f64; 2]>,
}

impl Axis<'_> {
    /// For plots that share a scale.
    pub(crate) fn covering(self, values: impl Iterator<Item = f64>) -> Self {
        let values: Sorted = values.filter(|value| value.is_finite()).collect();
        Self { span: values.quantile(0.0).zip(values.quantile(1.0)).map(Into::into), ..self }
    }
}

/// How values are spread along an axis.
#[derive(Clone, Copy, PartialEq)]
pub enum AxisKind {
    Linear,
    Log,
    /// For the value n, the share that leaves one sample in n beyond it: 90%, 99% and 99.9% are
    /// equally far apart.
    Tail,
}

pub fn linear(label: &str) -> Axis<'_> {
    Axis { label, kind: AxisKind::Linear, span: None }
}

pub fn log(label: &str) -> Axis<'_> {
    Axis { label, kind: AxisKind::Log, span: None }
}

pub(crate) fn tail(label: &str) -> Axis<'_> {
    Axis { label, kind: AxisKind::Tail, span: None }
}

/// A vertical bar at `x`, from `low` to `high`.
#[derive(Clone, Copy)]
pub struct ErrorBar {
    pub x: f64,
    pub low: f64,
    pub high: f64,
}

/// One entry of a chart's legend, and all that is drawn in its colour.
#[derive(Default)]
pub struct Series {
    pub name: String,
    pub markers: Vec<Point>,
    pub line: Vec<Point>,
    pub bars: Vec<ErrorBar>,
    /// A thin dashed line.
    pub model: Vec<Point>,
}

impl Series {
    pub fn joined(name: impl Into<String>, points: Vec<Point>) -> Self {
        Self { name: name.into(), markers: points.clone(), line: points, ..Default::default() }
    }

    /// The percentage of samples at or below each value. Values under `floor` are drawn at it.
    pub fn distribution(name: impl Into<String>, samples: &Sorted, floor: f64) -> Self {
        let values = samples.values();
        let count = samples.count();
        // About 300 points draw the curve, but each of the last 50 matters.
        let kept =
            (0..count).filter(|index| index % count.div_ceil(300) == 0 || count - index < 50);
        let line =
            kept.map(|index| (values[index].max(floor), 100.0 * (index + 1) as f64 / count as f64));
        let start = values.first().map(|first| (first.max(floor), 0.0));
        Self {
            name: name.into(),
            line: start.into_iter().chain(line).collect(),
            ..Default::default()
        }
    }

    /// The value at each share from the median on, for a `tail` axis. Values under `floor` are drawn
    /// at it.
    pub(crate) fn tail(name: impl Into<String>, samples: &Sorted, floor: f64) -> Self {
        let one_in = (0..).map(|step| 2.0 * 1.05f64.powi(step));
        let point = |n: f64| {
            Some((n, samples.quantile(1.0 - 1.0 / n).filter(|it| it.is_finite())?.max(floor)))
        };
        let line = one_in.take_while(|&n| n <= samples.count() as f64).filter_map(point).collect();
        Self { name: name.into(), line, ..Default::default() }
    }

    fn extent(&self) -> impl Iterator<Item = Point> {
        let bars = self.bars.iter().flat_map(|&ErrorBar { x, low, high }| [(x, low), (x, high)]);
        self.markers.iter().chain(&self.line).chain(&self.model).copied().chain(bars)
    }
}

/// A plot, ready to draw as SVG.
pub struct Chart<'a> {
    pub title: &'a str,
    pub subtitle: &'a str,
    pub x: Axis<'a>,
    pub y: Axis<'a>,
    pub series: Vec<Series>,
    /// What the dashed lines are.
    pub model: &'a str,
    /// Lines for under the legend.
    pub notes: &'a [&'a str],
}

/// Round numbers that cover the range.
pub(crate) fn round_ticks(low: f64, high: f64) -> Vec<f64> {
    let rough = if high > low { (high - low) / 6.0 } else { high.abs().max(1.0) / 6.0 };
    let power = 10f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|m| m * power)
        .into_iter()
        .find(|&step| step >= rough)
        .unwrap_or(10.0 * power);
    let first = (low / step).floor();
    let last = (high / step).ceil();
    (0..=((last - first) as usize).clamp(1, 20))
        .map(|index| (first + index as f64) * step)
        .collect()
}

/// Round numbers that cover the range on a logarithmic axis.
fn log_ticks(low: f64, high: f64) -> Vec<f64> {
    let steps: &[f64] = if high / low > 2000.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
    let all: Vec<_> =
        (-12..20).flat_map(|power| steps.iter().map(move |m| m * 10f64.powi(power))).collect();
    let first = all.iter().rposition(|&tick| tick <= low).unwrap_or(0).min(all.len() - 2);
    let last = all.iter().position(|&tick| tick >= high).unwrap_or(all.len() - 1).max(first + 1);
    all[first..=last].to_vec()
}

/// Maps values to places on an axis. It has two ticks or more, in ascending order.
struct Scale {
    ticks: Vec<f64>,
    kind: AxisKind,
}

impl Scale {
    fn new(axis: Axis, values: impl Iterator<Item = f64>) -> Self {
        let kind = axis.kind;
        let usable: Sorted = values
            .chain(axis.span.into_iter().flatten())
            .filter(|value| value.is_finite() && (kind == AxisKind::Linear || *value > 0.0))
            .collect();
        let (low, high) = usable.quantile(0.0).zip(usable.quantile(1.0)).unwrap_or((1.0, 10.0));
        let ticks = match kind {
            AxisKind::Linear => round_ticks(low.min(0.0), high),
            AxisKind::Log => log_ticks(low, high),
            AxisKind::Tail => {
                let nines = high.log10().ceil().max(1.0) as i32;
                [2.0].into_iter().chain((1..=nines).map(|power| 10f64.powi(power))).collect()
            }
        };
        Self { ticks, kind }
    }

    fn label(&self, tick: f64) -> String {
        match self.kind {
            // Six digits would run into the axis's name.
            AxisKind::Log if tick >= 1e6 => format!("{}M", decimals(tick / 1e6, 6)),
            AxisKind::Log if tick >= 1e3 && self.ticks.last() >= Some(&1e5) => {
                format!("{}k", decimals(tick / 1e3, 6))
            }
            AxisKind::Linear | AxisKind::Log => decimals(tick, 6),
            AxisKind::Tail => format!("{}%", decimals(100.0 - 100.0 / tick, 6)),
        }
    }

    /// From 0 to 1 along the axis, with a margin so that no marker sits on the frame.
    fn place(&self, value: f64) -> f64 {
        let warp =
            |value: f64| if self.kind == AxisKind::Linear { value } else { value.max(1e-300).ln() };
        let low = warp(self.ticks[0]);
        let high = warp(self.ticks[self.ticks.len() - 1]);
        0.02 + 0.96 * ((warp(value) - low) / (high - low)).clamp(0.0, 1.0)
    }
}

impl Chart<'_> {
    pub fn figure(&self) -> Figure {
        let extent = || self.series.iter().flat_map(Series::extent);
        let xs = Scale::new(self.x, extent().map(|p| p.0));
        let ys = Scale::new(self.y, extent().map(|p| p.1));
        let at = |&(x, y): &Point| (LEFT + WIDTH * xs.place(x), TOP + HEIGHT * (1.0 - ys.place(y)));
        let right = LEFT + WIDTH;
        let bottom = TOP + HEIGHT;
        let legend_bottom = TOP + 22.0 * (self.series.len() + self.notes.len() + 2) as f64;
        let longest =
            self.series.iter().map(|series| series.name.chars().count()).max().unwrap_or(0);
        let legend_width = 60.0 + CHARACTER_WIDTH * longest.clamp(25, LONGEST_NAME) as f64;
        let mut svg = Svg::new(
            right + legend_width,
            legend_bottom.max(bottom + 60.0),
            self.title,
            self.subtitle,
        );
        for &tick in &xs.ticks {
            let (x, _) = at(&(tick, 1.0));
            svg.line(&[(x, TOP), (x, bottom)], "#e6e6e6", 1.0, "none");
            svg.text((x, bottom + 14.0), &xs.label(tick), font(12.0, "middle"));
        }
        for &tick in &ys.ticks {
            let (_, y) = at(&(1.0, tick));
            svg.line(&[(LEFT, y), (right, y)], "#e6e6e6", 1.0, "none");
            svg.text((LEFT - 7.0, y), &ys.label(tick), font(12.0, "end"));
        }
        svg.line(&[(LEFT, TOP), (LEFT, bottom), (right, bottom)], INK, 1.0, "none");
        svg.text((LEFT + WIDTH / 2.0, bottom + 40.0), self.x.label, font(14.0, "middle"));
        svg.vertical_text((22.0, TOP + HEIGHT / 2.0), self.y.label, font(14.0, "middle"));

        let mut key = (right + 20.0, TOP + 8.0);
        for (index, series) in self.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            let dashes = ["none", "8 3", "2 3"][index / COLOURS.len() % 3];
            for (points, width, dashes) in
                [(&series.model, 1.0, MODEL_DASHES), (&series.line, 1.8, dashes)]
            {
                if points.len() > 1 {
                    svg.line(&points.iter().map(at).collect::<Vec<_>>(), colour, width, dashes);
                }
            }
            for &ErrorBar { x, low, high } in &series.bars {
                let (x, low) = at(&(x, low));
                let (_, high) = at(&(x, high));
                let bar = [
                    (x - 6.0, low),
                    (x + 6.0, low),
                    (x, low),
                    (x, high),
                    (x - 6.0, high),
                    (x + 6.0, high),
                ];
                svg.line(&bar, colour, 1.2, "none");
            }
            series.markers.iter().for_each(|point| svg.marker(at(point), index, colour));
            if !series.line.is_empty() {
                svg.line(&[key, (key.0 + 24.0, key.1)], colour, 1.8, dashes);
            }
            if !series.markers.is_empty() {
                svg.marker((key.0 + 12.0, key.1), index, colour);
            }
            svg.text(
                (key.0 + 31.0, key.1),
                &shorten(&series.name, LONGEST_NAME),
                font(12.0, "start"),
            );
            key.1 += 22.0;
        }
        if self.series.iter().any(|series| series.model.len() > 1) {
            svg.line(&[key, (key.0 + 24.0, key.1)], FAINT, 1.0, MODEL_DASHES);
            svg.text((key.0 + 31.0, key.1), self.model, font(12.0, "start"));
            key.1 += 22.0;
        }
        for (line, note) in (0..).zip(self.notes) {
            let faint = Font { colour: FAINT, ..font(11.0, "start") };
            svg.caption((key.0, key.1 + 6.0 + 15.0 * f64::from(line)), note, faint);
        }
        svg.finish()
    }
}
